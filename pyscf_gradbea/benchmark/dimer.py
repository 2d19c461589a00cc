"""The iron dimer HC of Zhai, Lee, Cui, Cao, Ryde and Chan, J. Phys. Chem. A 127, 9974 (2023).

Its orbitals are published, but not its integrals. The four active spaces are nested, so those of
the largest are transformed once and kept, and the others follow from them.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo, mcscf, scf

from ..hamiltonian import fcidump
from ..hamiltonian.hamiltonian import Hamiltonian
from .download import PublishedFile, cache_folder, fetch

RUNS_URL = (
    "https://raw.githubusercontent.com/hczhai/fe-dimer-data/"
    "ad3c0274b118c28659b49e4ec13114c720b7d673/ccpvdz/hc/runs"
)
MOLECULE = PublishedFile(
    "mf-1/mf.chk",
    "dc9b9ac354b206a8aeb09dc369c6f9a635ddb3c4b93d15de2420ea88d56e1f77",
    RUNS_URL,
    "dimer-mf.chk",
)


class Space(NamedTuple):
    nelec: int
    run: str
    checksum: str


SPACES = {
    36: Space(48, "select-17", "e03bce3c10dd297c8d08005fcaf9c0dc34afcf754c724be5f1bf2821cdbf9728"),
    55: Space(48, "select-18", "b0b7d4f0a4ab500e9b77bdefe427109cfd87804d91789cc225533e6631259c68"),
    63: Space(64, "select-19", "c8820f4a93c07c5308e5a60d4468dc1d847ed04768cb0c6e1d5942a32baea91d"),
    88: Space(64, "select-20", "1492ff74086eca81bba3930101d55e6ce34d794fdb264627790665332ccb186f"),
}


def _orbitals(norb: int) -> np.ndarray:
    _, run, checksum = SPACES[norb]
    file = PublishedFile(f"{run}/lo_coeff.npy", checksum, RUNS_URL, f"dimer{norb}-orbitals.npy")
    return np.load(fetch(file))


def _largest(mol: Any, orbitals: np.ndarray) -> Hamiltonian:
    norb = max(SPACES)
    if not (path := cache_folder() / f"dimer{norb}.fcidump").exists():
        warnings.warn(f"transforming the integrals takes minutes; {path} keeps them", stacklevel=2)
        mc = mcscf.CASCI(scf.RHF(mol).sfx2c1e(), norb, SPACES[norb].nelec)
        h1, ecore = mc.get_h1eff(orbitals)
        fcidump.write(path, Hamiltonian(h1, mc.get_h2eff(orbitals), mc.nelecas, ecore))
    return fcidump.read(path)


def subspace(whole: Hamiltonian, closed: np.ndarray, active: np.ndarray) -> Hamiltonian:
    """Return the Hamiltonian in the orbitals that are the columns of `active`, with those of
    `closed` kept full.
    """
    h1, eri, density = whole.h1, whole.eri, closed @ closed.T
    coulomb, exchange = scf.hf.dot_eri_dm(eri, density, hermi=1)
    fock = h1 + 2 * coulomb - exchange
    ecore, nelec = whole.ecore + np.vdot(h1 + fock, density), sum(whole.nelec) - 2 * closed.shape[1]
    return Hamiltonian(active.T @ fock @ active, ao2mo.incore.full(eri, active), nelec, ecore)


def hamiltonian(norb: int) -> Hamiltonian:
    mol = scf.chkfile.load_mol(str(fetch(MOLECULE)))
    mol.verbose, mol.max_memory = 0, 3000  # the file has those of a cluster
    outer, inner = _orbitals(max(SPACES)), _orbitals(norb)
    whole = _largest(mol, outer)
    first, own = ((mol.nelectron - SPACES[n].nelec) // 2 for n in (whole.norb, norb))
    overlap = outer[:, first : first + whole.norb].T @ mol.intor_symmetric("int1e_ovlp") @ inner
    closed = np.linalg.svd(overlap[:, :own])[0][:, : own - first]
    return subspace(whole, closed, overlap[:, own : own + norb])
