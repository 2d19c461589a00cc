"""How far a run's states lie above the exact ones."""

import math
from collections.abc import Sequence

import numpy as np

from ..dmrg.ensemble import Ensemble
from ..dmrg.error import EXACT_ERROR, with_errors
from ..dmrg.extrapolation import (
    Extrapolation,
    growth_estimate,
    mean_of,
    root_estimate,
)
from ..dmrg.runner import Runner
from ..dmrg.schedules import cycle_sweeps, davidson_threshold
from .expansion import missing_energy, residuals
from .problem import Problem
from .records import Check, Cycle, RunState, count_cycles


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
    """Return the estimate of each root's exact energy, or None if there is none."""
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


def with_measured_errors(
    problem: Problem, runner: Runner, best: Ensemble, bond_dim: int
) -> Ensemble:
    """Return the states of a fixed D with their `errors`, unless the residual disproves those."""
    best = with_errors(runner, best, truncates := problem.truncates(bond_dim))
    if not (truncates and best.errors):
        return best
    error, rng = max(-x.energy for x in best.errors), problem.rng("measured error")
    sweeps = cycle_sweeps(bond_dim, davidson_threshold(error, problem.unit))
    missing = missing_energy(residuals(problem, runner, best, sweeps, rng, problem.shortcuts))
    return best._replace(errors=()) if missing > max(error, EXACT_ERROR * problem.unit) else best


def measured_estimates(best: Ensemble) -> list[Extrapolation] | None:
    """Return each root's estimate at a fixed D, or None if there is none."""
    return [x.shifted(energy) for x, energy in zip(best.errors or (), best.energies)] or None


def error_line(best: Ensemble) -> str:
    """Return the log's line on the measured error at a fixed D."""
    if not best.errors:
        return (
            "The truncation error is unknown: D is too small for an estimate, or the sweeps have "
            "missed some correlation. Set accuracy for an error bar that is checked"
        )
    if not (error := -mean_of(best.errors, best.weights).energy):
        return "There is no truncation error at this D"
    return (
        f"The truncation error in E is estimated at {error:.1e}, from the state's variance. Set "
        "accuracy for an error bar that is checked"
    )
