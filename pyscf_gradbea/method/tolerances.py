"""What a run must resolve, and when it has converged. Both follow from its history alone."""

from collections.abc import Iterable, Sequence

from ..dmrg.extrapolation import NOTHING_DISCARDED
from ..dmrg.schedules import truncation_error
from .problem import Problem
from .records import Cycle, RunState

# With conv_tol=None, a cycle must gain this share of the truncation error, and so many units.
RELATIVE_TOLERANCE, SMALLEST_TOLERANCE = 0.005, 1e-7
WINDOW = 12  # cycles over which the gain is averaged: enough to hold one trial ordering
RECENT_CYCLES = 4


def _error_of_first(cycles: Iterable[Cycle], unit: float) -> float:
    """Return the larger of the first two estimates of the truncation error, since one alone is
    noisy.
    """
    two_site = [cycle for cycle in cycles if cycle.two_site]
    return max((truncation_error(cycle, unit) for cycle in two_site[:2]), default=0.0)


def latest_error(state: RunState, unit: float) -> float:
    """Return the truncation error of the latest states, for the sweeps that go on from them."""
    return _error_of_first(reversed(state.history), unit)


def settled_error(state: RunState, unit: float) -> float:
    """Return the truncation error of the lowest states, since a poor trial ordering has one many
    times as large.
    """
    return _error_of_first(sorted(state.cycles, key=lambda cycle: cycle.energy), unit)


def energy_scale(state: RunState, unit: float) -> float:
    """Return what DMRG must resolve: the truncation error, or a cycle's gain if that is more."""
    energies = [cycle.energy for cycle in state.cycles[-RECENT_CYCLES - 1 :]]
    return max(latest_error(state, unit), (energies[0] - energies[-1]) / RECENT_CYCLES)


def recent_gain(cycles: Sequence[Cycle], window: int) -> float:
    """Return by how much the last `window` cycles lowered the best energy."""
    energies = [cycle.energy for cycle in cycles]
    return min(energies[:-window]) - min(energies)


def converged(problem: Problem, state: RunState, window: int = WINDOW) -> bool:
    """Return whether the last `window` cycles of this stage gained too little on average."""
    cycles, tolerance = state.cycles, problem.settings.conv_tol
    if cycles[-1].discarded_weight < NOTHING_DISCARDED:
        window = 2
    if state.own_cycles < window:
        return False
    if tolerance is None:
        relative = RELATIVE_TOLERANCE * settled_error(state, problem.unit)
        tolerance = max(relative, SMALLEST_TOLERANCE * problem.unit)
    return recent_gain(cycles, window) / window < tolerance
