"""Recognizes the Hamiltonian that a calculation began with."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from .alignment import Outline, outline, rotations_onto
from .fingerprint import RECONVERGED, distance, fingerprint
from .hamiltonian import Hamiltonian, energy_unit, group_of


class Origin(NamedTuple):
    """The Hamiltonian that a calculation began with. A solver's drifts away from it.

    `irrep` names the state's, and `molecule` is a hash of a solver's; both may be empty.
    """

    fingerprint: np.ndarray
    outline: Outline | None
    irrep: str
    molecule: str

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, mol: Any = None) -> "Origin":
        group, molecule = group_of(hamiltonian), ""
        if getattr(mol, "natm", 0):
            molecule = hashlib.sha256(repr((mol._atom, mol._basis)).encode()).hexdigest()
        irrep = group.name if group else ""
        return cls(fingerprint(hamiltonian), outline(hamiltonian), irrep, molecule)

    def has_irrep_of(self, hamiltonian: Hamiltonian) -> bool:
        group = group_of(hamiltonian)
        return self.irrep in ("", group.name if group else "")

    def rotation_from(self, hamiltonian: Hamiltonian) -> np.ndarray | None:
        """Return the first orbitals in those of `hamiltonian`, or None if it is another one."""
        tolerance = RECONVERGED * energy_unit(hamiltonian)
        if distance(fingerprint(hamiltonian), self.fingerprint) <= tolerance:
            return np.eye(hamiltonian.norb)[None]
        for u in rotations_onto(self.outline, hamiltonian):
            if distance(fingerprint(hamiltonian.rotated(u)), self.fingerprint) <= tolerance:
                return u
        return None
