"""The states that DMRG starts from, made so that it can miss no lower one."""

import numpy as np

from ..dmrg.schedules import LOOSEST, cycle_sweeps, trial_sweeps
from ..mps.algebra import superpose
from ..mps.determinant import determinant_state
from ..mps.guess import spread_state, state_near
from ..mps.state import MPS
from .problem import Problem
from .random_states import ADMIXTURE, BLUR, in_irrep, most_roots, with_further_roots

# Spare roots let a state that no guess leads to come down past the others. Up to this D, that is
# cheap enough to repeat at each new one.
SPARE_ROOTS, SPARE_BOND_DIM = 2, 128


def with_spare_roots(problem: Problem, u: np.ndarray, mps: MPS, rng: np.random.Generator) -> MPS:
    """With random roots up to `nroots`, and spare ones as far as there is room."""
    group, needed = problem.group(u), max(problem.settings.nroots, mps.nroots)
    room = most_roots(problem.sector, group, problem.bond_dim)
    count = max(needed, min(needed + max(SPARE_ROOTS, needed // 2), room))
    return with_further_roots(mps, group, count, rng)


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
    guess = in_irrep(guess, problem.group(u), bond_dim, rng)
    return guess if problem.settings.nroots == 1 else with_spare_roots(problem, u, guess, rng)


def unbiased(problem: Problem, u: np.ndarray, mps: MPS, rng: np.random.Generator) -> MPS:
    """With nothing to truncate, Davidson's method keeps the point-group symmetry of its guess."""
    sector, bond_dim = problem.sector, problem.bond_dim
    if problem.truncates and (mps.nroots == 1 or bond_dim > SPARE_BOND_DIM):
        return mps
    if mps.nroots == 1:
        return superpose(mps, spread_state(sector, bond_dim, rng), ADMIXTURE)
    sweeps = cycle_sweeps(bond_dim, LOOSEST) if problem.truncates else trial_sweeps(bond_dim, True)
    return problem.sweep(u, with_spare_roots(problem, u, mps, rng), sweeps).state
