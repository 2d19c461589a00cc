import os
import signal

# One thread: the systems are tiny, and results are then reproducible to the last bit.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import pytest
from shared_workers import SharedWorker
from systems import hydrogen_chain, mean_field

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump

# A shell starts background jobs with Ctrl-C ignored, and the tests that send one would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _share_workers(request, monkeypatch):
    if not request.node.get_closest_marker("own_worker"):
        monkeypatch.setattr("pyscf_gradbea.backend.block2_engine.WorkerProcess", SharedWorker)


@pytest.fixture
def no_vectors(monkeypatch):
    """Has small spaces swept and contracted as large ones are."""
    monkeypatch.setattr("pyscf_gradbea.dmrg.exact.LARGEST_WORK", 0)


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
