"""⟨S_A·S_B⟩ between groups of orbitals, or between atoms."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyscf import lo

from ..errors import InputError


def _members(name: str, groups: Any, count: int) -> np.ndarray:
    """Return whether each of `count` things is in each group. A lone number is a group of one."""
    try:
        lists = [np.ravel(list(x) if isinstance(x, Iterable) else x) for x in groups]
    except (TypeError, ValueError):
        lists = []
    if not lists or any(
        x.dtype.kind not in "iu" or not np.isin(x, range(count)).all() for x in lists
    ):
        raise InputError(
            f"{name} must be lists of whole numbers from 0 to {count - 1}, got {groups!r:.80}"
        )
    return np.array([np.isin(range(count), x) for x in lists])


def orbital_projectors(groups: Any, norb: int) -> np.ndarray:
    return _members("groups", groups, norb)[:, :, None] * np.eye(norb)


def atom_projectors(atoms: Any, mol: Any, active: np.ndarray) -> np.ndarray:
    """Return each atom's projector on its meta-Löwdin orbitals. The projectors add up to one."""
    sizes, overlap = (
        np.diff(mol.aoslice_by_atom()[:, 2:]).ravel(),
        mol.intor_symmetric("int1e_ovlp"),
    )
    local = lo.orth_ao(mol, "meta_lowdin", s=overlap).T @ overlap @ active
    return np.array(
        [local[x].T @ local[x] for x in _members("atoms", atoms, mol.natm).repeat(sizes, 1)]
    )


def spin_correlation(projectors: np.ndarray, dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """Return ⟨S_A·S_B⟩ for S_A = ½ Σ P_pq p† σ q, from the spin-summed density matrices."""
    pairs = -np.einsum("apq,brs,psrq->ab", projectors, projectors, dm2, optimize=True) / 2
    pairs -= np.einsum("apq,brs,pqrs->ab", projectors, projectors, dm2, optimize=True) / 4
    return pairs + 0.75 * np.einsum("apq,bqr,pr->ab", projectors, projectors, dm1, optimize=True)
