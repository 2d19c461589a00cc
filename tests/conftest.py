import os
import signal
from pathlib import Path

# One thread: the systems are tiny, and results are then reproducible to the last bit.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import pytest
from shared_workers import SharedWorker
from systems import hydrogen_chain, mean_field

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump

# A shell starts background jobs with Ctrl-C ignored, and the tests that send one would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Files and tests of `pytest -m fast`: all of the numerics, and one run through each interface.
FAST = {
    *("test_gradient", "test_states", "test_hamiltonian", "test_extrapolation", "test_throttle"),
    *("test_damaged_files_are_read_or_refused", "test_matrix_products_against_numpy"),
    *("test_restore_and_go_on", "test_results_describe_the_best_state", "test_ucasci"),
    *("test_auto_start_escapes_canonical_orbitals", "test_standard_input_and_output"),
    "test_exact_integrals_after_a_density_fitted_casci",
    "test_a_feature_after_a_random_history",
    "test_the_manual_has_every_option_and_no_dead_link",
}
# Tests of `pytest -m long`: whole runs of about ten seconds or more, which are left to .ci/run.
LONG = set(Path(__file__).with_name("long.txt").read_text().splitlines())
# Those that are about the processes themselves.
OWN_WORKERS = {
    *("test_process", "test_blas", "test_mpi", "test_guards", "test_throttle"),
    *("test_the_worker_ends_with_the_solver", "test_a_second_worker_shares_the_work"),
    "test_the_floating_point_type_is_one_parameter",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {item.path.stem, item.originalname} & FAST:
            item.add_marker("fast")
        if {item.name, item.originalname} & LONG:
            item.add_marker("long")


@pytest.fixture(autouse=True)
def _share_workers(request, monkeypatch):
    if not {request.path.stem, request.node.originalname} & OWN_WORKERS:
        monkeypatch.setattr("pyscf_gradbea.backend.block2_engine.WorkerProcess", SharedWorker)


@pytest.fixture(scope="session")
def h8():
    return mean_field(hydrogen_chain(8, 1.5))


@pytest.fixture(scope="session")
def h8_file(h8, tmp_path_factory):
    from pyscf.tools.fcidump import from_scf

    path = tmp_path_factory.mktemp("inputs") / "h8.fcidump"
    from_scf(h8, str(path))
    return path


@pytest.fixture(scope="session")
def h8_hamiltonian(h8_file):
    return fcidump.read(h8_file)


@pytest.fixture(scope="session")
def h8_run(h8_file, tmp_path_factory):
    """A finished run that truncates, with a checkpoint. Tests must not change it."""
    chkfile = tmp_path_factory.mktemp("run") / "h8.h5"
    options = {"bond_dim": 8, "max_cycle": 6, "start": "given", "verbose": 0}
    return GradBEAOrbitalOptimizer.from_fcidump(h8_file, chkfile=chkfile, **options).run()


@pytest.fixture
def no_worker(monkeypatch, _share_workers):
    """Fails the test if any work begins."""

    def refuse(*_):
        pytest.fail("a worker was started")

    monkeypatch.setattr("pyscf_gradbea.backend.block2_engine.WorkerProcess", refuse)
