"""Random states of the wanted irrep, for further roots and as seeds."""

import zlib

import numpy as np

from ..hamiltonian.point_group import PointGroup
from ..mps.algebra import superpose
from ..mps.gradient import one_particle_density
from ..mps.guess import spread_state, state_near
from ..mps.irreps import count_states, with_irreps, without_irreps
from ..mps.roots import join_roots
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS, Sector

STATES_PER_ROOT = 2  # the least D. With less, DMRG can lose a root altogether
BLUR = 0.1  # the chance that a random state has a spin orbital unlike the mean field
ADMIXTURE = 0.2  # of that state, so that DMRG keeps to no symmetry of its guess
RANDOM_BOND_DIM = 8  # of a further root
OCCUPATION_BOND_DIM = 32  # enough for occupations


def seeded(seed: int, purpose: str, step: int = 0) -> np.random.Generator:
    """Return a generator for one step, so that no step depends on what earlier ones have drawn."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), step])


def dimension(sector: Sector, group: PointGroup | None) -> int:
    group = group or PointGroup((0,) * sector.norb, 0, "")
    return count_states(sector, group.orbsym, group.wfnsym)


def occupations_of(mps: MPS) -> np.ndarray:
    """Return the occupation of each spin orbital, roughly; shape (2, n)."""
    form = schmidt_form(mps, OCCUPATION_BOND_DIM)
    filled = np.einsum("sii->si", one_particle_density(form))[[0, -1]]
    return filled / 2 if mps.symmetry == "su2" else filled


def in_irrep(mps: MPS, group: PointGroup | None, bond_dim: int, rng: np.random.Generator) -> MPS:
    """Project a state on the irrep.

    A state with every configuration in it is added, so that there is a part to project on.
    """
    if group is None:
        return mps
    mps = superpose(mps, spread_state(mps.sector, 1, rng), ADMIXTURE**2)
    return without_irreps(with_irreps(mps, group.orbsym, group.wfnsym, bond_dim))


def random_state(
    sector: Sector,
    group: PointGroup | None,
    occupations: np.ndarray,
    bond_dim: int,
    rng: np.random.Generator,
    around: MPS | None = None,
) -> MPS:
    """Return a random state near these occupations, with some weight on every quantum number, or
    on those that H reaches from `around`."""
    near = state_near(sector, occupations, BLUR, bond_dim, rng)
    anywhere = superpose(near, spread_state(sector, 1, rng, around), ADMIXTURE)
    return schmidt_form(
        in_irrep(anywhere, group, 2 * max(bond_dim, OCCUPATION_BOND_DIM), rng)
    ).state


def most_roots(sector: Sector, group: PointGroup | None, bond_dim: int) -> int:
    return min(dimension(sector, group), bond_dim // STATES_PER_ROOT)


def with_further_roots(
    mps: MPS, group: PointGroup | None, count: int, rng: np.random.Generator
) -> MPS:
    """Add random roots near its occupations, up to `count`."""
    occupations, more = occupations_of(mps), range(count - mps.nroots)
    states = [random_state(mps.sector, group, occupations, RANDOM_BOND_DIM, rng) for _ in more]
    width = mps.bond_dim + count * RANDOM_BOND_DIM
    return join_roots([schmidt_form(mps).state, *states], np.ones(count) / count, width)


def random_roots(
    sector: Sector, group: PointGroup | None, count: int, rng: np.random.Generator
) -> MPS:
    """Return a joint state of the irrep that rests on no mean field."""
    first = in_irrep(spread_state(sector, 1, rng), group, OCCUPATION_BOND_DIM, rng)
    return with_further_roots(first, group, count, rng)
