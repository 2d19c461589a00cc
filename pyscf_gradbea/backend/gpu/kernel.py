"""The one Triton kernel, which runs any table of `tables.py`. Each program takes one tile of C."""

from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from .tables import COUNT, MULTIPLE, STEP_C, K, M, N


class Tiling(NamedTuple):
    size: int  # of a square tile of C
    depth: int  # of the pieces of A and B
    warps: int
    stages: int


TILINGS = Tiling(32, 16, 2, 2), Tiling(64, 32, 4, 3)
TILE_POWER = 1.45  # of its size, with which the time of a tile grows
SUMMED_DEPTH = 2048  # a program adds up products over x until their k come to about this


@triton.jit
def multiply_tiles(  # type: ignore[no-untyped-def]
    a,
    b,
    c,
    table,
    factors,
    owners,
    firsts,
    SIZE: tl.constexpr,
    DEPTH: tl.constexpr,
    MULTIPLE: tl.constexpr,
    ADDING: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """The table has a last column, for the products that one program adds up. All but that and the
    count are divided by MULTIPLE, so that the compiler knows the alignment."""
    owner = tl.load(owners + tl.program_id(0))
    tile, row = (tl.program_id(0) - tl.load(firsts + owner)).to(tl.int32), table + 14 * owner
    m = tl.load(row + 3).to(tl.int32) * MULTIPLE
    n = tl.load(row + 4).to(tl.int32) * MULTIPLE
    k = tl.load(row + 5).to(tl.int32) * MULTIPLE
    count, share = tl.load(row + 6).to(tl.int32), tl.load(row + 13).to(tl.int32)
    row_a = tl.load(row + 7).to(tl.int32) * MULTIPLE
    row_b = tl.load(row + 8).to(tl.int32) * MULTIPLE
    row_c = tl.load(row + 9).to(tl.int32) * MULTIPLE
    step_a, step_b = tl.load(row + 10) * MULTIPLE, tl.load(row + 11) * MULTIPLE
    down, across, pieces = tl.cdiv(m, SIZE), tl.cdiv(n, SIZE), tl.cdiv(k, DEPTH)
    i = tile % down * SIZE + tl.arange(0, SIZE)
    j = tile // down % across * SIZE + tl.arange(0, SIZE)
    first = tile // (down * across) * share
    a += tl.load(row) * MULTIPLE + first * step_a
    b += tl.load(row + 1) * MULTIPLE + first * step_b
    c += (tl.load(row + 2) + first * tl.load(row + 12)) * MULTIPLE
    total = tl.zeros((SIZE, SIZE), c.dtype.element_ty)
    for piece in range(tl.minimum(share, count - first) * pieces):
        x, l = piece // pieces, piece % pieces * DEPTH + tl.arange(0, DEPTH)
        in_a, in_b = (i[:, None] < m) & (l[None, :] < k), (l[:, None] < k) & (j[None, :] < n)
        left = tl.load(a + x * step_a + i[:, None] * row_a + l[None, :], in_a, 0.0)
        right = tl.load(b + x * step_b + l[:, None] + j[None, :] * row_b, in_b, 0.0)
        total = tl.dot(left, right, total, input_precision=PRECISION, out_dtype=total.dtype)
    places, in_c = c + i[:, None] * row_c + j[None, :], (i[:, None] < m) & (j[None, :] < n)
    if ADDING:
        tl.atomic_add(places, total * tl.load(factors + owner), in_c, sem="relaxed")
    else:
        tl.store(places, total, in_c)


def constants(tiling: Tiling, adding: bool, dtype: torch.dtype) -> dict[str, Any]:
    """Return the kernel's constants. Three TF32 products are as exact as single precision."""
    precision = "ieee" if dtype == torch.float64 else "tf32x3"
    sizes = {"SIZE": tiling.size, "DEPTH": tiling.depth, "MULTIPLE": MULTIPLE}
    return sizes | {"ADDING": adding, "PRECISION": precision}


class Launches:
    """A table on the device, split by the tiling that suits each row."""

    def __init__(
        self, table: np.ndarray, factors: np.ndarray | None, dtype: Any, place: torch.device
    ) -> None:
        shares = np.where(table[:, STEP_C], 1, np.maximum(SUMMED_DEPTH // table[:, K].clip(32), 1))
        stored = np.column_stack([table // MULTIPLE, shares])
        stored[:, COUNT] = table[:, COUNT]
        sizes = np.array([[x.size] for x in TILINGS])
        tiles = -(-table[:, M] // sizes) * -(-table[:, N] // sizes)
        chosen, self._launches = np.argmin(tiles * sizes**TILE_POWER, 0), []
        scales = np.ones(len(table)) if factors is None else factors
        for number in np.unique(chosen):
            tiling, own = TILINGS[number], chosen == number
            counts = tiles[number, own] * -(-table[own, COUNT] // shares[own])
            rows, repeats, firsts = (
                torch.tensor(x, device=place)
                for x in (stored[own], counts, np.cumsum(counts) - counts)
            )
            owners = torch.repeat_interleave(repeats, output_size=int(counts.sum()))
            arrays = rows, torch.tensor(scales[own], dtype=dtype, device=place), owners, firsts
            options = {"num_warps": tiling.warps, "num_stages": tiling.stages}
            options |= constants(tiling, factors is not None, dtype)
            self._launches.append((multiply_tiles[(len(owners),)], arrays, options))

    def __call__(self, a: Tensor, b: Tensor, c: Tensor) -> None:
        for launch, arrays, options in self._launches:
            launch(a, b, c, *arrays, **options)
