"""block2 crashes on fewer than four sites, so smaller systems get extra orbitals.

They are coupled to nothing and lie too high ever to be filled, so no result depends on them.
"""

from dataclasses import replace

import numpy as np

from ..mps.schmidt import schmidt_form
from ..mps.state import MPS, Sector
from .messages import Blocks, Integrals

MIN_SITES = 4


def pad_sector(sector: Sector) -> Sector:
    return replace(sector, norb=max(sector.norb, MIN_SITES))


def pad_orbsym(orbsym: tuple[int, ...]) -> tuple[int, ...]:
    return orbsym + (0,) * (MIN_SITES - len(orbsym))


def pad_state(state: MPS, norb: int = MIN_SITES) -> MPS:
    end = state.sector.last_label
    empty = {(end, (0, 0), end): np.ones((1, 1))}
    sites = state.sites + [empty] * (norb - state.sector.norb)
    return MPS(replace(state.sector, norb=len(sites)), sites)


def unpad_state(state: MPS, sector: Sector) -> MPS:
    if sector.norb >= MIN_SITES:
        return state
    end, tail = sector.last_label, np.ones((1, 1))
    for site in reversed(state.sites[sector.norb :]):
        tail = site[end, (0, 0), end] @ tail
    *sites, last = state.sites[: sector.norb]
    sites.append({key: block @ tail for key, block in last.items() if key[2] == end})
    return schmidt_form(MPS(sector, sites)).state


def pad_matrices(matrices: np.ndarray) -> np.ndarray:
    extra = max(0, MIN_SITES - matrices.shape[-1])
    return np.pad(matrices, ((0, 0), (0, extra), (0, extra)))


def pad_integrals(h1: np.ndarray, blocks: Blocks) -> Integrals:
    norb = h1.shape[-1]
    if norb >= MIN_SITES:
        return Integrals(h1, blocks)
    # Above the energy that moving one electron out of the real orbitals could release.
    height = 1 + 2 * abs(h1).sum() + 16 * sum(abs(block).sum() for block in blocks)
    h1 = pad_matrices(h1) + np.diag(height * (np.arange(MIN_SITES) >= norb))
    pairs = MIN_SITES * (MIN_SITES + 1) // 2
    sizes = {1: pairs * (pairs + 1) // 2, 2: pairs}  # packed indices keep their meaning
    return Integrals(h1, tuple(np.pad(x, (0, sizes[x.ndim] - len(x))) for x in blocks))
