"""Cycle 0: the starting orbitals and the first state, chosen by short, cheap DMRG runs.

Descent finds a local minimum, and DMRG sticks in the quantum numbers it starts from, so both
choices matter more than anything that follows.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...backend.messages import Swept
from ...dmrg.ensemble import Ensemble
from ...dmrg.random_states import STATES_PER_ROOT
from ...dmrg.runner import Runner
from ...dmrg.schedules import (
    GROWTH_RATIO,
    ROUNDING,
    TIGHTEST,
    Rounds,
    relaxing_sweeps,
    trial_sweeps,
)
from ...dmrg.shortcuts import ROUGH, USUAL
from ...dmrg.side_by_side import places, side_by_side
from ...errors import InputError, Unsupported
from ...mps.determinant import determinant_loss
from ...mps.observables.spin_flip import with_higher_spin
from ...mps.schmidt import schmidt_form
from ..costs import beats
from ..goal import Accuracy
from ..guesses import first_guess, other_mean_fields, own_mean_field, unbiased
from ..problem import Problem
from ..recorder import UNTIMED, with_cycle
from ..records import RunState
from .start_orbitals import bases_for, given_orbitals, mean_field_of

STATES_PER_MULTIPLET = 3
FALLBACK_THRESHOLD = 1e-2


def _density(state: RunState, u: np.ndarray) -> np.ndarray:
    return u.transpose(0, 2, 1) @ mean_field_of(state).density @ u


def _hopeless(problem: Problem, state: RunState, density: np.ndarray, bond_dim: int) -> bool:
    states = bond_dim * (STATES_PER_MULTIPLET if problem.sector.symmetry == "su2" else 1)
    to_beat = determinant_loss(_density(state, state.current.u), states)
    return (
        determinant_loss(density, states) > to_beat + state.history[-1].discarded_weight + ROUNDING
    )


@dataclass(frozen=True)
class MeanFieldGuess:
    """A broken-symmetry Hartree-Fock solution, from which every trial takes its first state."""

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.mean_field is not None

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        field = own_mean_field(problem, problem.rng(state.stage))
        return state._replace(mean_field=field, rivals=())


@dataclass(frozen=True)
class Fallback:
    """The quickest roots that there are, in case `max_time` ends their first trial."""

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.steps > 0 or problem.settings.nroots == 1 or not problem.settings.max_time

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        bond_dim, rng = STATES_PER_ROOT * problem.settings.nroots, problem.rng(state.stage)
        u = given_orbitals(problem, runner, state)
        with suppress(Unsupported):  # states of another angular momentum need more room
            guess = first_guess(problem, runner, u, _density(state, u), bond_dim, rng)
            swept = runner.sweep(u, guess, relaxing_sweeps(bond_dim, FALLBACK_THRESHOLD))
            fallback = with_cycle(problem, state, "trial", u, swept, bond_dim).progress
            return state._replace(fallback=fallback)
        return state


@dataclass(frozen=True)
class Trial:
    """Two sweeps at a small D, in `orbitals` if there are any. The lowest state is kept.

    With `skip_hopeless` there are none where even the mean field would lose more than the best.
    With `screen` they go without the small integrals.
    """

    orbitals: Callable[[Problem, Runner, RunState], np.ndarray | None]
    skip_hopeless: bool = True
    screen: bool = True
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.steps > 0

    def swept(self, problem: Problem, runner: Runner, state: RunState, u: np.ndarray) -> Swept:
        bond_dim, rng = problem.settings.trial_bond_dim, problem.rng(state.stage, 1)
        guess = first_guess(problem, runner, u, _density(state, u), bond_dim, rng)
        thorough = guess.nroots > 1 or problem.settings.point_group  # the mean field is far off
        return runner.sweep(
            u, guess, trial_sweeps(bond_dim, thorough), ROUGH if self.screen else USUAL
        )

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        if state.progress and problem.keeps_order:
            return state
        u, swept = runner.ahead.pop(state.stage, None) or (
            self.orbitals(problem, runner, state),
            None,
        )
        if u is None:
            return state
        bond_dim, density = problem.settings.trial_bond_dim, _density(state, u)
        if self.skip_hopeless and state.progress and _hopeless(problem, state, density, bond_dim):
            runner.log.info(
                "no trial of %s: D = %d cannot hold the mean field", state.stage, bond_dim
            )
            return state
        swept = swept or self.swept(problem, runner, state, u)
        runner.log.info("trial at D = %d: E = %.8f from %s", bond_dim, swept.energy, state.stage)
        if state.progress and not beats(
            problem, Ensemble.after(u, swept, runner.weights), state.current
        ):
            return state
        return with_cycle(problem, state, "trial", u, swept, bond_dim)._replace(first_dmrg_due=True)


@dataclass(frozen=True)
class TrialsAhead:
    """Runs the `trials` of later rows side by side, where there are cores for all of them.

    Each row then judges its own as usual, so the choice does not depend on the cores.
    """

    trials: dict[str, Trial]
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.steps > 0 or problem.keeps_order

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        def run(own: Runner, name: str) -> tuple[np.ndarray, Swept] | None:
            trial, entered = self.trials[name], state.entering(name)
            u = trial.orbitals(problem, own, entered)
            return None if u is None else (u, trial.swept(problem, own, entered, u))

        names, bond_dim = list(self.trials), problem.settings.trial_bond_dim
        runner.ahead.clear()
        if places(runner, bond_dim) >= len(names):
            results = side_by_side(runner, run, names, bond_dim)
            runner.ahead.update((name, x) for name, x in zip(names, results) if x)
        return state


@dataclass(frozen=True)
class SpinPatterns:
    """Finds the other couplings of the mean field's open-shell centres.

    With `trial` the lowest gets one. Those that do not lead afterwards are left for the check.
    """

    trial: bool = True
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.steps > 0

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        own = mean_field_of(state)
        others = other_mean_fields(problem, runner, own, problem.rng(state.stage))
        if others and self.trial:
            runner.log.info("the best other spin pattern has the mean field %.6f", others[0].energy)
            u = bases_for(problem, runner, state).open_shell(others[0])
            trial = Trial(lambda *_: state.current.u if u is None else u, skip_hopeless=False)
            tried = trial.step(problem, runner, state._replace(mean_field=others[0]))
            if tried.progress is not state.progress:
                state, others[0] = tried, own
        return state._replace(rivals=tuple(x.density for x in others))


@dataclass(frozen=True)
class FirstDMRG:
    """Converges the best state at the full D. Each round of sweeps is a step."""

    precision: float = 0.5  # see `Rounds`
    widen: bool = True
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return not state.first_dmrg_due

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        ensemble, bond_dim = state.best, problem.working_bond_dim(state)
        rounds = state.memory or Rounds(
            unbiased(problem, runner, ensemble.u, ensemble.mps, bond_dim, problem.rng(state.stage))
        )
        swept = runner.sweep(ensemble.u, rounds.latest, rounds.sweeps(bond_dim, self.widen))
        rounds = rounds.after(swept, problem.unit, self.precision)
        assert rounds.lowest
        if rounds.lowest is swept:
            if ensemble.energy < swept.energy and ensemble.mps.bond_dim <= bond_dim:
                swept = ensemble.replacing(swept)
            state = with_cycle(problem, state, "trial", ensemble.u, swept, bond_dim)
        due = not rounds.finished
        return state._replace(memory=rounds, first_dmrg_due=due)


@dataclass(frozen=True)
class FirstSweep:
    """In the place of `FirstDMRG` where D is about to grow: one sweep under the usual screening.

    A truncated state from a trial needs none, since the first step in D does as much.
    """

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return not state.first_dmrg_due

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        ensemble, bond_dim = state.best, problem.working_bond_dim(state)
        from_trial = not state.started and state.history[-1].two_site
        if from_trial and problem.truncates(bond_dim) and ensemble.mps.nroots == 1:
            return state._replace(first_dmrg_due=False)
        guess = unbiased(
            problem, runner, ensemble.u, ensemble.mps, bond_dim, problem.rng(state.stage)
        )
        sweeps = Rounds(guess).sweeps(bond_dim)
        sweeps = sweeps[:1] if problem.truncates(bond_dim) and guess.nroots == 1 else sweeps
        swept = runner.sweep(ensemble.u, guess, sweeps, problem.shortcuts)
        if ensemble.energy < swept.energy and ensemble.mps.bond_dim <= bond_dim:
            swept = ensemble.replacing(swept)
        return with_cycle(problem, state, "trial", ensemble.u, swept, bond_dim)._replace(
            first_dmrg_due=False
        )


@dataclass(frozen=True)
class AcceptStart:
    """Makes the last trial's record the first of a count of cycles."""

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.started

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        assert state.progress
        *earlier, last = state.history
        history = *earlier, replace(last, stage="start", seconds=UNTIMED)
        return state._replace(progress=state.progress._replace(history=history), mean_field=None)


