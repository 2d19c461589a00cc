"""What happens to the caller when block2 dies, and to block2 when the caller stops."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from systems import ROOT, engine_for, is_gone, wait_for, workers_of

from pyscf_gradbea import GradBEAOrbitalOptimizer, GradBEASolver, InputError, WorkerError, lattice
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.dmrg.schedules import relaxing_sweeps
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.state import Sector
from pyscf_gradbea.system.signals import stop_signals_call

pytestmark = pytest.mark.own_worker


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setenv("GRADBEA_SCRATCH", str(tmp_path))
    return tmp_path


@pytest.fixture
def endless():
    options = {"bond_dim": 12, "start": "given", "conv_tol": 0, "max_cycle": 10000, "verbose": 0}
    return GradBEAOrbitalOptimizer(lattice.hubbard(4, 2, 4), **options)


@pytest.mark.parametrize(
    ("victim", "number", "error", "words", "reason"),
    [
        (-1, signal.SIGSEGV, WorkerError, "SIGSEGV", "failed"),
        (-2, signal.SIGKILL, WorkerError, "SIGKILL", "failed"),
        (None, signal.SIGINT, KeyboardInterrupt, None, "interrupted"),
    ],
    ids=["worker", "keeper", "ctrl-c"],
)
@pytest.mark.long
def test_a_sudden_end_keeps_the_best_result(endless, scratch, victim, number, error, words, reason):
    others, started = set(workers_of()), []

    def strike(envs):
        if envs["cycle"] == 1:
            started.extend(child for child in workers_of() if child not in others)
            assert list(scratch.iterdir())
            pid = os.getpid() if victim is None else started[victim].pid
            os.kill(pid, number)

    # A shell that started the tests in the background has them ignore SIGINT.
    with stop_signals_call(signal.default_int_handler), pytest.raises(error, match=words):
        endless.run(callback=strike)
    assert endless.stop_reason == reason
    assert endless.e_tot == min(cycle.energy for cycle in endless.history) < endless.e_start
    wait_for(lambda: all(map(is_gone, started)), 5)
    assert not list(scratch.iterdir())
    cycles = len(endless.history)
    assert len(endless.run(callback=None, max_cycle=cycles).history) == cycles + 1


def test_last_words(scratch):
    model, sector = lattice.hubbard(4, 2, 4), Sector("su2", 8, (4, 4))
    state = spread_state(sector, 50, np.random.default_rng(0))
    with engine_for(model, sector, stack_bytes=20000) as engine:
        with pytest.raises(WorkerError, match="(?s)worker died.*exceeding allowed memory") as died:
            engine.sweep(state, SweepPlan(model, relaxing_sweeps(50, 1e-6)))
        assert "[0x" not in str(died.value)  # a backtrace would crowd out the cause
        assert not engine.worker.alive
    assert not list(scratch.iterdir())


def test_missing_mpi_says_what_to_install(endless, monkeypatch, no_worker):
    monkeypatch.setenv("GRADBEA_LAUNCHER", "no-such-mpirun -n {ranks}")
    with pytest.raises(InputError, match="openmpi-bin.*block2-mpi"):
        endless.run(ranks=2)


def test_a_scratch_folder_is_made_for_two_jobs_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("GRADBEA_SCRATCH", str(tmp_path / "not" / "yet"))

    def energy(u):
        return GradBEAOrbitalOptimizer(lattice.hubbard(2, 1, u), max_cycle=0, verbose=0).run().e_tot

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(energy, [0, 3])) == pytest.approx([-2, -1])
    assert not list((tmp_path / "not" / "yet").iterdir())


@pytest.mark.parametrize("limit", [200, 3000], ids=["the caller's write", "block2's write"])
def test_a_full_scratch_disk_is_named(endless, scratch, limit):
    """A limit on the size of files stands in for it."""
    endless.run(max_cycle=0)  # the helper library is compiled now
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:
        with pytest.raises(WorkerError, match="scratch folder.*GRADBEA_SCRATCH") as failed:
            endless.run(max_cycle=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert "Traceback" not in str(failed.value)


def test_the_worker_imports_nothing_from_a_later_working_folder(tmp_path):
    for name in ("random", "numpy", "block2"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    script = (
        "import os; from pyscf_gradbea import GradBEAOrbitalOptimizer as O, lattice; "
        f"o = O(lattice.hubbard(2, 1, 3), max_cycle=0, verbose=0); os.chdir({str(tmp_path)!r}); "
        "print(o.run().e_tot)"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)
    assert float(output) == pytest.approx(-1)


@pytest.mark.parametrize("when", ["between calls", "within a sweep"])
def test_a_run_goes_on_when_its_scratch_folder_is_deleted(endless, scratch, when):
    expected, deleted = [x.energy for x in endless.run(max_cycle=3).history], []

    def delete(_):
        if not deleted:
            deleted.extend(scratch.iterdir())
            shutil.rmtree(scratch, ignore_errors=True)

    hook = {"callback" if when == "between calls" else "site_callback": delete}
    again = endless.for_spin(0, **hook).run()
    assert deleted and [x.energy for x in again.history] == pytest.approx(expected, abs=1e-9)


def test_an_idle_solver_outlasts_its_scratch_folder(scratch):
    model, solver = lattice.hubbard(4, 1, 4), GradBEASolver(verbose=0)
    energy = solver.kernel(model.h1, model.eri, 4, 4)[0]
    shutil.rmtree(scratch)
    assert solver.kernel(model.h1, model.eri, 4, 4)[0] == pytest.approx(energy, abs=1e-8)
