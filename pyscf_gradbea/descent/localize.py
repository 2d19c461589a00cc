"""Edmiston-Ruedenberg localization from the integrals alone, and a good order for a chain."""

import numpy as np
from scipy.linalg import expm

MAX_JACOBI_SWEEPS = 30


def _rounds(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """A round-robin tournament: disjoint pairs in each round, and every pair once."""
    seats, rounds = list(range(count + count % 2)), []
    for _ in seats[1:]:
        pairs = np.array([seats[: len(seats) // 2], seats[: len(seats) // 2 - 1 : -1]])
        rounds.append(tuple(pairs[:, pairs.max(0) < count]))
        seats.insert(1, seats.pop())
    return rounds


def localize(factors: np.ndarray, orbitals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mixes the columns of `orbitals` so as to maximize Σ_i (ii|ii) = Σ_iP (L_Pii)²."""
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


def fiedler_order(weights: np.ndarray) -> np.ndarray:
    """Orders the nodes of a graph by the second eigenvector of its Laplacian."""
    weights = abs(weights) + 1e-9 * abs(weights).max()  # joins parts that are disconnected
    laplacian = np.diag(weights.sum(1)) - weights
    return np.argsort(np.linalg.eigh(laplacian)[1][:, min(1, len(weights) - 1)], kind="stable")


def chain_order(weights: np.ndarray) -> np.ndarray:
    """Fiedler's order, then the best swaps while they lower Σ w_ij |i − j|."""
    order = fiedler_order(weights)
    distance = abs(np.subtract.outer(*[np.arange(len(order))] * 2))
    for _ in range(10 * len(order)):
        w = abs(weights[np.ix_(order, order)]) * (distance > 0)
        cost = w @ distance  # of the orbital now at i, were it at j
        change = cost - np.diag(cost)[:, None]
        change = change + change.T + 2 * w * distance
        i, j = np.unravel_index(change.argmin(), change.shape)
        if change[i, j] >= -1e-9 * w.sum():
            break
        order[[i, j]] = order[[j, i]]
    return order
