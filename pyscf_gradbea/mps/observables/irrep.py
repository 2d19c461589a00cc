"""The irrep of a state that was found without its point group."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..irreps import PARITY_BOND_DIM, own_irrep
from ..rotation import in_orbitals
from ..schmidt import schmidt_form
from ..state import MPS

MOSTLY = 0.8  # the least magnitude of each parity, once a change of orbitals has truncated a state


def irrep_in_any_orbitals(u: np.ndarray, state: MPS, orbsym: tuple[int, ...]) -> int | None:
    """Return the leading irrep of a state whose orbitals u mix those of these irreps, or None.

    A small copy is carried into the nearest orbitals that do not mix them.
    """
    labels = np.array(orbsym)
    alike = np.equal.outer(labels, labels)
    own = labels[linear_sum_assignment((alike @ np.sum(u**2, axis=0)).T, maximize=True)[1]]
    target = np.zeros_like(u)
    for irrep in np.unique(labels):
        block = np.ix_(range(len(u)), labels == irrep, own == irrep)
        left, _, right = np.linalg.svd(u[block])
        target[block] = left @ right
    small = schmidt_form(state, PARITY_BOND_DIM).state
    return own_irrep(
        in_orbitals(u, small, target, 2 * PARITY_BOND_DIM), tuple(own.tolist()), MOSTLY
    )
