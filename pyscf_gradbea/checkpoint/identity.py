"""Which calculation a checkpoint belongs to."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..files import PathLike
from ..hamiltonian.alignment import Outline, outline, rotations_onto
from ..hamiltonian.fingerprint import RECONVERGED, distance, fingerprint
from ..hamiltonian.hamiltonian import Hamiltonian, energy_unit, group_of
from ..settings import Settings

OF_THE_STATE = "symmetry", "unrestricted", "nroots", "weights", "point_group", "wfnsym"
# A change to one of these asks for another calculation. With a change to others, a run goes on.
DEFINING = *OF_THE_STATE, "method", "start", "renyi", "seed"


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

    def rotation_from(self, hamiltonian: Hamiltonian) -> np.ndarray | None:
        """The orbitals of that time in those of `hamiltonian`. None if it is another one."""
        tolerance = RECONVERGED * energy_unit(hamiltonian)
        if distance(fingerprint(hamiltonian), self.fingerprint) <= tolerance:
            return np.eye(hamiltonian.norb)[None]
        for u in rotations_onto(self.outline, hamiltonian):
            if distance(fingerprint(hamiltonian.rotated(u)), self.fingerprint) <= tolerance:
                return u
        return None


def changed_option(stored: dict[str, Any], settings: Settings) -> str | None:
    """Words for the first that makes it another calculation."""
    for name in DEFINING:
        if not np.array_equal(old := stored[name], new := getattr(settings, name)):
            return f"another {name}" if name == "start" else f"{name}={old!r}, not {new!r}"
    return None


def other_calculation(path: PathLike, difference: str) -> InputError:
    return InputError(
        f"{path} holds the checkpoint of another calculation, with {difference}. Choose another "
        "file, or set overwrite=True (--overwrite) to replace it"
    )


def check_options(path: PathLike, stored: dict[str, Any], reached: int, settings: Settings) -> None:
    """Raises InputError unless these settings go on from a run that has `reached` this D."""
    if difference := changed_option(stored, settings):
        raise other_calculation(path, difference)
    if settings.bond_dim < reached:
        raise other_calculation(path, f"a larger D, {reached}")
