"""Takes the Hamiltonian out of a PySCF object, and puts rotated orbitals back."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import mcscf, scf
from pyscf.mcscf import casci, casci_symm, mc1step_symm, ucasci

from ..errors import InputError
from .hamiltonian import Hamiltonian, labelled
from .request import Request, request_of

_KEEP_TO_AN_IRREP = (
    *(casci_symm.SymAdaptedCASCI, mc1step_symm.SymAdaptedCASSCF),
    *(scf.hf_symm.SymAdaptedRHF, scf.hf_symm.SymAdaptedROHF),
)


class Orbitals(NamedTuple):
    """The source's coefficients, (1 or 2, AOs, MOs), and each spin's first active column.

    `mol` is a copy, since a scan may move the user's molecule in place.
    """

    coefficients: np.ndarray
    first_active: tuple[int, int]
    ncas: int
    mol: Any

    def _columns(self, spin: int) -> slice:
        return slice(self.first_active[spin], self.first_active[spin] + self.ncas)

    def active(self) -> np.ndarray:
        return np.array([c[:, self._columns(s)] for s, c in enumerate(self.coefficients)])

    def rotated(self, u: np.ndarray) -> np.ndarray:
        """Return the rotated coefficients as a plain array, with no `orbsym` tag of the old
        orbitals.
        """
        spins = max(len(u), len(self.coefficients))
        result = np.array([self.coefficients[-spin] for spin in range(spins)])
        for spin, matrix in enumerate(result):
            matrix[:, self._columns(spin)] = matrix[:, self._columns(spin)] @ u[-spin]
        return result if spins == 2 else result[0]

    def overlap(self, other: "Orbitals") -> np.ndarray:
        """Return <own active orbital|other's>, with basis functions that move with their atoms."""
        own, theirs = (
            _root_overlap(x.mol, x.coefficients.shape[1]) @ x.active() for x in (self, other)
        )
        if own.shape[1:] != theirs.shape[1:]:
            raise InputError("the two systems must have the same basis set and active space")
        return own.transpose(0, 2, 1) @ theirs


def _root_overlap(mol: Any, size: int) -> np.ndarray:
    if mol.nao_nr() != size:  # a custom Hamiltonian, whose molecule is a placeholder
        return np.eye(size)
    values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    return vectors * np.sqrt(abs(values)) @ vectors.T


def active_orbitals(mc: Any, mo_coeff: Any) -> Orbitals:
    coefficients = np.array(mo_coeff).reshape(-1, *np.shape(mo_coeff)[-2:])
    first = np.broadcast_to(mc.ncore, 2)
    return Orbitals(coefficients, (int(first[0]), int(first[1])), mc.ncas, mc.mol.copy())


def _whole_space(mf: Any) -> Any:
    """Return a CASCI object over all the orbitals of a mean-field one."""
    _check_orbitals(mf, mf.mo_coeff)
    if isinstance(mf, scf.uhf.UHF):
        return ucasci.UCASCI(mf, mf.mo_coeff[0].shape[1], mf.nelec)
    count = mf.mo_coeff.shape[1]
    nelec = getattr(mf, "nelec", None) or mf.mol.nelec
    if getattr(mf, "with_df", None):
        return mcscf.df.density_fit(casci.CASCI(mf, count, nelec))
    return casci.CASCI(mf, count, nelec)


def _check_orbitals(mf: Any, mo_coeff: Any) -> None:
    if not isinstance(mf, (scf.hf.RHF, scf.uhf.UHF)) or hasattr(mf.mol, "lattice_vectors"):
        raise InputError(f"{type(mf).__name__} is not supported; use a molecular RHF, ROHF or UHF")
    if mo_coeff is None:
        raise InputError("the SCF object was never run, so mo_coeff is None; call mf.run() first")
    if np.iscomplexobj(mo_coeff):
        raise InputError("the orbitals are complex; only real ones are supported")


class ActiveSpace(NamedTuple):
    """A private copy of a PySCF object, whose integrals are not yet transformed."""

    mc: Any
    orbitals: Orbitals
    request: Request
    fitting: Any  # of a UHF object, which PySCF's UCASCI would ignore

    @property
    def is_model(self) -> bool:
        """Whether the integrals are the user's own, which may have the cheap form of a lattice."""
        return bool(self.mc.mol.nao_nr() != self.orbitals.coefficients.shape[1])

    def hamiltonian(self) -> Hamiltonian:
        (h1, ecore), active = self.mc.get_h1eff(self.mc.mo_coeff), self.orbitals.active()
        if self.fitting:
            couples = active[[0, 0]], active, active[[1, 1]]
            eri = [self.fitting.ao2mo((a, a, b, b)) for a, b in couples]
        elif len(active) == 2:
            eri = self.mc.get_h2eff(active)
        else:  # in a nearly dependent basis, rounding may part (ij|kl) from (kl|ij) by any amount
            eri = self.mc.get_h2eff(active[0])
            eri = (eri + eri.T) / 2 if eri.ndim == 2 and not self.is_model else eri
        return labelled(Hamiltonian(h1, eri, self.request.nelec, ecore), self.request.labels)


def from_pyscf(source: Any) -> ActiveSpace:
    if isinstance(source, scf.hf.SCF):
        mc = _whole_space(source.copy())
    elif isinstance(source, casci.CASBase):
        mc = source.copy()
    else:
        hint = "; for a file, use from_fcidump" if isinstance(source, str) else ""
        raise InputError(
            "the source must be a CASCI, CASSCF or SCF object, or a Hamiltonian; "
            f"got {type(source).__name__}{hint}"
        )
    # PySCF caches integrals on the mean field. Unlike copy.copy, this keeps a custom _eri.
    mc._scf = mc._scf.copy()
    mo_coeff = mc._scf.mo_coeff if mc.mo_coeff is None else mc.mo_coeff
    _check_orbitals(mc._scf, mo_coeff)
    if getattr(mc, "with_solvent", None) or getattr(mc._scf, "with_solvent", None):
        raise InputError("a solvent model's energy is not that of a fixed Hamiltonian; remove it")
    mc.mo_coeff, orbitals = np.array(mo_coeff), active_orbitals(mc, mo_coeff)
    if (
        min(orbitals.first_active) < 0
        or max(orbitals.first_active) + mc.ncas > np.shape(mo_coeff)[-1]
    ):
        raise InputError(
            f"{mc.ncas} active orbitals above {mc.ncore} core ones do not fit the basis"
        )
    fitting = getattr(source, "with_df", None) if isinstance(source, scf.uhf.UHF) else None
    symmetric = isinstance(source, _KEEP_TO_AN_IRREP)
    return ActiveSpace(mc, orbitals, request_of(mc, orbitals.active()[0], symmetric), fitting)
