"""Where the blocks of states and operators lie, as arrays of indices.

A label may end in an irrep. The arrays give it one anyway, which is then 0.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .spin import SiteOperator
from .state import LOCAL_STATES, fuse
from .transfer import links

SPINS, IRREPS = 1 << 10, 8  # the room for each in a label's code
MOST_LINKS = 6  # from one block: three spins on its left, and two on its right


def _codes(count: Any, twos: Any, irrep: Any) -> Any:
    return (count * SPINS + twos + SPINS // 2) * IRREPS + irrep


def _triple(label: tuple[int, ...]) -> tuple[int, ...]:
    return (*label, 0)[:3]


class Bond:
    """A bond's labels in rising order. `sizes` are their `dims`, padded to a `multiple`."""

    def __init__(self, symmetry: str, dims: Mapping[Any, int], multiple: int = 1) -> None:
        self.symmetry, self.labels = symmetry, sorted(dims)
        self.index = {label: number for number, label in enumerate(self.labels)}
        self.dims = np.array([dims[label] for label in self.labels], int)
        self.sizes = -(-self.dims // multiple) * multiple
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.columns = np.array([*map(_triple, self.labels)], int).reshape(-1, 3).T
        self._codes = _codes(*self.columns)
        self._layouts: dict[Any, Layout] = {}

    def find(self, count: Any, twos: Any, irrep: Any) -> np.ndarray:
        """Return the numbers of these labels, or -1 where the bond has none."""
        codes = _codes(count, twos, irrep)
        places = np.minimum(np.searchsorted(self._codes, codes), len(self._codes) - 1)
        return np.where(self._codes[places] == codes, places, -1)

    def layout(self, label: tuple[int, ...], bra: "Bond | None" = None) -> "Layout":
        """Return where the blocks lie for operators with this label, from this bond to `bra`."""
        key = _triple(label), None if bra is self else bra
        if key not in self._layouts:
            (count, twos, irrep), bra = key[0], bra or self
            counts, spins, irreps = self.columns[:, :, None]
            su2 = self.symmetry == "su2"
            reached = spins + (np.arange(-twos, twos + 1, 2) if su2 else twos)
            bras = bra.find(counts + count, reached, irreps ^ irrep)
            used = (bras >= 0) & (reached + spins >= twos if su2 else True)
            sizes = used * bra.sizes[bras] * self.sizes[:, None]
            offsets = np.cumsum(sizes).reshape(sizes.shape) - sizes
            self._layouts[key] = Layout(offsets, int(sizes.sum()))
        return self._layouts[key]

    def diagonal(self) -> np.ndarray:
        """Return the place of each state's diagonal element in the row of a scalar operator."""
        starts = self.layout((0, 0)).offsets[:, 0]
        return np.concatenate([x + (n + 1) * np.arange(n) for x, n in zip(starts, self.sizes)])


class Layout(NamedTuple):
    """A row holds an operator's blocks <bra|operator|ket> end to end.

    `offsets` are at [ket's label, shift]. The shift counts the bra's spins from the lowest up.
    """

    offsets: np.ndarray
    size: int


class Blocks:
    """The blocks that a site of this `irrep` can have between two bonds, in the order of `keys`.

    With no irrep the site is always empty, and stands for the bond itself. `lefts` and `rights`
    number each block's labels, and `states` its local state.
    """

    def __init__(self, left: Bond, right: Bond, irrep: int | None = 0) -> None:
        self.left, self.right, symmetry = left, right, left.symmetry
        states, found = LOCAL_STATES[symmetry][: 1 if irrep is None else None], []
        self.keys: list[Any] = []
        for number, label in enumerate(left.labels):
            for state, local in enumerate(states):
                own = ((irrep or 0) * (local[0] % 2),)[: len(label) - 2]
                for count, twos in fuse(symmetry, label, local):
                    end = count, twos, *(x ^ label[2] for x in own)
                    if end in right.index:
                        self.keys.append((label, (*local, *own), end))
                        found.append((number, state, twos > label[1], right.index[end]))
        self.lefts, self.states, self.raised, self.rights = np.array(found, int).reshape(-1, 4).T
        self.heights, self.widths = left.sizes[self.lefts], right.sizes[self.rights]
        self._numbers = np.full((len(left.labels) + 1, len(states), 2), -1)
        self._numbers[self.lefts, self.states, self.raised] = np.arange(len(found))

    def find(self, lefts: np.ndarray, states: np.ndarray, raised: np.ndarray) -> np.ndarray:
        """Return the numbers of these blocks, or -1 where there is none."""
        return self._numbers[lefts, states, raised]


@cache
def _links_from(
    symmetry: str, twos: int, before: int, operator: SiteOperator, after: int
) -> np.ndarray:
    """Return the links from a ket with this left spin, at [local state, raised, link, column].

    The columns are the bra's change in the left spin, its local state and whether that raises the
    spin, the shifts on the left and on the right, and the factor.
    """
    states, su2 = LOCAL_STATES[symmetry], symmetry == "su2"
    table, used = np.zeros((len(states), 2, MOST_LINKS, 6)), np.zeros((len(states), 2), int)
    for left in fuse(symmetry, (0, twos), (0, before)) if twos >= 0 or not su2 else ():
        for bra, ket, factor in links(symmetry, (left, (0, twos)), (before, after), operator):
            place = states.index(ket[1]), int(ket[2][1] > twos)
            shifts = (left[1] - twos + before) // 2, (bra[2][1] - ket[2][1] + after) // 2
            row = left[1] - twos, states.index(bra[1]), bra[2][1] > left[1]
            table[(*place, used[place])] = *row, *(shifts if su2 else (0, 0)), factor
            used[place] += 1
    return table


@cache
def _link_table(symmetry: str, lowest: int, highest: int, *operator: Any) -> np.ndarray:
    return np.array([_links_from(symmetry, x, *operator) for x in range(lowest, highest + 1)])


class Links(NamedTuple):
    """Pairs of blocks that an operator joins, with their shifts in the layouts on both sides."""

    bras: np.ndarray
    kets: np.ndarray
    left_shifts: np.ndarray
    right_shifts: np.ndarray
    factors: np.ndarray


def block_links(
    bra: Blocks, ket: Blocks, before: tuple[int, ...], operator: SiteOperator, after: int
) -> Links:
    """Return `transfer.links` for a whole site.

    `before` is the label of the operator on its left bond, and `after` the spin of the product.
    """
    (count, twos, irrep), symmetry = _triple(before), ket.left.symmetry
    counts, spins, irreps = ket.left.columns[:, ket.lefts]
    lowest, highest = int(spins.min(initial=0)), int(spins.max(initial=0))
    table = _link_table(symmetry, lowest, highest, twos, operator, after)
    rows = table[spins - lowest, ket.states, ket.raised]
    kets, used = np.nonzero(rows[:, :, -1])
    rows = rows[kets, used]
    change, states, raised, *shifts = rows[:, :-1].astype(int).T
    lefts = bra.left.find(counts[kets] + count, spins[kets] + change, irreps[kets] ^ irrep)
    bras = bra.find(lefts, states, raised)
    factors = rows[:, -1] * (1 - 2 * (operator.label[0] * counts[kets] % 2))  # Jordan-Wigner
    return Links(*(x[bras >= 0] for x in (bras, kets, *shifts, factors)))
