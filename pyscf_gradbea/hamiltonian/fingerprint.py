"""A few numbers that tell one Hamiltonian from another, and survive rounding."""

import numpy as np

from .hamiltonian import Hamiltonian, h1_by_spin, interaction_of

PROBES = 8
IDENTICAL, ROUNDED = 1e-10, 2e-5  # the second passes a file written with six decimals
RECONVERGED = 1e-4  # between the integrals of two SCF runs from different guesses


def fingerprint(hamiltonian: Hamiltonian) -> np.ndarray:
    """Return the constant, then the integrals' projections on fixed matrices of norm 1.

    Checkpoints store this, so the formula must never change.
    """
    norb = hamiltonian.norb
    counter = np.arange(1.0, 4 * PROBES * norb**2 + 1).reshape(PROBES, 2, 2, norb, norb)
    probes = np.sin(counter * np.sqrt(counter))
    probes += probes.swapaxes(-1, -2)
    probes /= np.linalg.norm(probes, axis=(-1, -2), keepdims=True)
    h1, potential = h1_by_spin(hamiltonian), interaction_of(hamiltonian).potential
    values = [(np.vdot(h1, left), np.vdot(left, potential(right))) for left, right in probes]
    return np.append(hamiltonian.ecore, values)


def distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(abs(first - second).max())


def level_shift(first: np.ndarray, second: np.ndarray, norb: int) -> float:
    """Return about the most by which two Hamiltonians' levels differ, apart from their constants.

    A probe of norm 1 has elements of about 1 / n, so that is the share which it sees of a change.
    """
    return norb * distance(first[1:], second[1:])
