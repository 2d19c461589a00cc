"""The FeMo cofactor of Reiher, Wiebe, Svore, Wecker and Troyer, PNAS 114, 7555 (2017).

Its 54 electrons in 54 orbitals are published with OpenFermion.
"""

import h5py

from ..errors import InputError
from ..hamiltonian.hamiltonian import Hamiltonian
from ..system.files import PathLike
from .download import PublishedFile, fetch

NORB = NELEC = 54
INTEGRALS = PublishedFile(
    "eri_reiher.h5",
    "82406a5209a6915844f2bd63041377ac7466677e6c1260dfb448ae3ca8772a2f",
    "https://raw.githubusercontent.com/quantumlib/OpenFermion/"
    "60a6e1ab3362b6e580a3a96ebf24e42680c78799/src/openfermion/resource_estimates/integrals",
)
DATASETS = "h0", "eri", "ecore"


def hamiltonian(path: PathLike | None = None) -> Hamiltonian:
    """Return the singlet's Hamiltonian, from OpenFermion's file or a copy of it at `path`."""
    with h5py.File(path or fetch(INTEGRALS)) as file:
        if missing := [name for name in DATASETS if name not in file]:
            raise InputError(f"{path} is not OpenFermion's {INTEGRALS.path}: no {missing[0]!r}")
        h1, eri, ecore = (file[name][()] for name in DATASETS)
    return Hamiltonian(h1, eri, NELEC, ecore)
