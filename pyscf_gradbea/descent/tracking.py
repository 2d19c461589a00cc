"""Keeps a state and its orbitals up to date while the Hamiltonian drifts, as it does in CASSCF."""

from itertools import islice

from ..errors import OutOfTime
from .energy_stage import energy_cycles
from .records import Point
from .run import Run
from .schedules import relaxing_sweeps
from .start import first_cycle_from

FURTHER_CYCLES = 4
MAX_ROUNDS = 8
ENERGY_TOLERANCE = 2e-8  # below CASSCF's default of 1e-7, which is on the total energy
THRESHOLD = 1e-10


def relax(run: Run, point: Point, rounds: int = MAX_ROUNDS) -> Point:
    """One-site sweeps alone keep the sectors, so the energy is smooth in the Hamiltonian."""
    sweeps = relaxing_sweeps(run.settings.bond_dim, THRESHOLD, 2)
    for _ in range(rounds):
        before, point = point, Point(point.u, *run.sweep(point.u, point.state, sweeps)[:2])
        if abs(before.energy - point.energy) < ENERGY_TOLERANCE:
            break
    return point


def improve(run: Run, point: Point) -> Point:
    """New sectors, and a few more steps of the orbitals if they are being optimized."""
    first_cycle_from(run, point)
    run.enforce_deadline()
    try:
        if run.settings.refine and run.settings.max_cycle:
            for _ in islice(energy_cycles(run), min(FURTHER_CYCLES, run.settings.max_cycle)):
                pass
    except OutOfTime:
        pass
    return min(run.best, point, key=lambda candidate: candidate.energy)
