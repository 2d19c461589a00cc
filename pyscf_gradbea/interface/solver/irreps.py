"""The irreps that PySCF gives a solver before each CASCI or CASSCF of a symmetric molecule.

It labels the orbitals only if the solver has no labels. It then reads `wfnsym`, and if that is
None, sets it to the mean field's irrep. That guess must not count as the user's wish, since it
holds neither for other electrons nor with `point_group=False`.
"""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib.exceptions import PointGroupSymmetryError
from pyscf.scf.hf_symm import map_degeneracy

from ...hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, labelled
from ...hamiltonian.irreps import Labels
from ..options import Configurable


class SolverIrreps(Configurable):
    mol: Any
    _just_labelled = _guess_follows = False
    _guess: tuple[int, tuple[int, int] | None] | None = None  # with the electrons that it is for

    @property
    def orbsym(self) -> Any:
        """The irrep of each active orbital by PySCF's number, shape (n,), or None."""
        return self.__dict__.get("orbsym")

    @orbsym.setter
    def orbsym(self, labels: Any) -> None:
        self.__dict__["orbsym"], self._just_labelled = labels, True

    @property
    def wfnsym(self) -> Any:
        """The irrep that was asked for, by PySCF's name or number, or None."""
        wanted = self._settings().wfnsym
        self._guess_follows, self._just_labelled = self._just_labelled and wanted is None, False
        return wanted

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "wfnsym" and self._guess_follows:
            self._guess, self._guess_follows = (value, None), False
        else:
            super().__setattr__(name, value)

    def _labelled(self, hamiltonian: Hamiltonian, orbsym: Any) -> Hamiltonian:
        """Return the Hamiltonian of a call with its labels, and have PySCF renew them next time."""
        self._just_labelled = self._guess_follows = False
        if orbsym is None:
            return hamiltonian
        unnamed = "Dooh" if hasattr(orbsym, "degen_mapping") else "D2h"
        group = self.mol.groupname if getattr(self.mol, "symmetry", False) else unnamed
        irrep, nelec = self._guess or (None, None)
        if irrep is not None and nelec is None:
            self._guess = irrep, (nelec := hamiltonian.nelec)
        if orbsym is self.orbsym:
            self.__dict__["orbsym"] = _renewable(orbsym, hamiltonian)
        guess = irrep if nelec == hamiltonian.nelec else None
        return labelled(hamiltonian, Labels(tuple(np.ravel(orbsym)), guess, group))


def _renewable(orbsym: Any, hamiltonian: Hamiltonian) -> Any:
    """Return the same labels in a form that PySCF takes for none, since the orbitals may change.

    It would fail to label a linear molecule's orbitals whose pairs are no longer degenerate.
    """
    labels = lib.tag_array(np.asanyarray(orbsym), __len__=None)
    if hasattr(orbsym, "degen_mapping") and len(orbsym) == hamiltonian.norb:
        try:
            map_degeneracy(h1_by_spin(hamiltonian)[0].diagonal(), np.asarray(orbsym))
        except PointGroupSymmetryError:
            del labels.__len__
    return labels
