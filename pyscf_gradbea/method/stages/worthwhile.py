"""Stages on the way to an accuracy that run at a small D, and only where they save time."""

from dataclasses import dataclass
from typing import ClassVar

from ...dmrg.error import CUT, bound
from ...dmrg.runner import Runner
from ...dmrg.schedules import GROWTH_RATIO
from ...errors import OutOfMemory
from ..costs import RUN_TIME, TIME_POWER, TRIAL_TIME, growth_time, needed_bond_dim, step_time
from ..loop import Stage
from ..problem import Problem
from ..records import RunState, count_cycles, orbital_cycles
from ..tolerances import recent_gain
from .growth import accurate

# The time of a cycle, in steps in D of the same size.
CYCLE_TIMES = {"descent": 4.0, "refine": 1.5, "above": 6.0}
FARTHEST = 7  # times the D of a measurement: no prediction is trusted beyond it
LASTING = 0.5  # of the share of the error that a step removes, so much is still there at the last D
PATIENCE = 20  # steps within which the orbitals must promise an accuracy that D cannot reach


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


@dataclass(frozen=True)
class WhileFitting:
    """A stage that ends where memory does, and leaves it to a later one to give up."""

    stage: Stage
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.memory is True or self.stage.finished(problem, state)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        try:
            return self.stage.step(problem, runner, state)
        except OutOfMemory:
            return state._replace(memory=True)


@dataclass(frozen=True)
class OrbitalSteps:
    """Steps of `stage` after a measurement of the error, which predicts the run's last D and time.

    All steps together get a `share` of that time. They are taken where D has yet to triple, since
    they are cheap there and blur the measurements near their own D. They stop once the last
    `window` of them have lowered the prediction by less than they took. `cycle` is their kind.
    """

    stage: Stage
    cycle: str
    share: float
    window: int
    moves_orbitals: ClassVar[bool] = False  # so that max_cycle ends this row, and not the run

    def finished(self, problem: Problem, state: RunState) -> bool:
        return (
            accurate(problem, state)
            or not problem.truncates(problem.working_bond_dim(state))
            or count_cycles(state.cycles) >= problem.settings.max_cycle
            or self.stage.finished(problem, state)
            or not self.pays(problem, state)
        )

    def gain(self, state: RunState) -> float:
        """Return that of a recent step, or infinity while there have been too few."""
        known = state.own_cycles >= self.window
        return recent_gain(state.cycles, self.window) / self.window if known else float("inf")

    def pays(self, problem: Problem, state: RunState) -> bool:
        bond_dim, power = problem.working_bond_dim(state), state.pace.power
        grown = next((x for x in reversed(state.cycles) if x.stage == "growth"), state.cycles[0])
        lasting = LASTING * (grown.energy - state.best.energy)
        error, u = grown.energy - lasting - state.pace.limit, state.best.u
        # Natural orbitals that keep to their irreps have next to nothing to gain.
        if not 0 < error < float("inf") or problem.group(u) or problem.free_group(u):
            return False
        needed = min(needed_bond_dim(problem, bond_dim, error, power), FARTHEST * bond_dim)
        predicted, own = RUN_TIME * step_time(needed), CYCLE_TIMES[self.cycle] * step_time(bond_dim)
        spent = sum(
            CYCLE_TIMES[x.stage] * step_time(x.bond_dim) for x in orbital_cycles(state.cycles)
        )
        saved = LASTING * self.gain(state) / error * TIME_POWER / power * predicted
        ahead = CUT if state.own_cycles else CUT * GROWTH_RATIO  # since the steps lower `needed`
        return needed >= ahead * bond_dim and spent + own <= self.share * predicted and saved > own

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        state = self.stage.step(problem, runner, state)
        return state.with_pace(state.pace._replace(settled=0.0, turned=True))


@dataclass(frozen=True)
class LastResort(OrbitalSteps):
    """Steps at the largest D that memory allows, while they may yet reach the accuracy."""

    def pays(self, problem: Problem, state: RunState) -> bool:
        return PATIENCE * self.gain(state) > bound(state.best.errors) - problem.accuracy