@dataclass(frozen=True)
class Adopt:
    """Begins a history with a state of another Hamiltonian or a lower spin, at its energy here."""

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return bool(state.history)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        settings, u, mps = problem.settings, state.best.u, state.best.mps
        if settings.point_group and not problem.group(u):
            raise InputError("the orbitals to start from do not keep to these irreps")
        if isinstance(goal := problem.goal, Accuracy):
            # From two steps below, or D could only grow along a scan.
            smaller = max(round(mps.bond_dim / GROWTH_RATIO**2), settings.trial_bond_dim)
            mps = schmidt_form(mps, smaller).state
        mps = schmidt_form(mps, goal.most).state
        bond_dim = goal.bond_dim_after(mps.bond_dim)
        if mps.sector != problem.sector:
            while mps.sector.twos < problem.sector.twos:
                mps = with_higher_spin(mps, settings.trial_bond_dim)
            bond_dim = settings.trial_bond_dim
            swept = runner.sweep(u, mps, trial_sweeps(bond_dim))
        elif mps.nroots > 1 or settings.point_group:  # must be made orthogonal, or symmetric
            swept = runner.sweep(u, mps, relaxing_sweeps(bond_dim, TIGHTEST))
        else:
            swept = Swept(mps, runner.expectation(u, mps), None, None)
        return with_cycle(problem, RunState(), "trial", u, swept, bond_dim)
