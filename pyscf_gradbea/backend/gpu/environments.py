"""The operators of the left and right blocks, and the product of H with a pair's vectors."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...mps.blocks import Bond, Links, block_links
from ...mps.stacks import crossing
from ...mps.state import LOCAL_STATES
from ...system.scratch import scratch_array
from .chain import Chain, Pair
from .device import Device
from .memory import Placement, Shelf
from .tables import Sandwiches, carrying, rows
from .terms import Label, Mixing, Term, Terms

SCALAR = 0, 0, 0
Sites = tuple[int | None, int | None]  # on both sides of a bond


class Environment(NamedTuple):
    """For each label, a row for each channel. A label that is missing has only zeros."""

    bra: Bond
    ket: Bond
    stacks: dict[Label, Tensor]


class Mixed:
    """The mixed stacks of one side, end to end in `data`."""

    def __init__(
        self, device: Device, mixings: dict[Label, Mixing], bra: Bond, ket: Bond, dtype: Any
    ) -> None:
        self.mixings, self.bra, self.ket = mixings, bra, ket
        self.sizes = {label: ket.layout(label, bra).size for label in mixings}
        totals = [x.height * self.sizes[label] for label, x in mixings.items()]
        self.starts = dict(zip(mixings, np.cumsum([0, *totals]).tolist()))
        self.data = device.zeros(sum(totals), dtype=dtype)

    def stack(self, label: Label) -> Tensor:
        shape = self.mixings[label].height, self.sizes[label]
        return self.data[self.starts[label] :][: shape[0] * shape[1]].view(shape)

    def place(self, label: Label, row: int) -> tuple[int, int]:
        """Return the offset of a row, and its length."""
        return self.starts[label] + row * self.sizes[label], self.sizes[label]


def _matched(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs of indices at which the two arrays are equal."""
    order = np.argsort(second)
    low, high = (np.searchsorted(second[order], first, side) for side in ("left", "right"))
    own = np.repeat(np.arange(len(first)), high - low)
    return own, order[low[own] + np.arange(len(own)) - np.searchsorted(own, own)]


def _products(
    term: Term, links: Sequence[Links], bra: Pair, ket: Pair, left: Mixed, right: Mixed
) -> Sandwiches:
    """Return Σ L x Rᵀ for one term. The arrays are those of R, x, L and the image."""
    middles = (
        out.middles[x.bras] * len(ket.middle.labels) + own.middles[x.kets]
        for x, out, own in zip(links, bra.halves, ket.halves)
    )
    a, b = (Links(*(x[own] for x in side)) for side, own in zip(links, _matched(*middles)))
    (m, n), (p, q) = (
        (x.halves[0].sizes[i], x.halves[1].sizes[j])
        for x, i, j in ((ket, a.kets, b.kets), (bra, a.bras, b.bras))
    )
    places = []
    for side, mixed, shifts, kets in (
        (0, left, a.left_shifts, a.kets),
        (1, right, b.right_shifts, b.kets),
    ):
        label = term.labels[2 * side]
        start, step = mixed.place(label, term.rows[side])
        offsets = mixed.ket.layout(label, mixed.bra).offsets
        places.append((start + offsets[ket.halves[side].outers[kets], shifts], step))
    (in_left, left_step), (in_right, right_step) = places
    (x, x_row), (y, y_row) = ket.places(a.kets, b.kets), bra.places(a.bras, b.bras)
    _, shared, feeds = np.unique(3 * x + b.right_shifts, return_index=True, return_inverse=True)
    first = rows(in_right, x, 0, q, m, n, term.count, n, x_row, m, right_step, 0, q * m)
    second = rows(in_left, 0, y, p, q, m, term.count, m, m, y_row, left_step, q * m, 0)
    return Sandwiches(first[shared], second, feeds, a.factors * b.factors)


class Local:
    """H between the spaces of two pairs, as a function of the ket's vectors."""

    def __init__(self, terms: Terms, bra: Pair, ket: Pair, left: Mixed, right: Mixed) -> None:
        self.terms, self.bra, self.sides = terms.terms, bra, (left, right)

        @cache
        def links(side: int, *operator: Any) -> Links:
            return block_links(bra.halves[side].blocks, ket.halves[side].blocks, *operator)

        parts = []
        for term in self.terms:
            own = [
                links(k, term.labels[k], term.operators[k], term.labels[k + 1][1]) for k in (0, 1)
            ]
            if all(len(x.kets) for x in own):
                parts.append(_products(term, own, bra, ket, left, right))
        self._run = bra.device.sandwiches(Sandwiches.joined(parts), left.data.dtype)

    def __call__(self, vectors: Tensor) -> Tensor:
        left, right = (x.data for x in self.sides)
        images = left.new_zeros(len(vectors), self.bra.size)
        for x, image in zip(vectors.to(left.dtype).contiguous(), images):
            self._run(right, x, left, image)
        return images.double()

    def diagonal(self) -> Tensor:
        """Return the diagonal of the scalar terms, which is nearly that of H."""
        device, states = self.bra.device, LOCAL_STATES[self.bra.middle.symmetry]
        scalars = [x for x in self.terms if set(x.labels) == {SCALAR}]
        if not scalars:
            return device.zeros(self.bra.size)
        factors = []
        for side, (mixed, half) in enumerate(zip(self.sides, self.bra.halves)):
            own = np.concatenate([x.rows[side] + np.arange(x.count) for x in scalars])
            outer = mixed.stack(SCALAR)[:, device.array(half.outer.diagonal())][device.array(own)]
            elements = (dict(x.operators[side].elements) for x in scalars)
            values = np.array([[x.get((state, state), 0.0) for state in states] for x in elements])
            local = device.array(values.repeat([x.count for x in scalars], 0), outer.dtype)
            blocks, places = map(np.concatenate, zip(*map(half.states, range(len(half.members)))))
            columns = half.outer.starts[half.outers[blocks]] + places, half.blocks.states[blocks]
            both = outer[:, device.array(columns[0])] * local[:, device.array(columns[1])]
            factors.append(both.split(half.totals.tolist(), 1))
        return torch.cat([(a.T @ b).view(-1) for a, b in zip(*factors)]).double()


