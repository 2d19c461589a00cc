"""The angular momentum Λ of states of a linear molecule.

block2 knows only D2h, in which Σ, Δ and Γ states share an irrep, as do Π and Φ states.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from pyscf.fci import direct_nosym

from ..gradient import one_particle_density
from ..roots import recombined, split_roots
from ..schmidt import schmidt_form
from ..state import MPS
from .determinants import fci_vector
from .pair_density import pair_density

OCCUPATION_BOND_DIM = 32  # the dominant part of a state is enough to tell Λ² = 0 from 4
DENSE_NORB = 9  # up to which the FCI vector is much faster than the two-particle density
MIXED = 0.3  # the distance of <L_z²> from a Λ², past which a root may hold two levels


def _squared(state: MPS, lz: np.ndarray, bond_dim: int | None = None) -> float:
    """Return <L_z²>, where `lz` is the real matrix of i L_z, for each spin or for both."""
    form, sector = schmidt_form(state, bond_dim), state.sector
    if sector.norb <= DENSE_NORB and len(lz) == 1:
        turned = direct_nosym.contract_1e(lz[0], fci_vector(form.state), sector.norb, sector.nelec)
        return float(np.vdot(turned, turned))
    one, pairs, (a, b) = one_particle_density(form), pair_density(form), lz[[0, -1]]
    couples = zip(pairs, (a, 2 * a, b), (a, b, b))
    two = sum(np.einsum("ijkl,ij,kl->", *couple, optimize=True) for couple in couples)
    return -float(two + sum(np.vdot(x @ x, density) for x, density in zip((a, b), one)))


def _nearest(squares: np.ndarray, odd: int) -> np.ndarray:
    momenta = np.arange(odd, np.sqrt(max(squares.max(), 0)) + 3, 2)
    return momenta[abs(squares[:, None] - momenta**2).argmin(1)]


def by_momentum(
    joint: MPS, energies: Sequence[float], lz: np.ndarray, momentum: int
) -> tuple[MPS, np.ndarray, np.ndarray]:
    """Return the roots in rising order, their energies, and which of them have this `momentum`.

    H must be diagonal between the roots. Where they mix levels of nearly one energy, they are
    taken apart.
    """
    squares = np.array([_squared(root, lz, OCCUPATION_BOND_DIM) for root in split_roots(joint)])
    result, levels = _nearest(squares, momentum % 2), np.array(energies)
    mixed, each = np.flatnonzero(abs(squares - result**2) > MIXED), np.eye(joint.nroots)
    if len(mixed) < 2:
        return joint, levels, result == momentum
    matrix = np.diag([_squared(recombined(joint, each[[k]]), lz) for k in mixed])
    for i, j in combinations(range(len(mixed)), 2):
        both = recombined(joint, each[mixed[[i, j]]].sum(0, keepdims=True))
        matrix[i, j] = matrix[j, i] = _squared(both, lz) - (matrix[i, i] + matrix[j, j]) / 2
    squares, vectors = np.linalg.eigh(matrix)
    result[mixed], hamiltonian = _nearest(squares, momentum % 2), np.diag(levels[mixed])
    for own in np.equal.outer(np.unique(result[mixed]), result[mixed]):
        levels[mixed[own]], turn = np.linalg.eigh(vectors[:, own].T @ hamiltonian @ vectors[:, own])
        each[np.ix_(mixed[own], mixed)] = (vectors[:, own] @ turn).T
    order = np.argsort(levels, kind="stable")
    return recombined(joint, each[order]), levels[order], result[order] == momentum
