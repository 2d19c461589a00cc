"""More threads than cores: trials and candidates run side by side, and the result holds."""

import threading

import numpy as np
import pytest
from oracles import exact_energy
from systems import random_hamiltonian, running, two_rings, wait_for, workers_of

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import Hamiltonian
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.dmrg import side_by_side
from pyscf_gradbea.dmrg.schedules import trial_sweeps
from pyscf_gradbea.errors import OutOfTime
from pyscf_gradbea.mps.guess import spread_state


@pytest.fixture(autouse=True)
def siblings(monkeypatch):
    """The number of workers that share the cores, for each one that is started."""
    counts, start = [], Block2Engine.sibling
    monkeypatch.setattr(side_by_side, "LEAST_NORB", 0)
    monkeypatch.setattr(Block2Engine, "sibling", lambda x, n: counts.append(n) or start(x, n))
    return counts


def test_the_start_is_that_of_one_thread(h8_hamiltonian, siblings):
    options = {"bond_dim": 12, "max_cycle": 0, "verbose": 0}
    alone = Optimizer(h8_hamiltonian, threads=1, **options).run()
    assert not siblings
    together = Optimizer(h8_hamiltonian, threads=4, **options).run()
    assert siblings == [4] * 4
    assert together.e_tot == pytest.approx(alone.e_tot, abs=1e-6)
    assert abs(together.u.T @ alone.u) == pytest.approx(np.eye(8), abs=1e-3)


@pytest.mark.long
def test_charge_transfers_side_by_side(siblings):
    rings = two_rings(sizes=(3, 4), nelec=6)
    model = Hamiltonian(rings.h1, rings.eri + 1e-9, rings.nelec)  # dense, as a molecule's
    opt = Optimizer(model, accuracy=1e-5, threads=3, verbose=0).run()
    assert siblings and opt.converged
    assert opt.e_tot == pytest.approx(exact_energy(model, True), abs=1e-5)


def test_no_worker_is_added_without_memory_for_it(h8_hamiltonian, siblings):
    Optimizer(h8_hamiltonian, bond_dim=12, max_cycle=0, threads=4, max_memory=900, verbose=0).run()
    assert not siblings


@pytest.mark.own_worker
def test_jobs_overlap_and_an_error_ends_their_workers():
    model, meeting = random_hamiltonian(np.random.default_rng(0), 4, (2, 2)), threading.Barrier(2)

    def work(runner, job):
        meeting.wait(30)
        return 1 // job, runner.engine.threads

    with running(Optimizer(model, threads=4, verbose=0)) as (_, runner):
        runner.engine.wait_until_idle()
        before = len(workers_of())
        assert list(side_by_side.side_by_side(runner, work, [1, -1], 8)) == [(1, 2), (-1, 2)]
        with pytest.raises(ZeroDivisionError):
            list(side_by_side.side_by_side(runner, work, [1, 0], 8))
        wait_for(lambda: len(workers_of()) == before)


def test_a_failure_stops_the_jobs_that_have_not_reached_their_worker(h8_hamiltonian):
    ends = []

    def work(runner, fails):
        if fails:
            wait_for(lambda: ends)
            raise KeyboardInterrupt
        ends.append("began")
        wait_for(lambda: runner.engine.deadline is not None)
        with pytest.raises(OutOfTime):
            runner.sweep(np.eye(8)[None], guess, trial_sweeps(8))
        ends.append("stopped")

    with running(Optimizer(h8_hamiltonian, threads=2, verbose=0)) as (problem, runner):
        guess = spread_state(problem.sector, 8, np.random.default_rng(0))
        with pytest.raises(KeyboardInterrupt):
            list(side_by_side.side_by_side(runner, work, [True, False], 8))
    assert ends == ["began", "stopped"]
