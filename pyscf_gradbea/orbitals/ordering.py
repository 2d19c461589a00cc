"""Orders for the chain, from the couplings between each pair of orbitals."""

from collections.abc import Callable

import numpy as np

MOVES_PER_PAIR = 25
NEARBY = 8


def _distances(count: int) -> np.ndarray:
    return abs(np.subtract.outer(*[np.arange(count)] * 2))


def fiedler_order(weights: np.ndarray) -> np.ndarray:
    """Order the nodes of a graph by the second eigenvector of its Laplacian."""
    weights = abs(weights) + 1e-9 * abs(weights).max()  # joins parts that are disconnected
    laplacian = np.diag(weights.sum(1)) - weights
    return np.argsort(np.linalg.eigh(laplacian)[1][:, min(1, len(weights) - 1)], kind="stable")


def chain_order(weights: np.ndarray) -> np.ndarray:
    """Return Fiedler's order, then the best swaps while they lower Σ w_ij |i − j|."""
    order = fiedler_order(weights)
    distance = _distances(len(order))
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


def _moved(order: np.ndarray, start: int, stop: int, choice: float) -> np.ndarray:
    """Return the order with a stretch reversed, or its ends swapped, or rolled."""
    moved, stretch = order.copy(), order[start:stop]
    if choice < 1 / 3:
        moved[start:stop] = stretch[::-1]
    elif choice < 2 / 3:
        moved[start], moved[stop - 1] = stretch[-1], stretch[0]
    else:
        cut = 1 + int((3 * choice - 2) * (len(stretch) - 1))
        moved[start:stop] = np.concatenate([stretch[cut:], stretch[:cut]])
    return moved


def compact_cost(weights: np.ndarray, order: np.ndarray) -> float:
    """Return Σ w_ij √|i − j|."""
    return float(np.vdot(abs(weights[np.ix_(order, order)]), np.sqrt(_distances(len(order)))))


def compact_order(
    weights: np.ndarray, rng: np.random.Generator, check_deadline: Callable[[], None]
) -> np.ndarray:
    """Anneal `compact_cost`.

    Where D is far too small, DMRG drops a long coupling whole, and its length costs no more. Many
    short ones and a few very long ones then beat the even spread of `chain_order`.
    """
    count = len(weights)
    if count < 3:
        return np.arange(count)
    order, moves = np.arange(count), MOVES_PER_PAIR * count**2
    lengths = np.sqrt(_distances(count))
    weights = abs(weights) * (lengths > 0)
    cost = np.vdot(weights, lengths)
    allowances = (
        np.geomspace(0.5, 0.01, moves) * weights.sum() / count * rng.exponential(size=moves)
    )
    starts, reach = rng.integers(count, size=moves), rng.choice([count, NEARBY], moves)
    others = (starts + rng.integers(1, np.minimum(reach, count))) % count
    ends = np.sort([starts, others], axis=0).T.tolist()
    for (start, last), choice, allowance in zip(ends, rng.random(moves), allowances):
        check_deadline()
        tried = _moved(order, start, last + 1, choice)
        if (result := np.vdot(weights.take(tried, 0).take(tried, 1), lengths)) < cost + allowance:
            order, cost = tried, result
    return order
