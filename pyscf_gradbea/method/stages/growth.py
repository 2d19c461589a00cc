"""Towards an accuracy: D grows step by step."""

import math
from dataclasses import dataclass
from typing import ClassVar

from ...backend.messages import NO_CUTOFF
from ...dmrg.ensemble import Ensemble
from ...dmrg.extrapolation import growth_power, ratio_for_step
from ...dmrg.runner import Runner
from ...dmrg.schedules import (
    MAX_ROUNDS,
    growing_sweeps,
    lean_sweep,
    next_bond_dim,
)
from ...dmrg.shortcuts import Shortcuts
from ...errors import OutOfReach
from ...mps.state import exact_bond_dim, truncates
from ..estimates import estimate, estimated_error, last_growth
from ..expansion import expanded, residuals
from ..guesses import unbiased
from ..problem import Problem
from ..recorder import NO_GRADIENT, with_cycle
from ..records import RunState
from ..tolerances import recent_gain

AIM = 0.85  # the share of the accuracy at which the last step aims
SETTLING = 0.16  # the share of the error that a one-site sweep takes off after a step
SHORTEST_STEP, LONGEST_STEP = 1.2, 1.7  # in D. A shorter one tells nothing; a longer one lags
SHORTENING = 0.93  # of a D for which there is no room
GROUP_BOND_DIM = 100  # below it, block2's further blocks cost more than they save


def accurate(problem: Problem, state: RunState) -> bool:
    return estimated_error(state) <= problem.accuracy


def growth_shortcuts(problem: Problem, ensemble: Ensemble, bond_dim: int) -> Shortcuts:
    """Return the shortcuts for sweeps at this D, in orbitals that do not move.

    Where D truncates nothing they have no point group, so that the state can change its irrep.
    """
    pays = problem.truncates(bond_dim) and bond_dim >= GROUP_BOND_DIM
    group = problem.free_group(ensemble.u, ensemble.mps) if pays else None
    return problem.shortcuts._replace(group=group)


def _next_bond_dim(problem: Problem, state: RunState) -> int:
    """Return the next D. If a step can reach the accuracy, it is only as long as that needs."""
    reached, excess = state.history[-1].bond_dim, estimated_error(state) / problem.accuracy
    if 1 < excess < math.inf and (power := growth_power(last_growth(state.cycles))):
        ratio = max(ratio_for_step(math.log(excess / AIM) / power), SHORTEST_STEP)
        if ratio <= LONGEST_STEP and ratio * reached < problem.goal.most:
            return math.ceil(ratio * reached)
    return next_bond_dim(reached, problem.goal.most)


def _within_memory(
    problem: Problem, runner: Runner, state: RunState, bond_dim: int
) -> tuple[int, Shortcuts]:
    """Return this D, or else the largest that memory allows, and the shortcuts for it."""
    while True:
        shortcuts = growth_shortcuts(problem, state.best, bond_dim)
        try:
            runner.reserve_memory(bond_dim, shortcuts)
            return bond_dim, shortcuts
        except OutOfReach:
            bond_dim = int(SHORTENING * bond_dim)
            if bond_dim < SHORTEST_STEP * state.history[-1].bond_dim:
                raise


def _narrowly_missed(problem: Problem, state: RunState) -> bool:
    """Return whether a one-site sweep should reach the accuracy, in half the time of a step."""
    fit, best = estimate(state), state.best
    if not fit or len(best.roots) + len(best.other_roots) > 1 or not state.history[-1].two_site:
        return False
    miss = estimated_error(state) - problem.accuracy
    return 0 < miss < SETTLING * (best.energy - fit.energy)


def _settled(problem: Problem, runner: Runner, state: RunState) -> RunState:
    ensemble, last = state.best, state.history[-1]
    shortcuts = growth_shortcuts(problem, ensemble, last.bond_dim)
    runner.reserve_memory(last.bond_dim, shortcuts)
    sweeps = growing_sweeps(last.bond_dim, last, recent_gain(state.cycles, 1) / 2, problem.unit)
    # Without a cutoff it would fill every bond with states of no weight.
    settling = sweeps[1]._replace(cutoff=last.discarded_weight / last.bond_dim / 10 or NO_CUTOFF)
    swept = runner.sweep(ensemble.u, ensemble.mps, [settling], shortcuts)
    return with_cycle(problem, state, "growth", ensemble.u, swept, last.bond_dim, NO_GRADIENT)


@dataclass(frozen=True)
class Growth:
    """Steps in D of one two-site sweep each, up to `until` or to the accuracy.

    With `expanding` each begins with room for the residual. So does each in orbitals that keep to a
    point group, where sweeps stick far more often.
    """

    until: float = math.inf
    expanding: bool = False
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        reached = state.history[-1].bond_dim >= min(self.until, problem.goal.most)
        return accurate(problem, state) or reached and self.until < math.inf

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        if _narrowly_missed(problem, state):
            return _settled(problem, runner, state)
        ensemble, last, sector = state.best, state.history[-1], problem.sector
        bond_dim = _next_bond_dim(problem, state)
        count = len(ensemble.roots) + len(ensemble.other_roots)
        if not (lossy := truncates(sector, bond_dim, count)):
            bond_dim = max(exact_bond_dim(sector, count), last.bond_dim)
            if sum(cycle.bond_dim == bond_dim for cycle in state.cycles) > MAX_ROUNDS:
                raise OutOfReach(
                    f"D = {bond_dim} truncates nothing, but the energy does not settle"
                )
        elif bond_dim == last.bond_dim:
            raise OutOfReach(f"bond_dim allows no D above {bond_dim}")
        fitting, shortcuts = _within_memory(problem, runner, state, bond_dim)
        bond_dim, lossy = fitting, lossy or fitting < bond_dim
        rng = problem.rng(state.stage, state.steps)
        gain = recent_gain(state.cycles, 1) if len(state.cycles) > 1 else 0.0
        guess, sweeps = ensemble.mps, growing_sweeps(bond_dim, last, gain, problem.unit)
        symmetric = problem.group(ensemble.u) or problem.free_group(ensemble.u)
        if self.expanding or lossy and symmetric:
            guess = expanded(ensemble, residuals(problem, runner, ensemble, sweeps, rng, shortcuts))
        elif lossy and last.stage == "growth":
            sweeps[0] = lean_sweep(sweeps[0], last.bond_dim, last.discarded_weight)
        if not (self.expanding or symmetric):
            shortcuts = shortcuts._replace(next_bond_dim=next_bond_dim(bond_dim, problem.goal.most))
        if bond_dim > last.bond_dim:
            guess = unbiased(problem, runner, ensemble.u, guess, bond_dim, rng)
        # Several roots must come back to the first site, and an exact state must settle.
        swept = runner.sweep(
            ensemble.u, guess, sweeps[: 1 if lossy and count == 1 else 2], shortcuts
        )
        return with_cycle(problem, state, "growth", ensemble.u, swept, bond_dim, NO_GRADIENT)
