"""When a stage has done what it can, by the history and the budgets, so that runs can resume."""

import math
from collections.abc import Sequence

from .extrapolation import NOTHING_DISCARDED
from .records import Cycle
from .run import Run

WINDOW = 12  # cycles over which the gain is averaged: enough to hold one attempt at reordering
PATIENCE = 30  # cycles, within which a trailing attempt must be on course to take the lead
# No cycle of descent begins past these shares of the budget. Once the first large moves are made,
# the energy stage gains more in the same time.
CYCLE_SHARE, TIME_SHARE = 1 / 2, 1 / 3
LITTLE = 0.1  # of all that the descent has gained
# A squeeze takes as long as ten cycles. Past this share of a budget, it is made before convergence
# if a cycle gains less than this share of what the truncation costs.
SQUEEZE_SHARE, LEVELLED_OFF = 4 / 5, 0.02


def recent_gain(cycles: Sequence[Cycle], window: int) -> float:
    """By how much the last `window` cycles lowered the best energy."""
    energies = [cycle.energy for cycle in cycles]
    return min(energies[:-window]) - min(energies)


def converged(run: Run, stage: str) -> bool:
    """Whether the stage's recent cycles gained less than the tolerance, on average, or too little
    to catch up with an earlier attempt."""
    window = WINDOW
    if run.settings.method in ("swap", "fiedler") and stage == "descent":
        window = max(WINDOW, run.hamiltonian.norb // 2)  # the period of their oscillation
    if run.cycles[-1].discarded_weight < NOTHING_DISCARDED:
        window = 2
    if sum(cycle.stage == stage for cycle in run.attempt[1:]) < window:
        return False
    deficit = min(cycle.energy for cycle in run.attempt) - run.best.energy
    return recent_gain(run.attempt, window) / window < max(run.tolerance(), deficit / PATIENCE)


def squeeze_due(run: Run) -> bool:
    """Whether the best state is this attempt's, and steps have little more to give in the time."""
    if run.progress and run.progress.stop_reason == "converged":  # so it has had its squeeze
        return False
    if not run.leading or sum(cycle.stage == "refine" for cycle in run.attempt) < WINDOW:
        return False
    late = len(run.cycles) > SQUEEZE_SHARE * run.settings.max_cycle
    late = late or run.time_used() > SQUEEZE_SHARE
    slow = recent_gain(run.attempt, WINDOW) / WINDOW < LEVELLED_OFF * run.settled_cost()
    return converged(run, "refine") or (late and slow)


def descent_stalled(cycles: Sequence[Cycle], patient: bool = False) -> bool:
    """Whether the last cycle gained little energy; if `patient`, two while the BEA still falls."""
    if len(cycles) < 3:
        return False
    window = 2 if patient and cycles[-1].bea < 0.98 * cycles[-2].bea else 1
    return recent_gain(cycles, window) <= LITTLE * recent_gain(cycles, len(cycles) - 1) + 1e-9


def descent_spent(run: Run) -> bool:
    """Whether the descent has had its share of the cycles or of the time."""
    cycles_spent = len(run.cycles) > math.ceil(CYCLE_SHARE * run.settings.max_cycle)
    return cycles_spent or run.time_used() > TIME_SHARE


def descent_over(run: Run) -> bool:
    if not run.settings.refine:
        return converged(run, "descent")
    if run.cycles[-1].stage == "refine" or descent_spent(run):
        return True
    # Orbitals that were refined at another D lie past the BEA's minimum; descent would undo that.
    if any(cycle.stage == "refine" for cycle in run.history[: -len(run.cycles)]):
        return True
    if run.settings.method == "gradbea":
        return descent_stalled(run.attempt)
    return converged(run, "descent")
