"""How far a run's states lie above the exact ones."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pyscf import lib

from ..dmrg.ensemble import Ensemble
from ..dmrg.extrapolation import (
    NOTHING_DISCARDED,
    Extrapolation,
    PlainPoint,
    extrapolate,
    growth_estimate,
    root_estimate,
)
from ..dmrg.runner import Runner
from ..dmrg.schedules import GROWTH_RATIO, cycle_sweeps, davidson_threshold
from ..errors import InputError
from ..mps.schmidt import schmidt_form
from .problem import Problem
from .records import Check, Cycle, RunState, count_cycles

SMALLEST = 3  # states per root, below which a smaller D tells nothing


def last_growth(cycles: Sequence[Cycle]) -> list[Cycle]:
    """Return the last unbroken growth of D, after the state that they grew from.

    A state from orbital steps does not lag behind its D as they do, so it counts only if needed.
    One that a one-site sweep has settled never does.
    """
    cycles = [cycle for cycle in cycles if cycle.two_site or cycle.stage != "growth"]
    end = max((i + 1 for i, cycle in enumerate(cycles) if cycle.stage == "growth"), default=0)
    begin = max((i + 1 for i in range(end) if cycles[i].stage != "growth"), default=0)
    if end - begin >= 3 and count_cycles(cycles[begin - 1 : begin]):
        return list(cycles[begin:end])
    return [min(cycles[:begin], key=lambda x: x.energy), *cycles[begin:end]] if begin else []


def estimate(state: RunState) -> Extrapolation | None:
    """Return the estimate of the exact energy, or None if there is none or it is disproved."""
    if isinstance(state.memory, Check) and state.memory.refuted:
        return None
    fit = growth_estimate(last_growth(state.cycles))
    if fit and not fit.slope:  # nothing is truncated, and energies differ by rounding
        return fit._replace(energy=state.best.energy)
    return fit if fit and fit.energy < state.best.energy else None


def estimates(state: RunState) -> list[Extrapolation] | None:
    """Return the same for each root."""
    if (mean := estimate(state)) is None or len(state.best.roots) == 1:
        return mean and [mean]
    points = last_growth(state.cycles)
    fits = (
        root_estimate(points, list(x), mean) for x in np.transpose([p.e_states for p in points])
    )
    return [
        fit._replace(energy=min(fit.energy, e) if mean.slope else e)
        for fit, e in zip(fits, state.best.energies)
    ]


def estimated_error(state: RunState) -> float:
    """Return the most by which any root may be too high."""
    fits = estimates(state)
    return max(map(Extrapolation.error_bound, fits, state.best.energies)) if fits else math.inf


def error_at_fixed_size(problem: Problem, runner: Runner, best: Ensemble) -> float | None:
    """Return about how far the mean energy lies above the exact one, from DMRG at two smaller D."""
    mps, size = best.mps, best.mps.bond_dim
    if not problem.truncates or best.discarded_weight < NOTHING_DISCARDED:
        return 0.0
    points = [PlainPoint(size, best.energy, best.discarded_weight)]
    threshold = davidson_threshold(best.discarded_weight * problem.unit, problem.unit)
    with suppress(InputError):  # if these D are too small to show a trend
        while len(points) < 3 and (size := round(size / GROWTH_RATIO)) >= SMALLEST * mps.nroots:
            swept = runner.sweep(
                best.u, schmidt_form(mps, size).state, cycle_sweeps(size, threshold)
            )
            mps, points = (
                swept.state,
                [*points, PlainPoint(size, swept.energy, swept.discarded_weight or 0)],
            )
        return best.energy - extrapolate(points).energy
    return None


def error_line(error: float | None) -> str:
    if error is None:
        return "The truncation error is unknown, since D is too small for an estimate"
    if not error:
        return "There is no truncation error at this D"
    return (
        f"The truncation error in E is estimated at {error:.1e}, from DMRG at smaller D. Set "
        "accuracy for an error bar that is checked"
    )


def log_error(problem: Problem, runner: Runner, best: Ensemble) -> None:
    """Log the error at a fixed D. Its sweeps are spared if nobody would read it."""
    if runner.log.verbose >= lib.logger.NOTE:
        runner.log.note("%s", error_line(error_at_fixed_size(problem, runner, best)))