class Environments:
    """Builds each environment when it is first needed, from its neighbour's.

    That neighbour then waits as `placement` says. With no placement it is dropped. So the
    environments behind a sweep are always fresh, and never come from half precision.
    """

    def __init__(
        self,
        terms: Callable[[int, Sites], Terms],
        chains: tuple[Chain, Chain],
        dtype: torch.dtype,
        placement: Placement | None,
        after_site: Callable[[], None],
    ) -> None:
        self.terms, (self.bra, self.ket), self.dtype = terms, chains, dtype
        self.device, self.placement, self.after_site = self.ket.device, placement, after_site
        self._held: tuple[dict[int, Environment], ...] = {}, {}  # left and right, by bond
        for held, bond in zip(self._held, (0, len(self.ket.sites))):
            edge = self.device.zeros(1, self.device.multiple**2, dtype=dtype)
            edge[0, 0] = 1
            held[bond] = Environment(self.bra.bonds[bond], self.ket.bonds[bond], {SCALAR: edge})

    def changed(self, site: int) -> None:
        """Drop the environments that hold this site."""
        left, right = self._held
        for held, stale in (
            (left, [k for k in left if k > site]),
            (right, [k for k in right if k <= site]),
        ):
            for bond in stale:
                del held[bond]

    def get(self, side: int, bond: int) -> Environment:
        """Return the left (side 0) or the right (side 1) environment of a bond."""
        held, step = self._held[side], -1 if side else 1
        for old in range((min if side else max)(held), bond, step):
            held[old + step] = self._extended(side, old)
            self.after_site()
        return held[bond]

    def _mixed(self, side: int, bond: int, mixings: dict[Label, Mixing]) -> Mixed:
        bra, ket, stacks = self.get(side, bond)
        mixed = Mixed(self.device, mixings, bra, ket, self.dtype)
        for label in mixings.keys() & stacks.keys():
            mixings[label].gather(
                stacks[label].to(self.device.place, self.dtype), mixed.stack(label)
            )
        return mixed

    def _shelve(self, side: int, bond: int) -> None:
        held = self._held[side]
        if self.placement is None:
            del held[bond]
            return
        shelf, stacks = self.placement.shelves[bond], held[bond].stacks
        for label, stack in stacks.items():
            stack = stack.half() if self.placement.half else stack
            if shelf is Shelf.DISK and stack.numel():
                stack = torch.from_numpy(scratch_array(self.device.numpy(stack)))
            stacks[label] = stack.cpu() if shelf is Shelf.HOST else stack

    def _extended(self, side: int, bond: int) -> Environment:
        """Return the environment of a bond, carried across the next site."""
        site, device, end = bond - side, self.device, bond + 1 - 2 * side
        terms = self.terms(site + 1, (site, None))
        source = self._mixed(side, bond, terms.mixings[side])
        self._shelve(side, bond)
        bonds = self.bra.bonds[end], self.ket.bonds[end]
        target = Mixed(device, terms.mixings[1 - side], *bonds, self.dtype)
        blocks = {chain: chain.blocks(site) for chain in {self.bra, self.ket}}
        packed = {
            x: device.packed({key: m[0] for key, m in x.sites[site].items()}, own).to(self.dtype)
            for x, own in blocks.items()
        }
        parts = []
        for (*labels, _), (operator, _), count, first in terms.terms:
            ends = labels[0], labels[1]
            across = crossing(blocks[self.bra], blocks[self.ket], ends, operator, back=bool(side))
            places = (x.place(ends[k], first[k]) for x, k in ((source, side), (target, 1 - side)))
            parts.append(carrying(across, count, *places))
        run = device.sandwiches(Sandwiches.joined(parts), self.dtype)
        run(packed[self.ket], source.data, packed[self.bra], target.data)
        del source
        return Environment(
            *bonds, {q: x.scatter(target.stack(q)) for q, x in target.mixings.items()}
        )

    def local(self, bond: int, sites: Sites, bra: Pair, ket: Pair) -> Local:
        """Return H for the `sites` on both sides of a bond."""
        terms, ends = (
            self.terms(bond, sites),
            (bond - (sites[0] is not None), bond + (sites[1] is not None)),
        )
        for side in 0, 1:  # both first, so that no mixed stack takes room while they are built
            self.get(side, ends[side])
        return Local(terms, bra, ket, *(self._mixed(k, ends[k], terms.mixings[k]) for k in (0, 1)))

    def expectation(self) -> float:
        """Return <bra|H|ket>."""
        stacks = self.get(0, len(self.ket.sites)).stacks
        return float(stacks[SCALAR][0, 0]) if stacks else 0.0
