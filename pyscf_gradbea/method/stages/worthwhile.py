"""Stages on the way to an accuracy that run at a small D, and only where they save time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...dmrg.extrapolation import BOUND_IN_GROWTH, GROWTH_POINTS, growth_estimate, growth_power
from ...dmrg.runner import Runner
from ...dmrg.schedules import (
    ERROR_POWER,
    GROWTH_RATIO,
    truncation_error,
)
from ..costs import TIME_POWER, TRIAL_TIME, growth_time, step_time
from ..estimates import last_growth
from ..loop import Stage
from ..problem import Problem
from ..records import Cycle, RunState, count_cycles
from ..tolerances import recent_gain
from .growth import accurate

# A gain from orbital steps lasts where the error falls by no higher power of D than this. Until
# the steps in D show that, it lasts where the last one gained at most so many times the accuracy.
SLOW_POWER, NEAR = 0.8, 2.5
FARTHEST = 5  # times the D of an orbital step: beyond it, neither its gain nor the power lasts


@dataclass(frozen=True)
class IfAffordable:
    """A trial that is made if `trials` of them take at most `share` of the growth that they serve.

    With `or_if_given` it is also made while nothing has beaten the given orbitals.
    """

    stage: Stage
    trials: int
    or_if_given: bool = False
    share: float = 0.1
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        assert state.progress
        given = state.progress.given
        needed = self.or_if_given and given is not None and given.energy == state.current.energy
        affordable = self.trials * TRIAL_TIME <= self.share * growth_time(problem, state.current)
        return self.stage.finished(problem, state) or not (needed or affordable)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        return self.stage.step(problem, runner, state)


def _predicted_error(cycles: Sequence[Cycle], unit: float) -> tuple[float, float]:
    """Return the error that is left, and the power of D by which further growth would lower it.

    A step in D about halves the error, so its gain is what is left, until three tell better.
    Orbital steps take some off.
    """
    last = max((i for i, cycle in enumerate(cycles) if cycle.stage == "growth"), default=0)
    before, after, now = (min(x.energy for x in cycles[:n]) for n in (last or 1, last + 1, None))
    left, power, points = before - after, ERROR_POWER, last_growth(cycles)
    if (measured := growth_power(points)) and (fit := growth_estimate(points)):
        left, power = fit.error_bound(points[-1].energy) / BOUND_IN_GROWTH, measured
    left = max(left, truncation_error(cycles[last], unit))
    return max(left - (after - now), left / 3), power


def _gain_lasts(cycles: Sequence[Cycle], accuracy: float, power: float) -> bool:
    """Return whether what orbital steps gain at this D would still be there at the last."""
    if len(points := last_growth(cycles)) >= GROWTH_POINTS:
        return power <= SLOW_POWER
    moved_before = count_cycles(x for x in cycles if x.bond_dim < cycles[-1].bond_dim)
    near = len(points) > 1 and points[-2].energy - points[-1].energy <= NEAR * accuracy
    return near and not moved_before


@dataclass(frozen=True)
class WhileCostEffective:
    """Steps of `stage` at the D reached, while each saves more time in later growth than it takes.

    Times are modelled and not measured, so that one seed gives one result. Natural orbitals that
    keep to their irreps have next to nothing to gain, and take no step.
    """

    stage: Stage
    relative_time: float  # its time, against a step in D of the same size
    window: int  # steps over which the gain is measured
    expected_gain: float  # the least share of the error that a step is taken to remove until then
    moves_orbitals: ClassVar[bool] = False  # so that max_cycle ends this row, and not the run

    def finished(self, problem: Problem, state: RunState) -> bool:
        bond_dim = problem.working_bond_dim(state)
        error, power = _predicted_error(state.cycles, problem.unit)
        if (
            accurate(problem, state)
            or not (error and problem.truncates(bond_dim))
            or problem.group(state.best.u)
            or problem.free_group(state.best.u)
            or count_cycles(state.cycles) >= problem.settings.max_cycle
            or self.stage.finished(problem, state)
        ):
            return True
        if not _gain_lasts(state.cycles, problem.accuracy, power):
            return True
        steps = min(state.steps, self.window)
        share = recent_gain(state.cycles, steps) / steps / error if steps else 0.0
        if steps < self.window:
            share = max(share, self.expected_gain)
        excess = BOUND_IN_GROWTH * error / problem.accuracy
        needed = bond_dim * min(excess ** (1 / power), FARTHEST)
        # The error estimate needs two steps in D in the new orbitals, whatever they gain.
        avoidable = step_time(needed) - step_time(GROWTH_RATIO**2 * bond_dim)
        # About half of a gain lasts to a larger D, and the last step is half of all growth.
        saved = share * TIME_POWER / power * avoidable
        return saved < self.relative_time * step_time(bond_dim)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        runner.reserve_memory(problem.working_bond_dim(state), problem.shortcuts)
        return self.stage.step(problem, runner, state)
