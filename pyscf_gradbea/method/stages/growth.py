"""Towards an accuracy: D grows step by step, and the orbitals move where that is cheaper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...dmrg.extrapolation import (
    SHALLOWEST,
    distance_left,
    measured_power,
)
from ...dmrg.runner import Runner
from ...dmrg.schedules import (
    ERROR_POWER,
    GROWTH_RATIO,
    MAX_ROUNDS,
    growing_sweeps,
    next_bond_dim,
    truncation_error,
)
from ...errors import OutOfRoom
from ...mps.state import exact_bond_dim, truncates
from ..estimates import estimated_error, last_growth
from ..expansion import expanded, residuals
from ..guesses import unbiased
from ..loop import Stage
from ..problem import Problem
from ..recorder import NO_GRADIENT, with_cycle
from ..records import Cycle, RunState, count_cycles
from ..tolerances import recent_gain

# As the suite behaves between D = 50 and 400, the time of a step in D is an overhead, plus as
# much again times this power of D / BUSY_BOND_DIM.
TIME_POWER, BUSY_BOND_DIM = 2.3, 80
SLOWEST = 0.5  # the power of D by which the error falls on Fe4S4, the worst of the suite


def accurate(problem: Problem, state: RunState) -> bool:
    assert problem.settings.accuracy
    return estimated_error(state) <= problem.settings.accuracy


def _working_bond_dim(problem: Problem, state: RunState) -> int:
    return min(max(state.history[-1].bond_dim, problem.settings.trial_bond_dim), problem.bond_dim)


@dataclass(frozen=True)
class Growth:
    """Steps in D of two sweeps each, up to `until` or to the accuracy.

    With `expanding` each begins with room for the residual. So does each with a point group, where
    sweeps stick far more often: that saves time on N2 in D2h, and on no system without.
    """

    until: float = math.inf
    expanding: bool = False
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        reached = state.history[-1].bond_dim >= min(self.until, problem.bond_dim)
        return accurate(problem, state) or reached and self.until < math.inf

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        ensemble, last, sector = state.best, state.history[-1], problem.sector
        bond_dim = next_bond_dim(last.bond_dim, problem.bond_dim)
        count = len(ensemble.roots) + len(ensemble.intruders)
        if not (lossy := truncates(sector, bond_dim, count)):
            bond_dim = max(exact_bond_dim(sector, count), last.bond_dim)
            if sum(cycle.bond_dim == bond_dim for cycle in state.cycles) > MAX_ROUNDS:
                raise OutOfRoom(f"D = {bond_dim} truncates nothing, but the energy does not settle")
        elif bond_dim == last.bond_dim:
            raise OutOfRoom(f"bond_dim allows no D above {bond_dim}")
        at_d, rng = problem.fixed_at(bond_dim, runner), problem.rng(state.stage, state.steps)
        gain = recent_gain(state.cycles, 1) if len(state.cycles) > 1 else 0.0
        guess, sweeps = ensemble.mps, growing_sweeps(bond_dim, last, gain, problem.unit)
        if self.expanding or lossy and problem.settings.point_group:
            guess = expanded(ensemble, residuals(at_d, runner, ensemble, sweeps, rng))
        if bond_dim > last.bond_dim:
            guess = unbiased(at_d, runner, ensemble.u, guess, rng)
        swept = runner.sweep(ensemble.u, guess, sweeps)
        with at_d.caller_threads():
            return with_cycle(at_d, state, "growth", ensemble.u, swept, NO_GRADIENT)


@dataclass(frozen=True)
class BeforeGrowth:
    """`stage` at the D of the trials, or of a state that was taken over, and not at the largest."""

    stage: Stage
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return self.stage.finished(problem, state)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        return self.stage.step(
            problem.fixed_at(_working_bond_dim(problem, state), runner), runner, state
        )


def _predicted_error(cycles: Sequence[Cycle], unit: float) -> tuple[float, float]:
    """Return the error that is left, and the power of D by which further growth would lower it.

    A step in D about halves the error, so its gain is what is left, until three tell better.
    Orbital steps take some off.
    """
    last = max((i for i, cycle in enumerate(cycles) if cycle.stage == "growth"), default=0)
    before, after, now = (min(x.energy for x in cycles[:n]) for n in (last or 1, last + 1, None))
    left, power, points = before - after, ERROR_POWER, last_growth(cycles)[-3:]
    if len(points) == 3 and points[1].bond_dim < points[2].bond_dim:
        power = max(measured_power(points) or SHALLOWEST, SLOWEST)
        left = distance_left(points[1], points[2], power)
    left = max(left, truncation_error(cycles[last], unit))
    return max(left - (after - now), left / 3), power


def _growth_time(bond_dim: float) -> float:
    return 1 + (bond_dim / BUSY_BOND_DIM) ** TIME_POWER


@dataclass(frozen=True)
class WhileCostEffective:
    """Steps of `stage` at the D reached, while each saves more time in later growth than it takes.

    Times are modelled and not measured, so that one seed gives one result.
    """

    stage: Stage
    relative_time: float  # its time, against a step in D of the same size
    window: int  # steps over which the gain is measured
    expected_gain: float  # the least share of the error that a step is taken to remove until then
    moves_orbitals: ClassVar[bool] = False  # so that max_cycle ends this row, and not the run

    def finished(self, problem: Problem, state: RunState) -> bool:
        settings, at_d = problem.settings, problem.at(_working_bond_dim(problem, state))
        error, power = _predicted_error(state.cycles, problem.unit)
        assert settings.accuracy
        if (
            accurate(problem, state)
            or not (error and at_d.truncates)
            or count_cycles(state.cycles) >= settings.max_cycle
            or self.stage.finished(at_d, state)
        ):
            return True
        steps = min(state.steps, self.window)
        share = recent_gain(state.cycles, steps) / steps / error if steps else 0.0
        if steps < self.window:
            share = max(share, self.expected_gain)
        needed = at_d.bond_dim * (error / settings.accuracy) ** (1 / power)
        # The error estimate needs two steps in D in the new orbitals, whatever they gain.
        avoidable = _growth_time(needed) - _growth_time(GROWTH_RATIO**2 * at_d.bond_dim)
        # About half of a gain lasts to a larger D, and the last step is half of all growth.
        saved = share * TIME_POWER / power * avoidable
        return saved < self.relative_time * _growth_time(at_d.bond_dim)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        return self.stage.step(
            problem.fixed_at(_working_bond_dim(problem, state), runner), runner, state
        )
