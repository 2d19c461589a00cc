"""Stages on the way to an accuracy that run at a small D, and only where they save time."""

import math
from dataclasses import dataclass
from typing import ClassVar

from ...dmrg.growth import FIRST_MEASURED, USUAL_BOUND, Pace
from ...dmrg.runner import Runner
from ..costs import TIME_POWER, TRIAL_TIME, growth_time, step_time
from ..loop import Stage
from ..problem import Problem
from ..records import RunState, count_cycles
from ..tolerances import recent_gain
from .growth import accurate

# A gain from orbital steps lasts where the error falls by no higher power of D than this, or
# at a small D, where the last step gained at most so many times the accuracy.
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


def _gain_lasts(pace: Pace, bond_dim: int, accuracy: float) -> bool:
    """Return whether what orbital steps gain at this D would still be there at the last."""
    near = bond_dim <= FIRST_MEASURED and pace.gain <= NEAR * accuracy
    return near or pace.power <= SLOW_POWER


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
        error, power = state.best.energy - state.pace.limit, state.pace.power
        if (
            accurate(problem, state)
            or not (0 < error < math.inf and problem.truncates(bond_dim))
            or problem.group(state.best.u)
            or problem.free_group(state.best.u)
            or count_cycles(state.cycles) >= problem.settings.max_cycle
            or self.stage.finished(problem, state)
        ):
            return True
        if not _gain_lasts(state.pace, bond_dim, problem.accuracy):
            return True
        steps = min(state.steps, self.window)
        share = recent_gain(state.cycles, steps) / steps / error if steps else 0.0
        if steps < self.window:
            share = max(share, self.expected_gain)
        excess = USUAL_BOUND * error / problem.accuracy
        needed = bond_dim * math.exp(min(math.log(excess) / power, math.log(FARTHEST)))
        avoidable = step_time(needed) - step_time(bond_dim)
        # About half of a gain lasts to a larger D, and the last step is half of all growth.
        saved = share * TIME_POWER / power * avoidable
        return saved < self.relative_time * step_time(bond_dim)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        runner.reserve_memory(problem.working_bond_dim(state), problem.shortcuts)
        return self.stage.step(problem, runner, state)
