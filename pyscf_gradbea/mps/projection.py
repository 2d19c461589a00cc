"""Between spin-adapted states and states of fixed spin projection.

The fictitious spin of `su2` points against the real one, so a left block whose real spin has the
projection m has m − (alpha − beta) / 2 in all.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .schmidt import schmidt_form
from .spin import clebsch_gordan, projections
from .state import MPS, Key, Label, Sector, Site, fuse


def recouple(
    state: MPS, sector: Sector, images: Callable[[int, Key], Iterator[tuple[Key, float]]]
) -> MPS:
    """Send each block to its `images`. A new label stacks all the old ones that lead to it."""
    rows = {sector.first_label: {state.sector.first_label: slice(0, state.nroots)}}
    sites = []
    for i, site in enumerate(state.sites):
        columns: dict[Label, dict[Label, slice]] = {}
        pieces = []
        for old, block in site.items():
            for key, factor in images(i, old):
                if factor and old[0] in rows.get(key[0], {}):
                    places = columns.setdefault(key[2], {})
                    end = max((place.stop for place in places.values()), default=0)
                    places.setdefault(old[2], slice(end, end + block.shape[1]))
                    pieces.append((key, rows[key[0]][old[0]], places[old[2]], factor * block))
        heights, widths = (
            {label: max(place.stop for place in places.values()) for label, places in side.items()}
            for side in (rows, columns)
        )
        new: Site = {key: np.zeros((heights[key[0]], widths[key[2]])) for key, *_ in pieces}
        for key, row, column, block in pieces:
            new[key][row, column] = block
        sites.append(new)
        rows = columns
    return MPS(sector, sites)


def to_sz(state: MPS, excess: int | None = None) -> MPS:
    """Return the component of a spin-adapted state with this 2 S_z, by default alpha − beta.

    The components have Condon and Shortley's phases. D grows severalfold.
    """
    if state.symmetry != "su2":
        return state
    (alpha, beta), own = state.sector.nelec, state.sector.nelec[0] - state.sector.nelec[1]
    excess = own if excess is None else excess
    steps = (own - excess) // 2

    def images(i: int, key: Key) -> Iterator[tuple[Key, float]]:
        left, local, right = key
        for m in projections(left[1]):
            for s in projections(local[1]):
                new = (left[0], m + excess), (local[0], s), (right[0], m + s + excess)
                sign = -1 if steps % 2 and not i else 1  # of coupling to the fictitious spin
                yield new, sign * clebsch_gordan(left[1], m, local[1], s, right[1], m + s)

    sector = replace(state.sector, symmetry="sz", nelec=(alpha - steps, beta + steps))
    return schmidt_form(recouple(schmidt_form(state).state, sector, images)).state


def to_su2(state: MPS, bond_dim: int) -> MPS:
    """Return the part of an `sz` state that has the lowest total spin, truncated."""
    excess, norb = state.sector.nelec[0] - state.sector.nelec[1], state.sector.norb
    total = sum(state.sector.nelec)

    def images(i: int, key: Key) -> Iterator[tuple[Key, float]]:
        left, local, right = key
        m, coupled = left[1] - excess, (local[0], abs(local[1]))
        # The rest of the chain must be able to undo the spin.
        highest = min(total - left[0], 2 * (norb - i) - total + left[0])
        for twos in range(abs(m), highest + 1, 2):
            for label in fuse("su2", (left[0], twos), coupled):
                factor = clebsch_gordan(twos, m, coupled[1], local[1], label[1], m + local[1])
                yield ((left[0], twos), coupled, label), factor

    sector = replace(state.sector, symmetry="su2")
    return schmidt_form(recouple(state, sector, images), bond_dim, 1e-8).state


def as_sz(state: MPS) -> MPS:
    """Return a spinless state as one whose electrons are all alpha."""
    if state.symmetry != "spinless":
        return state
    sites: list[Site] = [
        {((a[0],) * 2, (n[0],) * 2, (b[0],) * 2): x for (a, n, b), x in site.items()}
        for site in state.sites
    ]
    return MPS(replace(state.sector, symmetry="sz"), sites)
