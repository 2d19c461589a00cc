"""Edmiston-Ruedenberg localization from the integrals alone.

PySCF's localizers need basis functions, which an FCIDUMP file or a lattice does not have.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

MAX_JACOBI_SWEEPS = 30


def _rounds(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return a round-robin tournament: disjoint pairs in each round, and every pair once."""
    players, rounds = list(range(count + count % 2)), []
    for _ in players[1:]:
        pairs = np.array([players[: len(players) // 2], players[: len(players) // 2 - 1 : -1]])
        rounds.append(tuple(pairs[:, pairs.max(0) < count]))
        players.insert(1, players.pop())
    return rounds


def localize(
    factors: np.ndarray,
    orbitals: np.ndarray,
    rng: np.random.Generator,
    check_deadline: Callable[[], None],
) -> np.ndarray:
    """Mix the columns of `orbitals` so as to maximize Σ_i (ii|ii) = Σ_iP (L_Pii)²."""
    count = orbitals.shape[1]
    if count < 2:
        return orbitals
    kick = rng.normal(size=(count, count)) * 1e-3  # symmetry-adapted orbitals are a saddle point
    orbitals = orbitals @ expm(kick - kick.T)
    turned = np.ascontiguousarray((orbitals.T @ factors @ orbitals).transpose(1, 2, 0))
    scale = np.vdot(turned, turned)
    for _ in range(MAX_JACOBI_SWEEPS):
        gain = 0.0
        for i, j in _rounds(count):
            check_deadline()
            split, mixed = (turned[i, i] - turned[j, j]) / 2, turned[i, j]
            along, across = np.sum(split**2 - mixed**2, 1), 2 * np.sum(split * mixed, 1)
            gain += np.sum(np.hypot(along, across) - along)
            angles, turn = np.arctan2(across, along) / 4, np.eye(count)
            turn[i, i] = turn[j, j] = np.cos(angles)
            turn[j, i], turn[i, j] = np.sin(angles), -np.sin(angles)
            orbitals = orbitals @ turn
            turned = turn.T @ (turn.T @ turned.reshape(count, -1)).reshape(turned.shape)
        if gain <= 1e-8 * scale:
            break
    return orbitals
