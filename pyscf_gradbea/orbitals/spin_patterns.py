"""Which way each open-shell centre's spin points: as a user names it, or in every way that fits."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from ..hamiltonian.hamiltonian import Hamiltonian, group_of, interaction_of

LEAST_MOMENT = 0.25  # of a localized orbital that belongs to a centre
SAME_CENTRE = 0.25  # an exchange integral, as a share of a magnetic orbital's usual largest one
CENTRES = range(3, 9)  # two have one pattern, and more have too many


def guess_occupations(guess: str, hamiltonian: Hamiltonian) -> np.ndarray:
    """Return a named determinant's occupations, shape (2, n), or raise InputError."""
    filled = np.array([[letter in both for letter in guess] for both in ("2a", "2b")], int)
    counts, (alpha, beta) = tuple(filled.sum(1).tolist()), hamiltonian.nelec
    if len(guess) != hamiltonian.norb:
        raise InputError(
            f"guess has {len(guess)} letters, but there are {hamiltonian.norb} orbitals"
        )
    if counts != (alpha, beta):
        raise InputError(
            f"guess has {counts[0]} alpha and {counts[1]} beta electrons, but the system has "
            f"{alpha} and {beta}"
        )
    group = group_of(hamiltonian)
    if group and np.bitwise_xor.reduce(group.orbsym * (filled.sum(0) % 2)) != group.wfnsym:
        raise InputError(
            f"guess is no determinant of the irrep {group.name}; set wfnsym, or point_group=False"
        )
    return filled


def hund_centres(hamiltonian: Hamiltonian, magnetic: np.ndarray) -> list[np.ndarray]:
    """Return a mask for each set of several `magnetic` orbitals that Hund's rule ties together."""
    if not magnetic.any():
        return []
    exchange = interaction_of(hamiltonian).exchange() * np.outer(magnetic, magnetic)
    np.fill_diagonal(exchange, 0)
    usual = np.median(exchange.max(1)[magnetic])
    count, labels = connected_components(exchange > SAME_CENTRE * usual)
    return [mask for label in range(count) if (mask := magnetic & (labels == label)).sum() > 1]


def _centres(hamiltonian: Hamiltonian, spin: np.ndarray, local: np.ndarray) -> list[np.ndarray]:
    """Return the localized orbitals of each centre, as columns."""
    magnetic = abs(np.einsum("pk,pq,qk->k", local, spin, local)) > LEAST_MOMENT
    return [local[:, mask] for mask in hund_centres(hamiltonian.rotated(local), magnetic)]


def other_patterns(
    hamiltonian: Hamiltonian, density: np.ndarray, localized: Callable[[], np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield a mean field's densities with whole centres flipped, wherever S_z allows that."""
    charge, spin = density[0] + density[1], density[0] - density[1]
    if np.vdot(spin, spin) < 1.5 * min(CENTRES):
        return
    if len(centres := _centres(hamiltonian, spin, localized())) not in CENTRES:
        return
    parts = np.array([x @ x.T @ spin @ x @ x.T for x in centres])
    moments = np.trace(parts, axis1=1, axis2=2)
    # Without a net spin, flipping all centres changes nothing.
    first = (1,) if len(set(hamiltonian.nelec)) == 1 else (1, -1)
    for signs in product(first, *[(1, -1)] * (len(centres) - 1)):
        if -1 in signs and abs(np.dot(signs, moments) - moments.sum()) < abs(moments).min():
            flipped = np.tensordot(signs, parts, 1)
            yield np.array([charge + flipped, charge - flipped]) / 2
