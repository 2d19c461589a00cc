"""The orbitals in which an unrestricted determinant is a product over pairs (Amos and Hall, 1961).

In a pair, the two spins occupy cos θ bonding ± sin θ antibonding, with the overlap cos 2θ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space


class Pairing(NamedTuple):
    """Orthonormal columns that span all orbitals. The pairs' `overlaps` descend."""

    bonding: np.ndarray
    antibonding: np.ndarray
    overlaps: np.ndarray
    closed: np.ndarray
    single: np.ndarray
    empty: np.ndarray


def pairing(density: np.ndarray, nelec: tuple[int, int], closed_overlap: float) -> Pairing:
    """Return the pairs from the determinant's densities (2, n, n).

    A pair of more than `closed_overlap` counts as one closed orbital and one empty one.
    """
    occupied = (natural[:, :count] for natural, count in zip(np.linalg.eigh(-density)[1], nelec))
    fewer, more = sorted(occupied, key=np.size)
    left, overlaps, right = np.linalg.svd(fewer.T @ more)
    fewer, (more, single) = fewer @ left, np.hsplit(more @ right.T, [len(overlaps)])
    is_open = overlaps < closed_overlap
    full = (more + fewer) / np.sqrt(2 + 2 * overlaps)
    antibonding = (more - fewer)[:, is_open] / np.sqrt(2 - 2 * overlaps[is_open])
    empty = null_space(np.hstack([full, antibonding, single]).T)
    return Pairing(
        full[:, is_open], antibonding, overlaps[is_open], full[:, ~is_open], single, empty
    )
