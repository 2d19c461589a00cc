"""A metal's valence d or f shell, its bonds, and the shell that correlates it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto, symm

from ..errors import InputError

# The nuclear charges that fill each shell.
BLOCKS = {
    (3, "d"): range(21, 30),
    (4, "d"): range(39, 48),
    (5, "d"): (57, *range(71, 81)),
    (4, "f"): range(58, 71),
    (5, "f"): range(90, 103),
}
# A ligand's orbital is a bond if it has this share of the shell, and a third of the largest share.
# In high-spin hexaaqua iron(II) the σ bonds have about three times as much, and the π ones less.
LEAST_BOND, OF_THE_STRONGEST = 0.02, 1 / 3
LEAST_SECOND_SHELL = (
    0.2  # of each atomic function that the basis must hold beside the valence shell
)


@dataclass(frozen=True)
class Orbitals:
    """Coefficients as columns, with the irrep of each. All have irrep 0 without a point group."""

    coefficients: np.ndarray
    irreps: np.ndarray

    def __getitem__(self, index: Any) -> "Orbitals":
        return Orbitals(self.coefficients[:, index], self.irreps[index])

    @property
    def size(self) -> int:
        return len(self.irreps)

    def by_weight(self, functions: np.ndarray) -> tuple[np.ndarray, "Orbitals"]:
        """Return the combinations that lie most in the rows of `functions`, by falling weight."""
        if not self.size or not len(functions):
            return np.zeros(self.size), self
        parts = functions @ self.coefficients
        weights, turn = symm.eigh(parts.T @ parts, self.irreps)
        turned = Orbitals(self.coefficients @ turn, self.irreps[abs(turn).argmax(0)])
        return np.sort(weights)[::-1], turned[np.argsort(-weights)]


def joined(*sets: Orbitals) -> Orbitals:
    return Orbitals(np.hstack([x.coefficients for x in sets]), np.hstack([x.irreps for x in sets]))


def atomic_shells(mol: Any, higher: int = 0) -> list[np.ndarray]:
    """Return the overlaps of each metal's valence shell with the basis, or of a `higher` shell.

    They are atomic natural orbitals, since PySCF's minimal basis lacks several valence functions.
    """
    shells = []
    for atom in range(mol.natm):
        charge = gto.charge(symbol := mol.atom_pure_symbol(atom)) * bool(mol.atom_charge(atom))
        for number, letter in (shell for shell, metals in BLOCKS.items() if charge in metals):
            place = [(symbol, mol.atom_coord(atom))]
            atomic = gto.M(atom=place, unit="bohr", basis="ano", spin=None, verbose=0)
            rows = atomic.search_ao_label(f" {number + higher}{letter}")
            shells.append(gto.intor_cross("int1e_ovlp", atomic, mol)[rows])
    return shells


def split_off(orbitals: Orbitals, functions: np.ndarray, bonds: bool = False) -> list[Orbitals]:
    """Return the combinations that lie mostly in a shell or are its `bonds`, and the rest."""
    weights, turned = orbitals.by_weight(functions)
    strongest = weights[weights <= 0.5].max(initial=0)
    count = np.sum(weights > (max(LEAST_BOND, OF_THE_STRONGEST * strongest) if bonds else 0.5))
    return [turned[:count], turned[count:]] if count else [orbitals[:0], orbitals]


def split_off_second_shell(empty: Orbitals, functions: np.ndarray, count: Any) -> list[Orbitals]:
    """Return so many empty orbitals that are most like the correlating shells, and the rest."""
    weights, turned = empty.by_weight(functions)
    if count > np.sum(weights > LEAST_SECOND_SHELL):
        raise InputError(
            "double_shell needs a second d or f shell on each metal among the empty orbitals, and "
            "this basis has none. Use one of at least double-zeta quality"
        )
    return [turned[:count], turned[count:]]
