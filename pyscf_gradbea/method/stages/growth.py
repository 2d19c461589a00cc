"""Towards an accuracy: D grows rung by rung, and the orbitals move where that is cheaper."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...dmrg.extrapolation import (
    SHALLOWEST,
    Extrapolation,
    distance_left,
    error_bound,
    ladder_estimate,
    measured_power,
)
from ...dmrg.schedules import (
    ERROR_POWER,
    MAX_ROUNDS,
    RUNG_RATIO,
    growing_sweeps,
    next_bond_dim,
    truncation_error,
)
from ...errors import OutOfRoom
from ...mps.state import exact_bond_dim, truncates
from ..expansion import expanded, residuals
from ..guesses import unbiased
from ..loop import Stage
from ..problem import Problem, caller_threads
from ..records import Check, Cycle, RunState, count_cycles
from ..tolerances import recent_gain

# As the suite behaves between D = 50 and 400, a rung's time is an overhead, plus as much again
# times this power of D / BUSY_BOND_DIM.
TIME_POWER, BUSY_BOND_DIM = 2.3, 80
SLOWEST = 0.5  # the power of D by which the error falls on Fe4S4, the worst of the suite


def last_ladder(cycles: Sequence[Cycle]) -> list[Cycle]:
    """The last unbroken run of rungs, after the state that they grew from."""
    end = max((i + 1 for i, cycle in enumerate(cycles) if cycle.stage == "growth"), default=0)
    begin = max((i + 1 for i in range(end) if cycles[i].stage != "growth"), default=0)
    return [min(cycles[:begin], key=lambda x: x.energy), *cycles[begin:end]] if begin else []


def estimate(state: RunState) -> Extrapolation | None:
    """Of the exact energy. None if the last ladder supports none, or it has been disproved."""
    if isinstance(state.memory, Check) and state.memory.refuted:
        return None
    found = ladder_estimate(last_ladder(state.cycles))
    if found and not found.slope:  # nothing is truncated, and energies differ by rounding
        return found._replace(energy=state.best.energy)
    return found if found and found.energy < state.best.energy else None


def estimated_error(state: RunState) -> float:
    found = estimate(state)
    return error_bound(found, state.best.energy) if found else math.inf


def accurate(problem: Problem, state: RunState) -> bool:
    assert problem.settings.accuracy
    return estimated_error(state) <= problem.settings.accuracy


def _working_bond_dim(problem: Problem, state: RunState) -> int:
    return min(max(state.history[-1].bond_dim, problem.settings.trial_bond_dim), problem.bond_dim)


@dataclass(frozen=True)
class Growth:
    """Rungs of two sweeps, up to a D of `until` or to the accuracy.

    With `expanding` each begins with room for the residual. So does each with a point group, where
    sweeps stick far more often: that pays for all-electron N2 in D2h, and on no system without.
    """

    until: float = math.inf
    expanding: bool = False
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        reached = state.history[-1].bond_dim >= min(self.until, problem.bond_dim)
        return accurate(problem, state) or reached and self.until < math.inf

    def step(self, problem: Problem, state: RunState) -> RunState:
        held, last, sector = state.best, state.history[-1], problem.sector
        bond_dim = next_bond_dim(last.bond_dim, problem.bond_dim)
        count = len(held.roots) + len(held.intruders)
        if not (lossy := truncates(sector, bond_dim, count)):
            bond_dim = max(exact_bond_dim(sector, count), last.bond_dim)
            if sum(cycle.bond_dim == bond_dim for cycle in state.cycles) > MAX_ROUNDS:
                raise OutOfRoom(f"D = {bond_dim} truncates nothing, but the energy does not settle")
        elif bond_dim == last.bond_dim:
            raise OutOfRoom(f"bond_dim allows no D above {bond_dim}")
        at_d, rng = problem.with_room_for(bond_dim), problem.rng(state.stage, state.steps)
        gain = recent_gain(state.cycles, 1) if len(state.cycles) > 1 else 0.0
        guess, sweeps = held.mps, growing_sweeps(bond_dim, last, gain, problem.unit)
        if self.expanding or lossy and problem.settings.point_group:
            guess = expanded(held, residuals(at_d, held, sweeps, rng))
        if bond_dim > last.bond_dim:
            guess = unbiased(at_d, held.u, guess, rng)
        swept = at_d.sweep(held.u, guess, sweeps)
        with caller_threads(at_d.settings):
            return at_d.record(state, "growth", held.u, swept, gradient=np.array(np.nan))


@dataclass(frozen=True)
class BeforeGrowth:
    """`stage` at the D of the trials, or of a state that was taken over, and not at the largest."""

    stage: Stage
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return self.stage.finished(problem, state)

    def step(self, problem: Problem, state: RunState) -> RunState:
        return self.stage.step(problem.with_room_for(_working_bond_dim(problem, state)), state)


def _outlook(cycles: Sequence[Cycle], unit: float) -> tuple[float, float]:
    """The error that is left, and the power of D by which further rungs would lower it.

    A rung about halves the error, so its gain is what is left, until three rungs tell better.
    Orbital steps take some off.
    """
    rung = max((i for i, cycle in enumerate(cycles) if cycle.stage == "growth"), default=0)
    before, after, now = (min(x.energy for x in cycles[:n]) for n in (rung or 1, rung + 1, None))
    left, power, rungs = before - after, ERROR_POWER, last_ladder(cycles)[-3:]
    if len(rungs) == 3 and rungs[1].bond_dim < rungs[2].bond_dim:
        power = max(measured_power(rungs) or SHALLOWEST, SLOWEST)
        left = distance_left(rungs[1], rungs[2], power)
    left = max(left, truncation_error(cycles[rung], unit))
    return max(left - (after - now), left / 3), power


def _rung_time(bond_dim: float) -> float:
    return 1 + (bond_dim / BUSY_BOND_DIM) ** TIME_POWER


@dataclass(frozen=True)
class WhilePaying:
    """Steps of `stage` at the D reached, while each saves more time in later rungs than it takes.

    Times are modelled and not measured, so that one seed gives one result.
    """

    stage: Stage
    rungs_per_step: float  # its time, against a rung at the same D
    window: int  # steps over which the gain is measured
    hoped: float  # the least share of the error that a step is taken to remove until then
    moves_orbitals: ClassVar[bool] = False  # so that max_cycle ends this row, and not the run

    def finished(self, problem: Problem, state: RunState) -> bool:
        settings, at_d = problem.settings, problem.at(_working_bond_dim(problem, state))
        error, power = _outlook(state.cycles, problem.unit)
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
            share = max(share, self.hoped)
        needed = at_d.bond_dim * (error / settings.accuracy) ** (1 / power)
        # The error estimate needs two rungs in the new orbitals, whatever they gain.
        avoidable = _rung_time(needed) - _rung_time(RUNG_RATIO**2 * at_d.bond_dim)
        # About half of a gain lasts to a larger D, and all rungs take twice as long as the last.
        saved = share * TIME_POWER / power * avoidable
        return saved < self.rungs_per_step * _rung_time(at_d.bond_dim)

    def step(self, problem: Problem, state: RunState) -> RunState:
        return self.stage.step(problem.with_room_for(_working_bond_dim(problem, state)), state)
