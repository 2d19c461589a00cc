"""A block-sparse MPS as plain data.

A label is (electrons, twice the spin): total spin in `su2`, its projection in `sz`, 0 in
`spinless`. A bond's label counts everything to its left. A site maps (left label, local state,
right label) to a matrix.

In `su2` each site is coupled onto the left block, so the matrices are an ordinary MPS over
genealogical spin functions. As in block2, a state of spin S starts from a fictitious spin S to
the left of the chain, and ends in a singlet.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np

Label = tuple[int, int]
Key = tuple[Label, Label, Label]
Site = dict[Key, np.ndarray]

LOCAL_STATES: dict[str, tuple[Label, ...]] = {
    "su2": ((0, 0), (1, 1), (2, 0)),
    "sz": ((0, 0), (1, 1), (1, -1), (2, 0)),
    "spinless": ((0, 0), (1, 0)),
}


@dataclass(frozen=True)
class Sector:
    """The space that a state lives in. `nelec` is (alpha, beta)."""

    symmetry: str
    norb: int
    nelec: tuple[int, int]

    @property
    def twos(self) -> int:
        excess = self.nelec[0] - self.nelec[1]
        return {"su2": abs(excess), "sz": excess, "spinless": 0}[self.symmetry]

    @property
    def first_label(self) -> Label:
        return 0, self.twos if self.symmetry == "su2" else 0

    @property
    def last_label(self) -> Label:
        return sum(self.nelec), self.twos if self.symmetry == "sz" else 0


@dataclass(frozen=True)
class MPS:
    """`spectra` are there if the state is known to be in its Schmidt form; see schmidt.py."""

    sector: Sector
    sites: list[Site]
    spectra: list[dict[Label, np.ndarray]] | None = field(default=None, repr=False, compare=False)

    @property
    def symmetry(self) -> str:
        return self.sector.symmetry

    @property
    def nroots(self) -> int:
        """More than one for a joint state; see roots.py."""
        return len(next(iter(self.sites[0].values())))

    @property
    def bond_dim(self) -> int:
        return max(sum(left_dims(site).values()) for site in self.sites)


def left_dims(site: Site) -> dict[Label, int]:
    return {key[0]: block.shape[0] for key, block in site.items()}


def bond_dims(state: MPS) -> list[dict[Label, int]]:
    """Return the dimensions of each bond, ends included, with the labels that only one of its two
    sites has.
    """
    dims = [*map(left_dims, state.sites), {state.sector.last_label: 1}]
    for bond, site in zip(dims[1:], state.sites):
        bond.update({key[2]: block.shape[1] for key, block in site.items()})
    return dims


def keys_by_label(site: Site, side: int) -> dict[Label, list[Key]]:
    """Return the site's keys, grouped by their left (side 0) or right (side 2) label."""
    groups = defaultdict(list)
    for key in sorted(site):
        groups[key[side]].append(key)
    return groups


def fuse(symmetry: str, left: Label, local: Label) -> list[Label]:
    """Return the labels that a block can have once a site in state `local` has joined it."""
    count = left[0] + local[0]
    if symmetry != "su2":
        return [(count, left[1] + local[1])]
    return [(count, twos) for twos in range(abs(left[1] - local[1]), left[1] + local[1] + 1, 2)]


def multiplicity(symmetry: str, label: Label) -> int:
    return label[1] + 1 if symmetry == "su2" else 1


def _left_counts(sector: Sector) -> Iterator[dict[Label, int]]:
    """Return, for each bond, how many states of the left block have each label that can be
    completed.
    """
    states, (total, last_twos) = LOCAL_STATES[sector.symmetry], sector.last_label
    counts = {sector.first_label: 1}
    yield counts
    for remaining in reversed(range(sector.norb)):
        grown: dict[Label, int] = defaultdict(int)
        for left, count in counts.items():
            for state in states:
                for right in fuse(sector.symmetry, left, state):
                    electrons = total - right[0]
                    holes = remaining * states[-1][0] - electrons
                    if abs(right[1] - last_twos) <= min(electrons, holes):
                        grown[right] += count
        yield (counts := grown)


def exact_dims(sector: Sector, nroots: int = 1) -> list[dict[Label, int]]:
    """Return, for each bond, ends included, each label's dimension that holds any states."""
    symmetry, states = sector.symmetry, LOCAL_STATES[sector.symmetry]
    from_left = list(_left_counts(sector))
    from_right = {sector.last_label: 1}
    dims = [from_right]
    for counts in reversed(from_left[:-1]):
        from_right = {
            left: sum(from_right.get(r, 0) for s in states for r in fuse(symmetry, left, s))
            for left in counts
        }
        sides = {a: sorted((counts[a], size)) for a, size in from_right.items() if size}
        dims.append({a: min(nroots * small, large) for a, (small, large) in sides.items()})
    return dims[::-1]


@cache
def exact_bond_dim(sector: Sector, nroots: int = 1) -> int:
    """Return the smallest D that truncates nothing, whatever the state."""
    return max(sum(dims.values()) for dims in exact_dims(sector, nroots))


@cache
def truncates(sector: Sector, bond_dim: int, nroots: int = 1) -> bool:
    """Return whether any state needs more.

    A long chain soon has more labels than that on one bond.
    """
    crowded = any(len(counts) > bond_dim for counts in _left_counts(sector))
    return crowded or bond_dim < exact_bond_dim(sector, nroots)
