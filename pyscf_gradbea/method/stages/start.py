"""Cycle 0: the starting orbitals and the first state, chosen by short, cheap DMRG runs.

Descent finds a local minimum, and DMRG sticks in the quantum numbers it starts from, so both
choices matter more than anything that follows.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...dmrg.schedules import MAX_ROUNDS, ROUNDING, Rounds, relaxing_sweeps, trial_sweeps
from ...errors import Unsupported
from ...hamiltonian.hamiltonian import scaled
from ...mps.determinant import determinant_loss
from ...mps.gradient import one_particle_density
from ...mps.schmidt import schmidt_form
from ...orbitals.bases import Bases
from ...orbitals.mean_field import MeanField, lowest_mean_field
from ...settings import STATES_PER_ROOT
from ..guesses import first_guess, unbiased
from ..problem import Problem
from ..records import RunState

STATES_PER_MULTIPLET = 3
STOPGAP_THRESHOLD = 1e-2
UNRESTRICTED_NOTE = (
    "The start lies above the broken-symmetry mean field, E = %.6f. With a rotation for each spin, "
    "D = 1 holds that state, so unrestricted=True would gain much at this D. It breaks the spin "
    "symmetry."
)


def _mean_field(state: RunState) -> MeanField:
    assert state.mean_field
    return state.mean_field


def _density(state: RunState, u: np.ndarray) -> np.ndarray:
    return u.transpose(0, 2, 1) @ _mean_field(state).density @ u


def _hopeless(problem: Problem, state: RunState, density: np.ndarray, bond_dim: int) -> bool:
    states = bond_dim * (STATES_PER_MULTIPLET if problem.sector.symmetry == "su2" else 1)
    to_beat = determinant_loss(_density(state, state.current.u), states)
    return (
        determinant_loss(density, states) > to_beat + state.history[-1].discarded_weight + ROUNDING
    )


def _bases(problem: Problem, state: RunState) -> Bases:
    rng, unrestricted = problem.rng(state.stage), problem.settings.unrestricted
    return Bases(problem.hamiltonian, unrestricted, rng, problem.engine.check_deadline)


def given_orbitals(problem: Problem, state: RunState) -> np.ndarray:
    return problem.settings.given_rotation(problem.sector.norb)


def open_shell_orbitals(problem: Problem, state: RunState) -> np.ndarray | None:
    return _bases(problem, state).open_shell(_mean_field(state))


def localized_orbitals(problem: Problem, state: RunState) -> np.ndarray:
    return _bases(problem, state).localized()


def split_localized_orbitals(problem: Problem, state: RunState) -> np.ndarray:
    return _bases(problem, state).split_localized(_mean_field(state))


def compact_order(problem: Problem, state: RunState) -> np.ndarray | None:
    return _bases(problem, state).compacted(state.current.u)


def natural_orbitals(problem: Problem, state: RunState) -> np.ndarray:
    density = one_particle_density(schmidt_form(state.current.mps))
    return _bases(problem, state).natural(state.current.u, density)


def paired_orbitals(problem: Problem, state: RunState) -> np.ndarray | None:
    """Only for a start above the mean field. They hold that at any D, but gain least from a larger
    D and from the descent, so as an ordinary trial they would win where they end higher."""
    if state.mean_field is None or state.current.energies[0] <= state.mean_field.energy:
        return None
    paired = _bases(problem, state).paired(state.mean_field)
    if paired is not None:
        problem.log.note(UNRESTRICTED_NOTE, state.mean_field.energy)
    return paired


def _stopgap(problem: Problem, state: RunState, u: np.ndarray) -> RunState:
    """The quickest roots that there are. With its spare ones, the first trial takes long."""
    at_d = problem.at(STATES_PER_ROOT * problem.settings.nroots)
    guess = first_guess(at_d, u, _density(state, u), problem.rng("stopgap"))
    swept = at_d.sweep(u, guess, relaxing_sweeps(at_d.bond_dim, STOPGAP_THRESHOLD))
    return at_d.record(state, "trial", u, swept)


@dataclass(frozen=True)
class MeanFieldGuess:
    """A broken-symmetry Hartree-Fock solution, from which every trial takes its first state."""

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.mean_field is not None

    def step(self, problem: Problem, state: RunState) -> RunState:
        reduced = scaled(problem.hamiltonian, 1 / problem.unit)
        found = lowest_mean_field(reduced, problem.rng(state.stage))
        return state._replace(mean_field=found._replace(energy=found.energy * problem.unit))


@dataclass(frozen=True)
class Trial:
    """Two sweeps at a small D, in `orbitals` if there are any. The lowest state is kept.

    With `screen` they are spared where even the mean field would lose more than the best does.
    With `rough` they go without the small integrals.
    """

    orbitals: Callable[[Problem, RunState], np.ndarray | None]
    screen: bool = True
    rough: bool = True
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.steps > 0

    def step(self, problem: Problem, state: RunState) -> RunState:
        if state.progress and problem.keeps_order or (u := self.orbitals(problem, state)) is None:
            return state
        at_d = problem.at(bond_dim := problem.settings.trial_bond_dim)
        density = _density(state, u)
        if self.screen and state.progress and _hopeless(problem, state, density, bond_dim):
            problem.log.info(
                "no trial of %s: D = %d cannot hold the mean field", state.stage, bond_dim
            )
            return state
        at_d.home = u
        if problem.settings.max_time and problem.settings.nroots > 1 and not state.progress:
            with suppress(Unsupported):  # states of another angular momentum need more room
                problem.stopgap = _stopgap(at_d, state, u)
                problem.enforce_deadline()
        guess = first_guess(at_d, u, density, problem.rng(state.stage, 1))
        thorough = guess.nroots > 1 or problem.settings.point_group  # the mean field is far off
        swept = at_d.sweep(u, guess, trial_sweeps(bond_dim, thorough), self.rough)
        problem.log.info("trial at D = %d: E = %.8f from %s", bond_dim, swept.energy, state.stage)
        if state.progress and state.current.energy <= swept.energy:
            return state
        return at_d.record(state, "trial", u, swept)._replace(first_dmrg_due=True)


@dataclass(frozen=True)
class FirstDMRG:
    """Converges the best state at the full D. Each round of sweeps is a step."""

    precision: float = 0.5  # see `Rounds`
    widen: bool = True
    max_rounds: int = MAX_ROUNDS
    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return not state.first_dmrg_due

    def step(self, problem: Problem, state: RunState) -> RunState:
        held, problem.home = state.best, state.best.u
        rounds = state.memory or Rounds(
            unbiased(problem, held.u, held.mps, problem.rng(state.stage))
        )
        found = problem.sweep(held.u, rounds.latest, rounds.sweeps(problem.bond_dim, self.widen))
        rounds = rounds.after(found, problem.unit, self.precision)
        assert rounds.lowest
        if rounds.lowest is found:
            if held.energy < found.energy and held.mps.bond_dim <= problem.bond_dim:
                found = held.replacing(found)
            state = problem.record(state, "trial", held.u, found)
        due = not rounds.converged and rounds.done < self.max_rounds
        return state._replace(memory=rounds, first_dmrg_due=due)


@dataclass(frozen=True)
class AcceptStart:
    """Makes the last trial's record the first of a count of cycles."""

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.started

    def step(self, problem: Problem, state: RunState) -> RunState:
        assert state.progress
        *earlier, last = state.history
        history = *earlier, replace(last, stage="start", seconds=problem.seconds)
        return state._replace(progress=state.progress._replace(history=history), mean_field=None)
