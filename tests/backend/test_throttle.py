import os
import subprocess
import sys

import pytest

from pyscf_gradbea.backend.worker import throttle

pytestmark = [pytest.mark.fast, pytest.mark.own_worker]


class Machine:
    """A clock, and cores that the threads share evenly."""

    def __init__(self, monkeypatch, threads):
        self.now, self.queued, self.threads = 0.0, 0.0, threads
        monkeypatch.setattr(throttle, "monotonic", lambda: self.now)
        monkeypatch.setattr(throttle, "queued_seconds", lambda: self.queued)
        self.throttle = throttle.Throttle(threads, lambda count: setattr(self, "threads", count))

    def sweep(self, *free_cores):
        """A second for each site. Returns the threads that each one had."""
        self.throttle.watch()
        used = []
        for cores in free_cores:
            used.append(self.threads)
            self.now += 1
            self.queued += max(0, self.threads - cores)
            self.throttle.check()
        return used


def test_passing_crowds_cost_no_threads(monkeypatch):
    assert Machine(monkeypatch, 2).sweep(1, 2, 2, 1, 2, 1, 2) == [2] * 7


def test_threads_fall_to_the_free_cores_and_come_back(monkeypatch):
    machine = Machine(monkeypatch, 8)
    assert machine.sweep(4, 4, 4, 4) == [8, 8, 4, 4]
    assert machine.sweep(8, 4, 8) == [8, 8, 8]


def test_a_lasting_crowd_is_seldom_tried(monkeypatch):
    machine = Machine(monkeypatch, 2)
    used = [count for _ in range(200) for count in machine.sweep(1, 1)]
    assert 0.03 < used.count(2) / len(used) < 0.06
    assert [machine.sweep(2, 2) for _ in range(12)][-1] == [2, 2]


def run(script, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "4"}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    output = subprocess.check_output(command, env=environment, text=True)
    return [float(word) for word in output.splitlines()[-1].split()]


CROWDED_SWEEPS = """
import pathlib, sys, time
import block2, numpy as np
from oracles import exact_energy
from systems import random_hamiltonian
from pyscf_gradbea.backend.worker import throttle
from pyscf_gradbea.backend.messages import Integrals, Sweep
from pyscf_gradbea.backend.worker.session import Session
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.state import Sector

throttle.WINDOW, throttle.queued_seconds = 0, lambda: 0.9 * time.monotonic()
rng, sector = np.random.default_rng(0), Sector("su2", 5, (3, 2))
model = random_hamiltonian(rng, 5, (3, 2))
session = Session(pathlib.Path(sys.argv[1]), pathlib.Path(sys.argv[1]), 4, False)
session.begin(sector, 1 << 28, True, True, True)
session.set_hamiltonian(Integrals(model.h1[None], [model.eri]))
sweeps = [Sweep(2, 100, 1e-5, 1e-14)] * 4 + [Sweep(1, 100, 0, 1e-14)]
found = session.sweep(spread_state(sector, 100, rng), sweeps)
print(block2.Global.threading.n_threads_op, found.energy + model.ecore, exact_energy(model, True))
"""


def test_block2_stays_exact_when_it_loses_threads_in_mid_sweep(tmp_path):
    threads, energy, exact = run(CROWDED_SWEEPS, tmp_path)
    assert threads == 1
    assert energy == pytest.approx(exact, abs=1e-8)
