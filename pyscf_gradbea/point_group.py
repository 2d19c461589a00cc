"""Finds the irreducible representation of a state that was computed without its point group."""

from typing import Any

import numpy as np
from pyscf import symm

from .descent.records import Point
from .mps.algebra import parity
from .mps.projection import to_sz
from .mps.schmidt import schmidt_form

BOND_DIM = 48  # the dominant part of a state is enough to tell +1 from −1
DECISIVE = 0.5
# Here PySCF numbers the two halves of a degenerate level n and n ^ 1.
LINEAR_GROUPS = "Dooh", "Coov"


def contradicting_irrep(
    mol: Any, orbsym: Any, wfnsym: int, h1: np.ndarray, point: Point
) -> str | None:
    """The irrep of the state, if it is clearly not `wfnsym` or a degenerate partner of that."""
    irreps, wanted = np.asarray(orbsym) % 10, wfnsym % 10  # ids in D2h, whose bits are characters
    if len(irreps) != h1.shape[-1] or abs(h1 * (irreps[:, None] != irreps)).max() > 1e-6:
        return None  # the labels belong to other orbitals
    state = schmidt_form(to_sz(schmidt_form(point.state, BOND_DIM).state), BOND_DIM).state
    u, found = np.array([point.u[0], point.u[-1]]), 0
    for bit in (1, 2, 4):
        odd = irreps & bit > 0
        value = parity(state, u[:, odd].transpose(0, 2, 1), 2 * BOND_DIM)
        found |= bit * (value < 0) if abs(value) > DECISIVE else bit & wanted
    degenerate = mol.groupname in LINEAR_GROUPS and wfnsym not in (0, 1, 4, 5)
    if found == wanted or degenerate and found == wanted ^ 1:
        return None
    return str(
        symm.irrep_id2name(
            {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}.get(mol.groupname, mol.groupname), found
        )
    )


def is_abelian(mol: Any) -> bool:
    """Whether two irreps that `contradicting_irrep` tells apart can never be one level."""
    return mol.topgroup in (*symm.param.POINTGROUP, *LINEAR_GROUPS)
