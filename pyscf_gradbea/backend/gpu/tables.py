"""Tables of matrix products, to which every contraction of a sweep is reduced.

A row stands for C[x] += factor A[x] B[x]ᵀ, for x below its count. A[x] is m by k, and B[x] is n by
k. The three lie in three flat arrays. If C's step in x is 0, the products add up. Every offset,
size and stride is a multiple of `MULTIPLE`, which lets the kernel load whole vectors.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...mps.stacks import Crossing

MULTIPLE = 4
# Offsets; sizes; the count; the strides between rows; the steps in x.
A, B, C, M, N, K, COUNT, ROW_A, ROW_B, ROW_C, STEP_A, STEP_B, STEP_C = range(13)


def rows(*columns: Any) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), 1).astype(np.int64)


def operations(table: np.ndarray) -> float:
    """Return the number of floating-point operations in a table."""
    return 2 * float(table[:, M : COUNT + 1].astype(float).prod(1).sum())


class Sandwiches(NamedTuple):
    """Products of three matrices, in two tables. Each row of `second` has as its B the result of
    the row of `first` that `feeds` names. Where that lies is left open."""

    first: np.ndarray
    second: np.ndarray
    feeds: np.ndarray
    factors: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Sandwiches"]) -> "Sandwiches":
        table = np.zeros((0, STEP_C + 1), np.int64)
        empty = cls(table, table, np.zeros(0, int), np.zeros(0))
        first, second, feeds, factors = zip(empty, *parts)
        starts = np.cumsum([0, *map(len, first)])
        shifted = [x + start for x, start in zip(feeds, starts)]
        return cls(*map(np.concatenate, (first, second, shifted, factors)))

    @property
    def sizes(self) -> np.ndarray:
        """The numbers in each result of `first`."""
        return self.first[:, M] * self.first[:, N] * self.first[:, COUNT]

    def batches(self, room: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield both tables and the factors, in parts whose first results fit into `room`."""
        ends, order = np.cumsum(self.sizes), np.argsort(self.feeds, kind="stable")
        starts, feeds, low = ends - self.sizes, self.feeds[order], 0
        while low < len(ends):
            high = int(np.searchsorted(ends, starts[low] + room, "right"))
            fed = order[slice(*np.searchsorted(feeds, (low, high)))]
            first, second = self.first[low:high].copy(), self.second[fed]
            first[:, C] = starts[low:high] - starts[low]
            second[:, B] = starts[self.feeds[fed]] - starts[low]
            yield first, second, self.factors[fed]
            low = high


def carrying(
    across: Crossing, count: int, source: tuple[int, int], target: tuple[int, int]
) -> Sandwiches:
    """Return the products that carry `count` operators across a site.

    `source` and `target` are the first row's offset, and the length of a row. The arrays are the
    ket's packed site, the source, the bra's packed site, and the target.
    """
    x, m, n, y, p, q, left, right = across.table.T
    new = np.append(True, (np.diff(x) != 0) | (np.diff(right) != 0))[: len(x)]
    first = rows(across.transposed, source[0] + x, 0, q, m, n, count, n, n, m, 0, source[1], q * m)
    second = rows(left, 0, target[0] + y, p, q, m, count, m, m, q, 0, q * m, target[1])
    return Sandwiches(first[new], second, np.cumsum(new) - 1, across.factors)
