"""The states that DMRG starts from, made so that it can miss no lower one."""

import numpy as np

from ..dmrg.random_states import ADMIXTURE, BLUR, in_irrep, most_roots, with_further_roots
from ..dmrg.runner import Runner
from ..dmrg.schedules import LOOSEST, cycle_sweeps, trial_sweeps
from ..hamiltonian.hamiltonian import interaction_of, scaled
from ..hamiltonian.interaction import DenseInteraction
from ..mps.algebra import superpose
from ..mps.determinant import determinant_state
from ..mps.guess import spread_state, state_near
from ..mps.roots import join_roots, split_roots
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from ..orbitals.bases import Bases
from ..orbitals.mean_field import MeanField, lowest_mean_field, mean_fields_from
from ..orbitals.spin_patterns import guess_occupations, other_patterns
from .excitations import frontier_excitations
from .problem import Problem

# Spare roots let a state that no guess leads to come down past the others. Two could both stick in
# a degenerate level. Up to this D, they are cheap enough to repeat at each new one.
SPARE_ROOTS, SPARE_BOND_DIM = 3, 128


def own_mean_field(problem: Problem, rng: np.random.Generator) -> MeanField:
    """Return the broken-symmetry mean field of the user's `guess`, or else the lowest one."""
    reduced = scaled(problem.hamiltonian, 1 / problem.unit)
    if guess := problem.settings.guess:
        filled = guess_occupations(guess, problem.hamiltonian)
        (field,) = mean_fields_from(reduced, [filled[:, :, None] * np.eye(len(guess))])
    else:
        field = lowest_mean_field(reduced, rng)
    return field._replace(energy=field.energy * problem.unit)


def other_mean_fields(
    problem: Problem, runner: Runner, own: MeanField, rng: np.random.Generator
) -> list[MeanField]:
    """Return the other couplings of a molecule's open-shell centres, from the lowest up."""
    settings, hamiltonian, check = (
        problem.settings,
        problem.hamiltonian,
        runner.engine.check_deadline,
    )
    molecule = isinstance(interaction_of(hamiltonian), DenseInteraction) and hamiltonian.spin_free
    if settings.guess or settings.point_group or not molecule:
        return []
    reduced, bases = scaled(hamiltonian, 1 / problem.unit), Bases(hamiltonian, False, rng, check)
    patterns = other_patterns(reduced, own.density, lambda: bases.localized()[0])
    fields = mean_fields_from(reduced, patterns, check)
    return [x._replace(energy=x.energy * problem.unit) for x in fields]


def with_spare_roots(
    problem: Problem,
    runner: Runner,
    u: np.ndarray,
    mps: MPS,
    bond_dim: int,
    rng: np.random.Generator,
    given: int = 0,
) -> MPS:
    """Add random roots up to `nroots`, and spare ones as far as there is room.

    With several roots, the spare ones are single excitations, but for a random one. Sweeps from a
    random state can miss an excitation whose two ends lie far apart, such as half of a Π level.
    The last `given` roots of `mps` are spare ones already.
    """
    group, needed = problem.group(u), max(problem.settings.nroots, mps.nroots - given)
    # A given one shares few bond states with a single root, and a further one would crowd it out.
    spare = max(SPARE_ROOTS - given * (needed == 1), needed // 2 + 1)
    room = most_roots(problem.sector, group, bond_dim)
    count = max(needed + given, min(needed + spare, room))
    if problem.settings.nroots > 1 and count > needed + 1:
        singles = frontier_excitations(
            runner.rotated(u), split_roots(mps)[0], count - needed - 1, rng
        )
        states = [
            schmidt_form(mps).state,
            *(in_irrep(x, group, bond_dim, rng) for x in singles),
        ]
        mps = join_roots(states, np.ones(sum(x.nroots for x in states)))
    return with_further_roots(mps, group, count, rng)


def first_guess(
    problem: Problem,
    runner: Runner,
    u: np.ndarray,
    density: np.ndarray,
    bond_dim: int,
    rng: np.random.Generator,
) -> MPS:
    """Return a first state from a mean field's `density` in the orbitals u."""
    sector = problem.sector
    occupations = np.diagonal(density, axis1=1, axis2=2)
    guess = state_near(sector, occupations, BLUR, bond_dim, rng)
    determinant = determinant_state(sector, density, bond_dim, runner.engine.check_deadline)
    if determinant is not None:
        guess = superpose(determinant, guess, ADMIXTURE)
    guess = in_irrep(guess, problem.group(u), bond_dim, rng)
    return (
        guess
        if problem.settings.nroots == 1
        else with_spare_roots(problem, runner, u, guess, bond_dim, rng)
    )


def unbiased(
    problem: Problem,
    runner: Runner,
    u: np.ndarray,
    mps: MPS,
    bond_dim: int,
    rng: np.random.Generator,
) -> MPS:
    """Mix other states into a guess.

    With nothing to truncate, Davidson's method keeps the point-group symmetry of its guess.
    """
    truncates = problem.truncates(bond_dim)
    if truncates and (mps.nroots == 1 or bond_dim > SPARE_BOND_DIM):
        return mps
    if mps.nroots == 1:
        return superpose(mps, spread_state(problem.sector, bond_dim, rng), ADMIXTURE)
    sweeps = cycle_sweeps(bond_dim, LOOSEST) if truncates else trial_sweeps(bond_dim, True)
    return runner.sweep(u, with_spare_roots(problem, runner, u, mps, bond_dim, rng), sweeps).state
