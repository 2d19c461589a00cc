"""Finds the irreducible representation of a state that was computed without its point group."""

import warnings
from typing import Any

import numpy as np
from pyscf import symm

from .errors import Unsupported
from .hamiltonian.irreps import SUBGROUPS
from .method.records import Ensemble
from .mps.algebra import parity
from .mps.projection import to_sz
from .mps.schmidt import schmidt_form

BOND_DIM = 48  # the dominant part of a state is enough to tell +1 from −1
DECISIVE = 0.5
# Here PySCF numbers the two halves of a degenerate level n and n ^ 1.
LINEAR_GROUPS = "Dooh", "Coov"


def _contradicting_irrep(
    mol: Any, orbsym: Any, wfnsym: int, h1: np.ndarray, held: Ensemble
) -> str | None:
    """The irrep of the state, if it is clearly not `wfnsym` or a degenerate partner of that."""
    irreps, wanted = np.asarray(orbsym) % 10, wfnsym % 10  # ids in D2h, whose bits are characters
    if (
        len(irreps) != h1.shape[-1]
        or abs(h1 * (irreps[:, None] != irreps)).max() > 1e-6 * abs(h1).max()
    ):
        return None  # the labels belong to other orbitals
    state = schmidt_form(to_sz(schmidt_form(held.mps, BOND_DIM).state), BOND_DIM).state
    u, found = np.array([held.u[0], held.u[-1]]), 0
    for bit in (1, 2, 4):
        odd = irreps & bit > 0
        value = parity(state, u[:, odd].transpose(0, 2, 1), 2 * BOND_DIM)
        found |= bit * (value < 0) if abs(value) > DECISIVE else bit & wanted
    degenerate = mol.groupname in LINEAR_GROUPS and wfnsym not in (0, 1, 4, 5)
    if found == wanted or degenerate and found == wanted ^ 1:
        return None
    return str(symm.irrep_id2name(SUBGROUPS.get(mol.groupname, mol.groupname), found))


def check_irrep(mol: Any, orbsym: Any, wfnsym: Any, h1: np.ndarray, held: Ensemble) -> None:
    """Refuses a state of another irrep, or warns where the two may be one degenerate level."""
    if len(held.roots) > 1:
        message = (
            "these are the lowest roots of any irrep, whereas PySCF's FCI solver would keep to "
            "the mean field's. Choose with wfnsym, or with point_group=True or False"
        )
        warnings.warn(message, stacklevel=2)
        return
    wfnsym = symm.irrep_name2id(mol.groupname, wfnsym) if isinstance(wfnsym, str) else wfnsym
    if (found := _contradicting_irrep(mol, orbsym, wfnsym, h1, held)) is None:
        return
    message = (
        f"the lowest state has symmetry {found}, not the mean field's "
        f"{symm.irrep_id2name(mol.groupname, wfnsym)}, to which PySCF's FCI solver would keep. "
        "Set point_group=True for that one; to accept the lowest, set point_group=False, or build "
        "the molecule with symmetry=False"
    )
    if mol.topgroup in (*symm.param.POINTGROUP, *LINEAR_GROUPS):
        raise Unsupported(message)
    warnings.warn(message + " (the two may be degenerate)", stacklevel=2)
