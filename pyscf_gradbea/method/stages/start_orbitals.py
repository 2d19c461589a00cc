"""The orbitals that the start gives a trial. Each function returns None where it has none."""

from dataclasses import replace

import numpy as np

from ...dmrg.runner import Runner
from ...hamiltonian.hamiltonian import in_group
from ...mps.gradient import one_particle_density
from ...mps.schmidt import schmidt_form
from ...orbitals.bases import Bases
from ...orbitals.mean_field import MeanField
from ..problem import Problem
from ..records import RunState

UNRESTRICTED_NOTE = (
    "The start lies above the broken-symmetry mean field, E = %.6f. With a rotation for each spin, "
    "D = 1 holds that state, so unrestricted=True would gain much at this D. It breaks the spin "
    "symmetry."
)


def mean_field_of(state: RunState) -> MeanField:
    assert state.mean_field
    return state.mean_field


def bases_for(problem: Problem, runner: Runner, state: RunState) -> Bases:
    rng, unrestricted = problem.rng(state.stage), problem.settings.unrestricted
    return Bases(problem.hamiltonian, unrestricted, rng, runner.engine.check_deadline)


def given_orbitals(problem: Problem, runner: Runner, state: RunState) -> np.ndarray:
    return problem.settings.given_rotation(problem.sector.norb)


def open_shell_orbitals(problem: Problem, runner: Runner, state: RunState) -> np.ndarray | None:
    return bases_for(problem, runner, state).open_shell(mean_field_of(state))


def _compacted(problem: Problem, runner: Runner, state: RunState, u: np.ndarray) -> np.ndarray:
    """Return u in the compact order at once, which mostly wins and here costs no trial."""
    compacted = bases_for(problem, runner, state).compacted(u)
    return u if compacted is None else compacted


def compact_open_shell_orbitals(
    problem: Problem, runner: Runner, state: RunState
) -> np.ndarray | None:
    u = open_shell_orbitals(problem, runner, state)
    return None if u is None else _compacted(problem, runner, state, u)


def localized_orbitals(problem: Problem, runner: Runner, state: RunState) -> np.ndarray:
    return bases_for(problem, runner, state).localized()


def split_localized_orbitals(problem: Problem, runner: Runner, state: RunState) -> np.ndarray:
    return bases_for(problem, runner, state).split_localized(mean_field_of(state))


def compact_order(problem: Problem, runner: Runner, state: RunState) -> np.ndarray | None:
    return bases_for(problem, runner, state).compacted(state.current.u)


def natural_orbitals(problem: Problem, runner: Runner, state: RunState) -> np.ndarray:
    density = one_particle_density(schmidt_form(state.current.mps))
    return bases_for(problem, runner, state).natural(state.current.u, density)


def symmetric_orbitals(problem: Problem, runner: Runner, state: RunState) -> np.ndarray | None:
    """Return natural orbitals that keep to a point group, whether it is in force or only found."""
    given, symmetric = np.eye(problem.sector.norb)[None], problem
    if group := problem.free_group(given):
        symmetric = replace(problem, hamiltonian=in_group(problem.hamiltonian, group))
    elif not problem.group(given):
        return None
    return _compacted(problem, runner, state, natural_orbitals(symmetric, runner, state))


def paired_orbitals(problem: Problem, runner: Runner, state: RunState) -> np.ndarray | None:
    """Return paired orbitals, but only for a start above the mean field.

    They hold that at any D, but gain least from a larger D and from the descent, so as an ordinary
    trial they would win where they end higher.
    """
    if state.mean_field is None or state.current.energies[0] <= state.mean_field.energy:
        return None
    paired = bases_for(problem, runner, state).paired(state.mean_field)
    if paired is not None:
        runner.log.note(UNRESTRICTED_NOTE, state.mean_field.energy)
    return paired
