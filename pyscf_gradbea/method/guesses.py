"""The states that DMRG starts from, made so that it can miss no lower one."""

import numpy as np

from ..dmrg.schedules import LOOSEST, cycle_sweeps, trial_sweeps
from ..hamiltonian.hamiltonian import group_of
from ..mps.algebra import superpose
from ..mps.determinant import determinant_state
from ..mps.gradient import one_particle_density
from ..mps.guess import spread_state, state_near
from ..mps.irreps import with_irreps, without_irreps
from ..mps.roots import join_roots
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from ..settings import STATES_PER_ROOT, dimension
from .problem import Problem

BLUR = 0.1  # the chance that a random state has a spin orbital unlike the mean field
ADMIXTURE = 0.2  # of that state, so that DMRG keeps to no symmetry of its guess
RANDOM_BOND_DIM = 8  # of a further root
# Spare roots let a state that no guess leads to come down past the others. Up to this D, that is
# cheap enough to repeat at each new one.
SPARE_ROOTS, SPARE_BOND_DIM = 2, 128


def _in_irrep(problem: Problem, u: np.ndarray, mps: MPS, rng: np.random.Generator) -> MPS:
    """A state with every configuration in it is added, so that there is a part to project on."""
    if (group := group_of(problem.hamiltonian)) is None:
        return mps
    mps = superpose(mps, spread_state(problem.sector, 1, rng), ADMIXTURE**2)
    orbsym = tuple(problem.irreps(u).tolist())
    return without_irreps(with_irreps(mps, orbsym, group.wfnsym, problem.bond_dim))


def _with_further_roots(
    problem: Problem, u: np.ndarray, mps: MPS, occupations: np.ndarray, rng: np.random.Generator
) -> MPS:
    """Random ones, up to `nroots` and the spare ones."""
    sector, nroots = problem.sector, problem.settings.nroots
    room = dimension(sector, group_of(problem.hamiltonian)), problem.bond_dim // STATES_PER_ROOT
    count, states = min(nroots + max(SPARE_ROOTS, nroots // 2), *room), [mps]
    for _ in range(count - mps.nroots):
        near = state_near(sector, occupations, BLUR, RANDOM_BOND_DIM, rng)
        anywhere = superpose(near, spread_state(sector, 1, rng), ADMIXTURE)
        states.append(schmidt_form(_in_irrep(problem, u, anywhere, rng)).state)
    return join_roots(states, np.ones(count) / count, mps.bond_dim + count * RANDOM_BOND_DIM)


def first_guess(
    problem: Problem, u: np.ndarray, density: np.ndarray, rng: np.random.Generator
) -> MPS:
    """From a mean field's `density` in the orbitals u."""
    sector, bond_dim = problem.sector, problem.bond_dim
    occupations = np.diagonal(density, axis1=1, axis2=2)
    guess = state_near(sector, occupations, BLUR, bond_dim, rng)
    determinant = determinant_state(sector, density, bond_dim, problem.engine.check_deadline)
    if determinant is not None:
        guess = superpose(determinant, guess, ADMIXTURE)
    guess = _in_irrep(problem, u, guess, rng)
    if problem.settings.nroots == 1:
        return guess
    return _with_further_roots(problem, u, guess, occupations, rng)


def unbiased(problem: Problem, u: np.ndarray, mps: MPS, rng: np.random.Generator) -> MPS:
    """With nothing to truncate, Davidson's method keeps the point-group symmetry of its guess."""
    sector, bond_dim = problem.sector, problem.bond_dim
    if problem.truncates and (mps.nroots == 1 or bond_dim > SPARE_BOND_DIM):
        return mps
    if mps.nroots == 1:
        return superpose(mps, spread_state(sector, bond_dim, rng), ADMIXTURE)
    form = schmidt_form(mps)
    filled = np.einsum("sii->si", one_particle_density(form))[[0, -1]]
    occupations = filled / 2 if sector.symmetry == "su2" else filled
    sweeps = cycle_sweeps(bond_dim, LOOSEST) if problem.truncates else trial_sweeps(bond_dim, True)
    return problem.sweep(
        u, _with_further_roots(problem, u, form.state, occupations, rng), sweeps
    ).state
