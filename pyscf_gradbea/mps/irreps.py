"""States whose labels end in an irrep of D2h, the form in which block2 gains from the point group.

Everywhere else a state of one irrep has plain labels, and zeros within its blocks. Irreps are
numbered from 0, so that a product is an exclusive or.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from .entropy import SCHMIDT_CUTOFF
from .projection import recouple
from .schmidt import schmidt_form
from .state import LOCAL_STATES, MPS, Sector, fuse


@dataclass(frozen=True)
class IrrepSector(Sector):
    orbsym: tuple[int, ...]
    wfnsym: int

    @property
    def first_label(self) -> Any:
        return *super().first_label, 0

    @property
    def last_label(self) -> Any:
        return *super().last_label, self.wfnsym


def with_irreps(
    state: MPS, orbsym: tuple[int, ...], wfnsym: int, bond_dim: int | None = None
) -> MPS:
    """Return the part of a state that has this irrep, normalized. It must have such a part."""
    sites: list[Any] = []
    reached = {state.sector.first_label: {0}}
    for site, irrep in zip(state.sites, orbsym):
        before, reached = reached, defaultdict(set)
        sites.append({})
        for (left, local, right), block in site.items():
            own = irrep * (local[0] % 2)
            for so_far in sorted(before.get(left, ())):
                sites[-1][(*left, so_far), (*local, own), (*right, so_far ^ own)] = block
                reached[right].add(so_far ^ own)
    plain = state.sector
    sector = IrrepSector(plain.symmetry, plain.norb, plain.nelec, orbsym, wfnsym)
    return schmidt_form(MPS(sector, sites), bond_dim or state.bond_dim, SCHMIDT_CUTOFF).state


def without_irreps(state: MPS) -> MPS:
    def images(_: int, key: Any) -> Any:
        yield tuple(label[:2] for label in key), 1.0

    return recouple(state, Sector(state.symmetry, state.sector.norb, state.sector.nelec), images)


def count_states(sector: Sector, orbsym: tuple[int, ...], wfnsym: int) -> int:
    """Count the determinants, or in `su2` the configuration state functions."""
    counts = Counter({(sector.first_label, 0): 1})
    for irrep in orbsym:
        before, counts = counts, Counter()
        for (left, so_far), count in before.items():
            for local in LOCAL_STATES[sector.symmetry]:
                for right in fuse(sector.symmetry, left, local):
                    counts[right, so_far ^ irrep * (local[0] % 2)] += count
    return counts[sector.last_label, wfnsym]
