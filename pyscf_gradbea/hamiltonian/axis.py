"""The angular momentum about a linear molecule's axis, from its integrals.

A solver is given no orbitals, and the irreps do not say which πy orbital belongs to which πx one,
nor with what sign. But L_z is the rotation between them that leaves the Hamiltonian as it is.
"""

from collections.abc import Sequence

import numpy as np
from pyscf.symm.basis import linearmole_irrep2momentum

from .checks import nearest_orthogonal
from .interaction import DenseInteraction

PROBES = 2
INVARIANT = 1e-7  # a relative change of the integrals below this is none


def angular_momentum(
    species: Sequence[int], h1: np.ndarray, interaction: DenseInteraction
) -> np.ndarray | None:
    """Return i L_z, for orbitals with PySCF's irreps of Dooh or Coov.

    None if one lacks its partner.
    """
    ids, norb, rng = np.array(species), len(species), np.random.default_rng(0)
    momenta = np.array([linearmole_irrep2momentum(x) for x in species])
    shells = [(ids == x, ids == x ^ 1) for x in np.unique(ids[momenta > 0])]
    if np.sum(momenta > 0) != np.sum(momenta < 0) or any(x.sum() != y.sum() for x, y in shells):
        return None
    if not shells:
        return np.zeros((norb, norb))
    probes = rng.normal(size=(PROBES, 2, norb, norb))
    probes += probes.swapaxes(-1, -2)
    fields = np.array([interaction.potential(x) for x in probes])

    def change(row: int, column: int) -> np.ndarray:
        turn = np.zeros((norb, norb))
        turn[row, column], turn[column, row] = 1, -1
        moved = np.array([interaction.potential(turn @ x - x @ turn) for x in probes])
        return np.append(turn @ h1 - h1 @ turn, moved - turn @ fields + fields @ turn)

    entries = np.nonzero(np.any([np.outer(y, x) for x, y in shells], axis=0))
    changes = np.array([change(*entry) for entry in zip(*entries)])
    sizes, vectors = np.linalg.eigh(changes @ changes.T)
    # Where several rotations change nothing, as in separate atoms, PySCF's own pairing decides.
    usual = 1e-2 * rng.normal(size=(norb, norb))
    for x, y in shells:
        usual[y, x] += momenta[x]
    floor = INVARIANT**2 * (np.vdot(h1, h1) + np.vdot(fields, fields))
    result = np.zeros((norb, norb))
    result[entries] = vectors @ (usual[entries] @ vectors / (abs(sizes) + floor))
    for x, y in shells:
        result[np.ix_(y, x)] = momenta[x] * nearest_orthogonal(result[np.ix_(y, x)])
    return result - result.T
