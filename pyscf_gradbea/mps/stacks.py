"""Carries many operators across one site at once, each as a row of an array.

A row holds the blocks <bra|operator|ket> of one bond, end to end. Operators with one label share
that layout, so their scalar products are a single matrix product.
"""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..system.blas import vector_kernels
from .schmidt import Spectrum
from .spin import SiteOperator
from .state import Key, Label, Site, fuse
from .transfer import Pair, links


class Layout(NamedTuple):
    blocks: dict[Pair, tuple[int, int, int]]  # offset, rows and columns
    size: int


def layout(symmetry: str, bond: Spectrum, label: Label) -> Layout:
    """Return where the blocks lie for operators with this label."""
    blocks, size = {}, 0
    for ket, values in bond.items():
        for bra in fuse(symmetry, ket, label):
            if bra in bond:
                blocks[bra, ket] = size, len(bond[bra]), len(values)
                size += len(bond[bra]) * len(values)
    return Layout(blocks, size)


def diagonal_row(bond: Spectrum) -> np.ndarray:
    """Return the scalar operator with these values on its diagonal, as a stack of one."""
    return np.concatenate([np.diag(values).ravel() for values in bond.values()])[None]


class PackedSite(NamedTuple):
    """Each block of a site, and then its transpose."""

    data: np.ndarray
    offsets: dict[Key, tuple[int, int]]

    @classmethod
    def of(cls, site: Site) -> "PackedSite":
        parts = [x.ravel() for block in site.values() for x in (block, block.T)]
        starts = np.cumsum([0, *map(len, parts)]).tolist()
        return cls(
            np.concatenate(parts, dtype=float), dict(zip(site, zip(starts[::2], starts[1::2])))
        )


@cache
def _kernel() -> Callable[..., None] | None:
    if (library := vector_kernels()) is None:
        return None
    count, array = ctypes.c_int64, np.ctypeslib.ndpointer(flags="C")
    library.add_sandwiches.argtypes = [count, array, count, array, count, count, *[array] * 4]
    library.add_sandwiches.restype = None
    return library.add_sandwiches


class Crossing(NamedTuple):
    """A sum of terms Y += factor L X R. The columns of `table` are as in kernels/sandwiches.h."""

    table: np.ndarray
    factors: np.ndarray
    site: np.ndarray

    def add(self, source: np.ndarray, target: np.ndarray) -> None:
        """Add each row of `source`, carried across, to that of `target`."""
        target = target[: len(source)]
        if not len(self.table):
            return
        if kernel := _kernel():
            half = np.empty((self.table[:, 1] * self.table[:, 5]).max())
            rows = len(source), source, source.shape[1], target, target.shape[1]
            kernel(*rows, len(self.table), self.table, self.factors, self.site, half)
            return
        for (x, m, n, y, p, q, left, right), factor in zip(self.table, self.factors):
            half = source[:, x : x + m * n].reshape(-1, n) @ self.site[right:][: n * q].reshape(
                n, q
            )
            whole = factor * self.site[left:][: p * m].reshape(p, m) @ half.reshape(-1, m, q)
            target[:, y : y + p * q] += whole.reshape(-1, p * q)


def crossing(
    symmetry: str,
    site: PackedSite,
    sides: tuple[Layout, Layout],
    operator: SiteOperator,
    ranks: tuple[int, int],
    back: bool,
) -> Crossing:
    """Return what `transfer` does between the layouts on both `sides`, or else `transfer_back`."""

    def terms() -> Iterator[tuple[float, ...]]:
        for pair, left in sides[0].blocks.items():
            for bra, ket, factor in links(symmetry, pair, ranks, operator):
                if (a := site.offsets.get(bra)) and (b := site.offsets.get(ket)):
                    right = sides[1].blocks[bra[2], ket[2]]
                    if back:
                        yield *right, *left, a[0], b[1], factor
                    else:
                        yield *left, *right, a[1], b[0], factor

    rows = np.array(list(terms())).reshape(-1, 9)
    rows = rows[np.lexsort((rows[:, 7], rows[:, 0]))]  # neighbours then share X R
    return Crossing(rows[:, :8].astype(np.int64), rows[:, 8].copy(), site.data)
