"""Towards an accuracy: D grows step by step."""

from dataclasses import dataclass
from typing import ClassVar

from ...dmrg.ensemble import Ensemble
from ...dmrg.error import bound
from ...dmrg.growth import SHORTEST_STEP, Step, next_bond_dim, next_step
from ...dmrg.runner import Runner
from ...dmrg.schedules import MAX_ROUNDS, growing_sweeps, lean_sweep
from ...dmrg.shortcuts import Shortcuts
from ...errors import OutOfMemory, OutOfReach
from ...mps.state import exact_bond_dim, truncates
from ..estimates import swept_with_errors
from ..expansion import expanded, residuals
from ..guesses import unbiased
from ..problem import Problem
from ..recorder import NO_GRADIENT, with_cycle
from ..records import RunState

SHORTENING = 0.93  # of a D for which there is no room
GROUP_BOND_DIM = 100  # below it, block2's further blocks cost more than they save
EXPANDS_IN_GROUP = True  # benchmarks/time_to_accuracy.py shows what this earns


def accurate(problem: Problem, state: RunState) -> bool:
    """Return whether the error is within the accuracy, by a measurement on the way here."""
    return state.pace.measured_at > 0 and bound(state.best.errors) <= problem.accuracy


def growth_shortcuts(problem: Problem, ensemble: Ensemble, bond_dim: int) -> Shortcuts:
    """Return the shortcuts for sweeps at this D, in orbitals that do not move.

    Where D truncates nothing they have no point group, so that the state can change its irrep.
    """
    pays = problem.truncates(bond_dim) and bond_dim >= GROUP_BOND_DIM
    group = problem.free_group(ensemble.u, ensemble.mps) if pays else None
    return problem.shortcuts._replace(group=group)


def _shortened(state: RunState, step: Step) -> Step | None:
    """Return a step that needs less memory than this one, and is measured."""
    reached = state.history[-1].bond_dim
    if (shorter := int(SHORTENING * step.bond_dim)) >= SHORTEST_STEP * reached:
        return Step(shorter, True)
    return Step(reached, True) if step.bond_dim > reached != state.pace.measured_at else None


def _possible(problem: Problem, state: RunState, step: Step) -> Step:
    """Return the step within what the space and `bond_dim` allow, or raise OutOfReach."""
    reached, count = state.history[-1].bond_dim, state.best.mps.nroots
    if not truncates(problem.sector, step.bond_dim, count):
        if state.pace.repeats >= MAX_ROUNDS:
            raise OutOfReach(f"D = {reached} truncates nothing, but the energy does not settle")
        return Step(max(exact_bond_dim(problem.sector, count), reached), True)
    if step.bond_dim == reached == state.pace.measured_at:
        raise OutOfReach(f"bond_dim allows no D above {reached}")
    return step


@dataclass(frozen=True)
class Growth:
    """Steps in D of one two-site sweep each, up to the accuracy, or `until_measured`.

    A step that is measured has one-site sweeps too, or at the same D those alone. With `expanding`
    each begins with room for the residual. So does each in orbitals that keep to a point group,
    where sweeps stick far more often.
    """

    until_measured: bool = False
    expanding: bool = False
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        measured = state.steps > 0 and state.pace.measured_at == state.history[-1].bond_dim
        return accurate(problem, state) or self.until_measured and measured

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        best, sizes = state.best, (state.history[-1].bond_dim, problem.goal.most)
        step = next_step(state.pace, best.energy, best.errors, *sizes, problem.accuracy)
        return self.take(problem, runner, state, step)

    def take(self, problem: Problem, runner: Runner, state: RunState, step: Step) -> RunState:
        """Return the state after this step, or after as much of it as there is room for."""
        step = _possible(problem, state, step)
        while True:
            try:
                return self._swept(problem, runner, state, *step)
            except OutOfMemory:
                if (shorter := _shortened(state, step)) is None:
                    raise
                step = shorter

    def _swept(
        self, problem: Problem, runner: Runner, state: RunState, bond_dim: int, measure: bool
    ) -> RunState:
        ensemble, last, pace = state.best, state.history[-1], state.pace
        guess, grows = ensemble.mps, bond_dim > last.bond_dim
        lossy = truncates(problem.sector, bond_dim, guess.nroots)
        shortcuts = growth_shortcuts(problem, ensemble, bond_dim)
        sweeps = growing_sweeps(bond_dim, last, pace.gain, problem.unit)
        rng = problem.rng(state.stage, state.steps)
        symmetric = EXPANDS_IN_GROUP and (
            problem.group(ensemble.u) or problem.free_group(ensemble.u)
        )
        sweeps[1] = sweeps[1]._replace(own_dims=lossy)
        if lossy and not grows:
            sweeps = sweeps[1:]
        elif self.expanding or lossy and symmetric:
            runner.reserve(ensemble.u, guess, sweeps, shortcuts)  # before any work is spent
            guess = expanded(ensemble, residuals(problem, runner, ensemble, sweeps, rng, shortcuts))
        elif lossy and pace.gain:
            sweeps[0] = lean_sweep(sweeps[0], last.bond_dim, last.discarded_weight)
        if grows:
            guess = unbiased(problem, runner, ensemble.u, guess, bond_dim, rng)
        if measure:
            swept, errors = swept_with_errors(
                problem, runner, ensemble, guess, sweeps, shortcuts, state.fitted_at
            )
        else:
            if not (self.expanding or symmetric):
                following = next_bond_dim(bond_dim, problem.goal.most)
                shortcuts = shortcuts._replace(next_bond_dim=following)
            # Several roots must come back to the first site.
            sweeps = sweeps[: 1 if guess.nroots == 1 else 2]
            swept = runner.sweep(ensemble.u, guess, sweeps, shortcuts)
        state = with_cycle(problem, state, "growth", ensemble.u, swept, bond_dim, NO_GRADIENT)
        gain, best = ensemble.energy - swept.energy, state.best
        if grows:
            settled, ratio = sum(swept.gains), bond_dim / last.bond_dim
            pace = pace.grown(best.energy, gain - settled, settled, ratio)
        elif lossy:
            pace = pace._replace(settled=pace.settled + gain)
        else:
            pace = pace._replace(gain=abs(gain), repeats=pace.repeats + 1)
        if not measure:
            return state.with_pace(pace)
        best = best._replace(errors=errors)
        return state.with_best(best).with_pace(pace.measured(best.energy, errors, bond_dim))
