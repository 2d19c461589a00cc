"""Carries many operators across one site at once, each as a row of an array.

Operators with one label share the layout of their rows, so their scalar products are a single
matrix product. The same `Crossing` runs in NumPy or C here, and on a GPU in `backend/gpu/`.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..system.blas import vector_kernels
from .blocks import Blocks, Bond, block_links
from .schmidt import Spectrum
from .spin import SiteOperator


class Crossing(NamedTuple):
    """A sum of terms Y += factor L X R.

    The columns of `table` are as in kernels/sandwiches.h. `transposed` locates each Rᵀ.
    """

    table: np.ndarray
    transposed: np.ndarray
    factors: np.ndarray


def _packed_offsets(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Return where `Processor.packed` puts each block, and its transpose."""
    sizes = blocks.heights * blocks.widths
    starts = 2 * (np.cumsum(sizes) - sizes)
    return starts, starts + sizes


def crossing(
    bra: Blocks,
    ket: Blocks,
    labels: tuple[tuple[int, ...], tuple[int, ...]],
    operator: SiteOperator,
    back: bool,
) -> Crossing:
    """Return what `transfer` does to operators with these `labels` on the two bonds, or else
    `transfer_back`. L lies in the bra's packed site, and R in the ket's.
    """
    a, b, before, after, factors = block_links(bra, ket, labels[0], operator, labels[1][1])
    on_left = ket.left.layout(labels[0], bra.left).offsets[ket.lefts[b], before]
    on_right = ket.right.layout(labels[1], bra.right).offsets[ket.rights[b], after]
    left, right = (
        (on_left, bra.heights[a], ket.heights[b]),
        (on_right, bra.widths[a], ket.widths[b]),
    )
    bras, kets = (np.array(_packed_offsets(x))[:, k] for x, k in ((bra, a), (ket, b)))
    columns = (*right, *left, bras[0], kets[1]) if back else (*left, *right, bras[1], kets[0])
    order = np.lexsort((columns[7], columns[0]))  # neighbours then share X R
    return Crossing(np.stack(columns, 1)[order], kets[int(not back), order], factors[order])


@cache
def _kernel() -> Callable[..., None] | None:
    if (library := vector_kernels()) is None:
        return None
    count, array = ctypes.c_int64, np.ctypeslib.ndpointer(flags="C")
    library.add_sandwiches.argtypes = [count, array, count, array, count, count, *[array] * 4]
    library.add_sandwiches.restype = None
    return library.add_sandwiches


class Processor:
    """Holds stacks of operators on the CPU, and carries them across sites.

    Blocks are padded with zeros to a `multiple`. A thread takes about `task_size` numbers at once.
    """

    arrays: ModuleType = np
    multiple, task_size = 1, 1 << 19

    def zeros(self, *shape: int) -> Any:
        return np.zeros(shape)

    def array(self, values: np.ndarray) -> Any:
        """Return a NumPy array as one of this processor's."""
        return values

    def numpy(self, values: Any) -> np.ndarray:
        return values

    def padded(self, block: np.ndarray) -> Any:
        extra = [(0, -size % self.multiple) for size in block.shape]
        return self.array(np.pad(block, extra) if self.multiple > 1 else block)

    def packed(self, site: dict[Any, Any], blocks: Blocks) -> Any:
        """Return each padded block of a site, and then its transpose, end to end."""
        shapes = zip(blocks.keys, blocks.heights.tolist(), blocks.widths.tolist())
        parts = (site[key] if key in site else self.zeros(*shape) for key, *shape in shapes)
        return self.arrays.concatenate([x.reshape(-1) for part in parts for x in (part, part.T)])

    def diagonal_row(self, bond: Bond, values: Spectrum) -> Any:
        """Return the scalar operator with these values on its diagonal, as a stack of one."""
        row, places = np.zeros((1, bond.layout((0, 0)).size)), bond.diagonal()
        for label, start in zip(bond.labels, bond.starts):
            row[0, places[start:][: len(values[label])]] = values[label]
        return self.array(row)

    def add(self, across: Crossing, site: Any, source: Any, target: Any) -> None:
        """Add each row of `source`, carried across the packed `site`, to that of `target`."""
        (table, _, factors), target = across, target[: len(source)]
        if not len(table):
            return
        if kernel := _kernel():
            half = np.empty((table[:, 1] * table[:, 5]).max())
            rows = len(source), source, source.shape[1], target, target.shape[1]
            kernel(*rows, len(table), table, factors, site, half)
            return
        for (x, m, n, y, p, q, left, right), factor in zip(table, factors):
            half = source[:, x : x + m * n].reshape(-1, n) @ site[right:][: n * q].reshape(n, q)
            whole = factor * site[left:][: p * m].reshape(p, m) @ half.reshape(-1, m, q)
            target[:, y : y + p * q] += whole.reshape(-1, p * q)


CPU = Processor()
