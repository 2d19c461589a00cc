"""Trials and heats in two workers at once."""

import io
import signal
import threading
import time

import numpy as np
import psutil
import pytest
from systems import workers_of

from pyscf_gradbea import GradBEAOrbitalOptimizer, WorkerError
from pyscf_gradbea.backend import resources
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.descent.lanes import side_by_side
from pyscf_gradbea.errors import OutOfTime
from pyscf_gradbea.mps.guess import spread_state

SWEEP = Sweep(1, 8, 0, 1e-12)


@pytest.fixture(autouse=True)
def lanes_for_small_systems(monkeypatch):
    monkeypatch.setattr(resources, "ASSISTANT_NORB", 4)


@pytest.fixture
def run(h8_hamiltonian):
    opt = GradBEAOrbitalOptimizer(h8_hamiltonian, bond_dim=8, threads=2, verbose=0)
    others = set(workers_of())
    with opt._running(opt._settings()) as running:
        yield running
    assert set(workers_of()) <= others


def energy(lane, seed, sweeps=1):
    state = spread_state(lane.engine.sector, 8, np.random.default_rng(seed))
    return lane.sweep(np.eye(8)[None], state, [SWEEP] * sweeps).energy


def endless(lane):
    energy(lane, 0, sweeps=100_000)


def test_jobs_overlap_and_give_what_one_worker_gives(run):
    found, both = {}, threading.Barrier(2, timeout=60)

    def job(lane, seed):
        both.wait()
        found[seed] = energy(lane, seed)

    side_by_side(run, (lambda lane, seed=seed: job(lane, seed) for seed in range(4)))
    assert found == pytest.approx({seed: energy(run, seed) for seed in range(4)}, abs=1e-6)


@pytest.mark.parametrize("victim", [0, 1])
def test_a_crash_in_either_lane_is_reported_with_its_own_cause(run, victim):
    def crash(lane):
        energy(lane, 0)
        psutil.Process(lane.engine.worker._keeper.pid).children()[0].send_signal(signal.SIGSEGV)
        endless(lane)

    jobs = [endless]
    jobs.insert(victim, crash)
    with pytest.raises(WorkerError, match="SIGSEGV"):
        side_by_side(run, iter(jobs))


def test_a_deadline_stops_sweeps_that_began_without_one(run):
    def set_deadline(lane):
        energy(lane, 0)
        run.engine.deadline = time.monotonic() + 1

    with pytest.raises(OutOfTime):
        side_by_side(run, iter([set_deadline, endless]))


def test_ctrl_c_stops_both_lanes(run):
    def interrupt(lane):
        energy(lane, 0)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        endless(lane)

    with pytest.raises(KeyboardInterrupt):
        side_by_side(run, iter([endless, interrupt]))


def test_two_lanes_hold_the_same_trials_and_race_as_one(h8_hamiltonian):
    def optimize(threads):
        log = io.StringIO()
        options = {"bond_dim": 8, "max_cycle": 4, "threads": threads, "verbose": 4, "stdout": log}
        opt = GradBEAOrbitalOptimizer(h8_hamiltonian, **options).run()
        lines = [x for x in log.getvalue().splitlines() if " at D = 8: E = " in x]
        return opt.e_tot, sorted(x.split()[0] for x in lines)

    (alone, stages), (together, same_stages) = optimize(1), optimize(2)
    assert stages == same_stages
    assert stages.count("descent") == 3
    assert together == pytest.approx(alone, abs=2e-4)


def test_no_second_lane_without_the_memory_for_it(h8_hamiltonian, run):
    roomy, sector = run.engine.resources, run.engine.sector
    tight = resources.plan_resources(h8_hamiltonian, sector, 8, 2, 1, roomy.megabytes - 1)
    assert (roomy.lanes, tight.lanes) == (2, 1)
    assert tight.megabytes < roomy.megabytes - 1
