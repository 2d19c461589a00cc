"""States whose labels end in an irrep of D2h, the form in which block2 gains from the point group.

Everywhere else a state of one irrep has plain labels, and zeros within its blocks. Irreps are
numbered from 0, so that a product is an exclusive or.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .algebra import overlap
from .entropy import SCHMIDT_CUTOFF
from .projection import recouple
from .schmidt import schmidt_form
from .state import LOCAL_STATES, MPS, Sector, fuse

PARITY_BOND_DIM = 32  # enough to tell a state's irrep
PURE = 0.995  # the least magnitude of each parity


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
    # By label and irrep, the states of a bond that are reached. Most are not, in a pure state.
    reached: dict[Any, dict[int, Any]] = {
        state.sector.first_label: {0: np.ones(state.nroots, bool)}
    }
    for site, irrep in zip(state.sites, orbsym):
        before, blocks = reached, {}
        reached = defaultdict(dict)
        for (left, local, right), block in site.items():
            own = irrep * (local[0] % 2)
            for so_far, rows in sorted(before.get(left, {}).items()):
                if (used := block[rows].any(0)).any():
                    blocks[(*left, so_far), (*local, own), (*right, so_far ^ own)] = block[rows]
                    reached[right][so_far ^ own] = used | reached[right].get(so_far ^ own, False)
        sites.append({key: x[:, reached[key[2][:2]][key[2][2]]] for key, x in blocks.items()})
    plain = state.sector
    sector = IrrepSector(plain.symmetry, plain.norb, plain.nelec, orbsym, wfnsym)
    return schmidt_form(MPS(sector, sites), bond_dim or state.bond_dim, SCHMIDT_CUTOFF).state


def own_irrep(state: MPS, orbsym: tuple[int, ...], pure: float = PURE) -> int | None:
    """Return the irrep that has nearly all of a state's weight, or None if none has."""
    small, irrep = schmidt_form(state, PARITY_BOND_DIM).state, 0
    for bit in (1 << i for i in range(max(orbsym).bit_length())):
        mirrored = [
            {key: -block if own & bit and key[1][0] % 2 else block for key, block in site.items()}
            for site, own in zip(small.sites, orbsym)
        ]
        if abs(parity := overlap(small, MPS(small.sector, mirrored))) < pure:
            return None
        irrep += bit * (parity < 0)
    return irrep


def in_first_irrep(state: MPS) -> MPS:
    """Return a state with irreps in its labels, as if there were only one."""
    plain = state.sector
    sites: list[Any] = [
        {tuple((*label, 0) for label in key): block for key, block in site.items()}
        for site in state.sites
    ]
    return MPS(IrrepSector(plain.symmetry, plain.norb, plain.nelec, (0,) * plain.norb, 0), sites)


def without_irreps(state: MPS) -> MPS:
    def images(_: int, key: Any) -> Any:
        yield tuple(label[:2] for label in key), 1.0

    return recouple(state, Sector(state.symmetry, state.sector.norb, state.sector.nelec), images)


@lru_cache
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
