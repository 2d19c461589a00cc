"""The MPO of up to two sites, as few products of a left and a right operator as its pattern allows.

Those operators are mixed from the channels of the two environments. So no operator is ever formed
on an enlarged block.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ...mps.spin import SiteOperator
from .device import Device
from .mpo import MPO

Label = tuple[int, ...]


class Term(NamedTuple):
    """`count` products with the same labels on all three bonds, and the same site operators.

    They begin at the `rows` of the mixed stacks for their left and for their right label.
    """

    labels: tuple[Label, Label, Label]
    operators: tuple[SiteOperator, SiteOperator]
    count: int  # type: ignore[assignment]
    rows: tuple[int, int]


class Mixing:
    """A sparse matrix from the channels of one label to a stack. Most rows pick one channel."""

    def __init__(self, device: Device, matrix: csr_array, dtype: torch.dtype) -> None:
        self.height, self.width = matrix.shape
        single = np.diff(matrix.indptr) == 1
        first = matrix.indptr[:-1][single]
        self._picks, self._sums = (device.array(np.flatnonzero(x)) for x in (single, ~single))
        self._picked = device.array(matrix.indices[first], torch.int64)
        self._weights = device.array(matrix.data[first, None], dtype)
        self._dense = device.array(matrix[np.flatnonzero(~single)].toarray(), dtype)

    def gather(self, channels: Tensor, stack: Tensor) -> None:
        stack[self._picks] = channels[self._picked].mul_(self._weights)
        stack[self._sums] = self._dense @ channels

    def scatter(self, stack: Tensor) -> Tensor:
        """Return the channels that the transposed matrix makes of a stack."""
        channels = self._dense.T @ stack[self._sums]
        return channels.index_add_(0, self._picked, stack[self._picks].mul_(self._weights))


def _entries(mpo: MPO, bond: int, sites: tuple[int | None, int | None]) -> Iterator[np.ndarray]:
    """Yield the columns of the two sites' product: middle spin, row, column and weight."""
    first, second = mpo.stacked(sites[0], bond, True).tocsc(), mpo.stacked(sites[1], bond, False)
    spins, second, parts = mpo.labels[bond][:, 1], second.tocsr(), []
    for spin in np.unique(spins):
        own = np.flatnonzero(spins == spin)
        product = (first[:, own] @ second[own]).tocoo()
        parts.append((np.full(product.nnz, spin), product.row, product.col, product.data))
    return map(np.concatenate, zip(*parts))


def _degrees(lines: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(lines, return_inverse=True, return_counts=True)
    return counts[inverse]


def _cover(kinds: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Have each entry join the others of its kind in its row or its column, whichever has more.

    Return each entry's product. Then for each product its kind, its side, and its channel there.
    """
    width = max(rows.max(initial=0), columns.max(initial=0)) + 1
    in_row, in_column = 2 * (kinds * width + rows), 2 * (kinds * width + columns) + 1
    chosen = np.where(_degrees(in_row) >= _degrees(in_column), in_row, in_column)
    lines, products = np.unique(chosen, return_inverse=True)
    return products, lines // 2 // width, lines % 2, lines // 2 % width


def _by_label(
    device: Device, matrix: csr_array, labels: np.ndarray, dtype: torch.dtype
) -> tuple[dict[Label, Mixing], np.ndarray]:
    """Split a matrix [product, channel] by the channels' labels. Add each product's row there."""
    own, starts = np.unique(labels, return_index=True, axis=0)
    owners = np.searchsorted(starts, matrix.indices[matrix.indptr[:-1]], "right") - 1
    ends, mixings, rows = [*starts[1:], len(labels)], {}, np.zeros(len(owners), int)
    for k in np.unique(owners):
        products = np.flatnonzero(owners == k)
        block = matrix[products][:, starts[k] : ends[k]]
        mixings[tuple(own[k].tolist())] = Mixing(device, block, dtype)
        rows[products] = np.arange(len(products))
    return mixings, rows


class Terms:
    """The `terms` of the `sites` on both sides of a bond, and the `mixings` of both sides by label.

    In the place of a site there may be None.
    """

    def __init__(
        self, device: Device, mpo: MPO, bond: int, sites: tuple[int | None, int | None], dtype: Any
    ) -> None:
        sides = mpo.labels[bond - (sites[0] is not None)], mpo.labels[bond + (sites[1] is not None)]
        spins, *places, weights = _entries(mpo, bond, sites)
        operators, channels = zip(*(divmod(x, len(side)) for x, side in zip(places, sides)))
        numbers = (np.unique(x, return_inverse=True, axis=0)[1].ravel() for x in sides)
        parts = (
            *(x[own] for x, own in zip(numbers, channels)),
            *operators,
            spins - spins.min(initial=0),
        )
        kinds = np.ravel_multi_index(parts, [x.max(initial=0) + 1 for x in parts])
        products, kinds, picking, picked = _cover(kinds, *channels)
        self.mixings, rows = [], []
        for side, labels in enumerate(sides):
            picks, summed = np.flatnonzero(picking == side), picking[products] != side
            values = np.append(np.ones(len(picks)), weights[summed])
            where = (
                np.append(picks, products[summed]),
                np.append(picked[picks], channels[side][summed]),
            )
            matrix = csr_array((values, where), (len(kinds), len(labels)))
            mixings, own = _by_label(device, matrix, labels, dtype)
            self.mixings.append(mixings)
            rows.append(own.tolist())
        entries = np.zeros(len(kinds), int)
        entries[products] = np.arange(len(products))  # any one of each product
        _, starts, counts = np.unique(kinds, return_index=True, return_counts=True)
        irrep, self.terms = 0 if sites[0] is None else int(mpo.orbsym[sites[0]]), []
        for start, count, k in zip(starts, counts.tolist(), entries[starts]):
            left, right = (tuple(side[own[k]].tolist()) for side, own in zip(sides, channels))
            first, second = (mpo.operators[x[k]] for x in operators)
            middle = left[0] + first.label[0], int(spins[k]), left[2] ^ irrep * (first.label[0] % 2)
            begin = rows[0][start], rows[1][start]
            self.terms.append(Term((left, middle, right), (first, second), count, begin))
