"""When a stage has done what it can. Each rule reads the history alone, so a resumed run agrees."""

from collections.abc import Sequence

from .records import Cycle
from .run import Run

WINDOW = 8  # cycles over which the gain is averaged; progress comes in bursts
DESCENT_SHARE = 0.5  # of the cycles and the time, where the energy stage is still to come


def recent_gain(cycles: Sequence[Cycle], window: int) -> float:
    """By how much the last `window` cycles lowered the best energy."""
    energies = [cycle.energy for cycle in cycles]
    return min(energies[:-window]) - min(energies)


def converged(run: Run, stage: str) -> bool:
    """Whether the stage's recent cycles gained less than the tolerance, on average."""
    window = WINDOW
    if run.settings.method in ("swap", "fiedler") and stage == "descent":
        window = max(WINDOW, run.hamiltonian.norb // 2)  # the period of their oscillation
    if run.cycles[-1].discarded_weight < 1e-13:
        window = 2
    if sum(cycle.stage == stage for cycle in run.cycles) < window:
        return False
    return recent_gain(run.cycles, window) < window * run.tolerance()


def descent_stalled(cycles: Sequence[Cycle]) -> bool:
    """Whether the BEA has stopped falling, and the energy nearly so."""
    if len(cycles) < 3:
        return False
    flat = cycles[-1].bea >= 0.98 * cycles[-2].bea
    return recent_gain(cycles, 1 if flat else 3) <= 0.05 * recent_gain(cycles, len(cycles) - 1) + 1e-9


def descent_over(run: Run) -> bool:
    if not run.settings.refine:
        return converged(run, "descent")
    return (
        run.cycles[-1].stage == "refine"
        or len(run.cycles) > DESCENT_SHARE * run.settings.max_cycle
        or run.time_used() > DESCENT_SHARE
        or (descent_stalled(run.cycles) if run.settings.method == "gradbea" else converged(run, "descent"))
    )
