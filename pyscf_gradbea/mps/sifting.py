"""The order of the modes in which a state loses least when it is cut to a smaller bond dimension.

The loss is −ln <ψ|P_1 P_2 …|ψ>, where P_b keeps the largest Schmidt values of bond b. It counts
a dropped correlation once, however many bonds that crosses, where a sum over bonds counts each.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .entropy import significant_form
from .gates import Bond
from .schmidt import Spectrum, count_kept, weighted
from .state import MPS, Label, Site

PASSES = 3
HEADROOM = 2  # swaps keep this many times the state's own bond dimension
# In units of the loss per mode: what a move must save, and the rise at which a mode turns back.
LEAST_SAVING, HOPELESS_RISE = 0.02, 2.0
ROUNDING = 1e-10
SWAP = np.array([np.pi / 2])

# Between a block's Schmidt states (rows) and what the cuts leave of those that are kept (columns).
Overlaps = dict[Label, np.ndarray]


class Placement(NamedTuple):
    loss: float
    place: int
    sites: list[Site]


def _grown(overlaps: Overlaps, site: Site, kept: dict[Label, int], side: int) -> Overlaps:
    """Across a canonical site, to its left (side 0) or right (side 2) bond."""
    grown: Overlaps = {}
    for key, block in site.items():
        inner, outer = key[2 - side], key[side]
        if inner in overlaps and outer in kept:
            block, known = block if side else block.T, overlaps[inner]
            term = block.T @ (known @ block[: known.shape[1], : kept[outer]])
            grown[outer] = grown.get(outer, 0) + term
    return grown


def _loss(left: Overlaps, spectrum: Spectrum, right: Overlaps) -> float:
    overlap = sum(
        values @ (left[a] * right[a]) @ values[: left[a].shape[1]]
        for a, values in spectrum.items()
        if a in left and a in right
    )
    return float(-np.log(max(overlap, 1e-300)))


class Chain:
    """A state in both canonical forms, so that the loss after a swap takes only local work."""

    def __init__(self, state: MPS, bond_dim: int, widest: int) -> None:
        form, sector = significant_form(state), state.sector
        self.symmetry, self.bond_dim, self.widest = state.symmetry, bond_dim, widest
        self.spectra = [*form.spectra, {sector.last_label: np.ones(1)}]
        self.right_sites = form.state.sites
        self.centres = [weighted(*pair, 0) for pair in zip(self.right_sites, self.spectra)]
        self.left_sites = [
            weighted(centre, {a: 1 / values for a, values in spectrum.items()}, 2)
            for centre, spectrum in zip(self.centres, self.spectra[1:])
        ]
        kept = [count_kept(spectrum, bond_dim, 0) for spectrum in self.spectra]
        self.lefts = [{sector.first_label: np.ones((1, 1))}]
        self.rights = [{sector.last_label: np.ones((1, 1))}]
        for site, counts in zip(self.left_sites, kept[1:]):
            self.lefts.append(_grown(self.lefts[-1], site, counts, 2))
        for site, counts in zip(self.right_sites[::-1], kept[-2::-1]):
            self.rights.insert(0, _grown(self.rights[0], site, counts, 0))
        self.loss = _loss(self.lefts[0], self.spectra[0], self.rights[0])

    def _carried(self, start: int, step: int) -> Iterator[Placement]:
        sites = [*self.left_sites[:start], self.centres[start], *self.right_sites[start + 1 :]]
        lefts, rights = list(self.lefts), list(self.rights)
        for place in range(start + step, len(sites) if step > 0 else -1, step):
            i = min(place, place - step)
            bond = Bond(self.symmetry, *sites[i : i + 2])
            first, spectrum, second = bond.decompose(SWAP, self.widest)
            kept = count_kept(spectrum, self.bond_dim, 0)
            lefts[i + 1] = _grown(lefts[i], first, kept, 2)
            rights[i + 1] = _grown(rights[i + 2], second, kept, 0)
            sites[i : i + 2] = first, second
            sites[place] = weighted(sites[place], spectrum, 0 if step > 0 else 2)
            yield Placement(_loss(lefts[i + 1], spectrum, rights[i + 1]), place, list(sites))

    def placements(self, start: int, ceiling: float) -> Iterator[Placement]:
        """For the mode at `start`, outwards on either side until the loss passes `ceiling`."""
        for step in (1, -1):
            for placement in self._carried(start, step):
                if placement.loss > ceiling:
                    break
                yield placement


def sifted_order(
    state: MPS, bond_dim: int, check_deadline: Callable[[], None] = lambda: None
) -> tuple[np.ndarray, float]:
    """Moves one mode at a time to its best site. Also gives the share of the loss that is saved."""
    count, widest = state.sector.norb, HEADROOM * state.bond_dim
    order, chain = list(range(count)), Chain(state, bond_dim, widest)
    first, unit = chain.loss, chain.loss / count
    if first < ROUNDING:
        return np.array(order), 0.0
    for _ in range(PASSES):
        before = chain
        for mode in list(order):
            check_deadline()
            placements = chain.placements(order.index(mode), chain.loss + HOPELESS_RISE * unit)
            best = min(placements, key=lambda placement: placement.loss, default=None)
            if best and best.loss < chain.loss - LEAST_SAVING * unit:
                order.remove(mode)
                order.insert(best.place, mode)
                chain = Chain(MPS(state.sector, best.sites), bond_dim, widest)
        if chain is before:
            break
    return np.array(order), 1 - chain.loss / first
