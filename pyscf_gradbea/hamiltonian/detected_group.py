"""The point group that shows in the zeros of the integrals, whatever the labels say."""

from weakref import WeakKeyDictionary

import numpy as np
from pyscf import lib
from scipy.sparse.csgraph import connected_components

from .hamiltonian import Hamiltonian, energy_unit, h1_by_spin, interaction_of
from .interaction import DenseInteraction
from .point_group import PointGroup

# In the Hamiltonian's unit. A state of one irrep feels a forbidden integral only in second order.
ZERO = 1e-7
GENERATORS = 3  # block2 knows D2h and its subgroups
LEAST_SPARSITY = 1.6  # with less, block2's further blocks cost what their smaller size saves

_detected: WeakKeyDictionary[Hamiltonian, PointGroup | None] = WeakKeyDictionary()


def _even_sets(hamiltonian: Hamiltonian, zero: float) -> list[int]:
    """Return sets of orbitals, as bits, whose irreps must multiply to the symmetric one."""
    pairs = [1 << i ^ 1 << j for i in range(hamiltonian.norb) for j in range(i + 1)]
    linked = np.zeros((len(pairs),) * 2, bool)
    for block in interaction_of(hamiltonian).packed():
        linked |= abs(block if block.ndim == 2 else lib.unpack_tril(block)) > zero
    linked[0] |= lib.pack_tril(abs(h1_by_spin(hamiltonian)).max(0)) > zero
    classes = connected_components(linked, directed=False)[1]
    firsts = np.unique(classes, return_index=True)[1][classes]
    return [pair ^ pairs[first] for pair, first in zip(pairs, firsts)]


def _parities(even_sets: list[int], norb: int) -> list[list[int]]:
    """Return a basis of the ways to call orbitals odd, by elimination over the bits.

    The first orbital is always even, which leaves out the parity of all electrons together.
    """
    pivots: dict[int, int] = {0: 1}
    for bits in even_sets:
        while bits and (last := bits.bit_length() - 1) in pivots:
            bits ^= pivots[last]
        if bits:
            pivots[last] = bits
    basis = []
    for free in sorted(set(range(norb)) - set(pivots)):
        odd = 1 << free
        for last, bits in sorted(pivots.items()):
            odd |= (bits & odd).bit_count() % 2 << last
        basis.append([odd >> i & 1 for i in range(norb)])
    return basis


def _detect(hamiltonian: Hamiltonian) -> PointGroup | None:
    interaction, zero = interaction_of(hamiltonian), ZERO * energy_unit(hamiltonian)
    if not isinstance(interaction, DenseInteraction):  # a product MPO knows no irreps
        return None
    if np.mean(abs(interaction.blocks[0]) > zero) > 1 / LEAST_SPARSITY:
        return None
    norb = hamiltonian.norb
    basis = sorted(
        _parities(_even_sets(hamiltonian, zero), norb), key=lambda x: abs(norb - 2 * sum(x))
    )
    orbsym = sum((np.array(x) << i for i, x in enumerate(basis[:GENERATORS])), np.zeros(norb, int))
    group = PointGroup(tuple(orbsym.tolist()), 0, "")
    return group if group.sparsity >= LEAST_SPARSITY else None


def detected_group(hamiltonian: Hamiltonian) -> PointGroup | None:
    """Return the orbitals' irreps in some numbering. The state's is yet to be set."""
    if hamiltonian not in _detected:
        _detected[hamiltonian] = _detect(hamiltonian)
    return _detected[hamiltonian]
