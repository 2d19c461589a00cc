"""How much memory each kind of work on a state takes, for both engines."""

from typing import NamedTuple

import numpy as np

from ..mps.blocks import Bond
from ..mps.state import LOCAL_STATES, MPS, Sector, bond_dims, exact_bond_dim, truncates
from ..system.memory import MB

# The constants follow benchmarks/memory.py.
FILLED = {"su2": 0.12, "sz": 0.12, "spinless": 0.3}  # the share of an operator that its blocks fill
PAIR_LABELS = {"su2": ((0, 0), (0, 2), (2, 0), (2, 2)), "sz": ((0, 0),), "spinless": ((0, 0),)}
CHANNELS = {"su2": 1.0, "sz": 2.0, "spinless": 0.9}  # of the conventional MPO, against `su2`
MPO_BYTES = {"su2": 420, "sz": 1400, "spinless": 300}  # times N⁴, with every integral
EMPTY_MPO = 0.08  # the share of that which an MPO takes however few integrals it has
TEMPLATE = 0.3  # and the share that its template adds
RESIDENT_SHARE = 0.27  # and the share that stays in memory when it is in files
IDLE_MEGABYTES = 450  # of the caller and a worker
THREAD_BYTES = 6e6  # of the heap and the stack of each
WORKING_COPIES = 16  # of the largest environment: the operators of two sites more
COPIES = 6  # of a state or a density matrix, at the peak


class Footprint(NamedTuple):
    """What DMRG holds, in MB.

    Attributes:
        resting: The processes, the integrals and the states.
        mpo: In memory. In files it takes `mpo_in_files`.
        working: The operators and vectors at one site.
        environments: Those of all bonds, which may wait on disk.
        densities: What the caller needs for the density matrices, after the sweeps.
    """

    resting: float
    mpo: float
    mpo_in_files: float
    working: float
    environments: float
    densities: float

    def in_group(self, plain_operators: np.ndarray) -> "Footprint":
        """Return this with a point group, where block2 gives the residual and the energy.

        Those take twice the operators. The caller's copies of the state have no irreps.
        """
        copies = COPIES * 8 * len(LOCAL_STATES["su2"]) * plain_operators.sum() / MB
        return self._replace(mpo=2 * self.mpo, working=2 * self.working, densities=copies)

    def peak(self, in_memory: bool = True, whole_mpo: bool = True) -> float:
        """Return the most at any time. With environments on disk the worker frees its pages."""
        kept = self.environments + self.working + self.densities
        mpo = self.mpo if whole_mpo else min(self.mpo, self.mpo_in_files)
        return self.resting + mpo + (kept if in_memory else max(self.working, self.densities))


def operator_size(sector: Sector, bond_dim: float, sparsity: float = 1.0) -> float:
    """Return about how many numbers an operator on one bond has."""
    return FILLED[sector.symmetry] * bond_dim**2 / sparsity


def _widths(sector: Sector, bond_dim: int) -> np.ndarray:
    """Return the most states that each bond can have."""
    bond_dim = bond_dim if truncates(sector, bond_dim) else exact_bond_dim(sector)
    ends = np.minimum(bonds := np.arange(sector.norb + 1), bonds[::-1])
    return np.minimum(bond_dim, float(len(LOCAL_STATES[sector.symmetry])) ** ends.clip(max=20))


def usual_operators(sector: Sector, bond_dim: int, sparsity: float = 1.0) -> np.ndarray:
    """Return `operator_size` for each bond, for a state that is not known yet."""
    return operator_size(sector, 1, sparsity) * _widths(sector, bond_dim) ** 2


def operators_of(state: MPS, bond_dim: int, evenly: bool) -> np.ndarray:
    """Return how many numbers an operator on each bond has, once the state has grown to this D.

    Its blocks keep their proportions. Its bonds grow `evenly` by one factor, or else all to D.
    """
    bonds, own = [Bond(state.symmetry, dims) for dims in bond_dims(state)], state.sector
    orbsym = getattr(own, "orbsym", [0])
    pairs = np.bincount(np.bitwise_xor.outer(orbsym, orbsym).ravel())  # of orbitals, by irrep
    labels = [(*a, irrep) for a in PAIR_LABELS[state.symmetry] for irrep in range(len(pairs))]
    weights = np.resize(pairs, len(labels))
    sizes = [np.average([x.layout(a).size for a in labels], weights=weights) for x in bonds]
    dims = np.array([x.dims.sum() for x in bonds])
    widths = _widths(Sector(own.symmetry, own.norb, own.nelec), bond_dim)
    factors = np.minimum(widths / dims, bond_dim / dims.max() if evenly else np.inf)
    return sizes * np.maximum(factors, 1) ** 2


def conventional_channels(sector: Sector) -> float:
    """Return the number of product channels that cost as much as the conventional MPO."""
    return CHANNELS[sector.symmetry] * sector.norb**2 / 2


def footprint(
    sector: Sector,
    operators: np.ndarray,
    channels: float = np.inf,
    single: bool = False,
    threads: int = 1,
    mpo_share: float = 1.0,
) -> Footprint:
    """Return the memory for sweeps with so many numbers in an operator on each bond.

    `channels` are the product MPO's, or infinite. `mpo_share` is the share of the integrals that
    the conventional one has, plus `TEMPLATE` if there is one.
    """
    norb, sizes = sector.norb, operators * (4 if single else 8) + 500
    bonds, kinds = np.arange(norb + 1), 2 * CHANNELS[sector.symmetry]
    resting = COPIES * 8 * len(LOCAL_STATES[sector.symmetry]) * operators.sum()
    if channels < conventional_channels(sector):
        stacks = channels * sizes
        mpo = in_files = 6000 * channels * norb
        working = (8 if sector.symmetry == "spinless" else 24) * stacks.max()
        densities = min(1e9, stacks.sum())
    else:  # each pair of orbitals on the shorter side of a bond has its operators
        shorter, whole = np.minimum(bonds, bonds[::-1]), MPO_BYTES[sector.symmetry] * norb**4
        stacks = (kinds * shorter * (shorter + 1) + norb) * sizes
        mpo, in_files = whole * (EMPTY_MPO + (1 - EMPTY_MPO) * mpo_share), whole * RESIDENT_SHARE
        working, resting = WORKING_COPIES * stacks.max(), resting + COPIES * 8 * norb**4
        densities = 3 * 8 * (kinds * bonds * (bonds + 1) * operators).max()
    working += (threads - 1) * (THREAD_BYTES + 100 * sizes.max())  # each has vectors of its own
    parts = IDLE_MEGABYTES * MB + resting, mpo, in_files, working, stacks.sum(), densities
    return Footprint(*(float(x / MB) for x in parts))


def estimate_megabytes(sector: Sector, bond_dim: int, channels: float = np.inf) -> float:
    """Return the peak of a sweep with its environments on disk, before the state is known."""
    return footprint(sector, usual_operators(sector, bond_dim), channels).peak(in_memory=False)


def density_megabytes(sector: Sector, bond_dim: int, count: int, arrays: int = COPIES) -> float:
    """Return the memory for `arrays` of `count` particles, and for block2's operators on a bond."""
    operators = 4 * sector.norb**count * operator_size(sector, bond_dim)
    return IDLE_MEGABYTES + 8 * (arrays * sector.norb ** (2 * count) + operators) / MB


def carried_megabytes(sector: Sector, bond_dim: int) -> float:
    """Return the memory for a state on its way into other orbitals."""
    return 8 * COPIES * sector.norb * min(bond_dim, exact_bond_dim(sector)) ** 2 / MB
