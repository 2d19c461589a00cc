"""First states for DMRG."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product

import numpy as np

from .schmidt import schmidt_form
from .state import LOCAL_STATES, MPS, Key, Label, Sector, Site, bond_dims, exact_dims, fuse


def _local_odds(symmetry: str, alpha: float, beta: float) -> dict[Label, float]:
    if symmetry == "spinless":
        return {(0, 0): 1 - alpha, (1, 0): alpha}
    return {
        (0, 0): (1 - alpha) * (1 - beta),
        (1, 1): alpha * (1 - beta),
        (1, -1): (1 - alpha) * beta,
        (2, 0): alpha * beta,
    }


def _block_odds(sector: Sector, occupations: np.ndarray) -> list[dict[Key, float]]:
    """Return how likely each block is, for independent spin orbitals that add up to the sector."""
    local = [_local_odds(sector.symmetry, *pair) for pair in occupations.T]
    folded = sector.symmetry == "su2"  # there |2 S_z| of the left block stands in for its spin
    ahead = [{(0, sector.nelec[1] - sector.nelec[0] if folded else 0): 1.0}]
    for odds in local:
        ahead.append(defaultdict(float))
        for left, weight in ahead[-2].items():
            for state, chance in odds.items():
                ahead[-1][left[0] + state[0], left[1] + state[1]] += weight * chance

    def fold(label: Label) -> Label:
        return (label[0], abs(label[1])) if folded else label

    behind, blocks = {sector.last_label: 1.0}, []
    for lefts, odds in zip(ahead[-2::-1], local[::-1]):
        earlier: dict[Label, float] = defaultdict(float)
        result: dict[Key, float] = defaultdict(float)
        for left, weight in lefts.items():
            for state, chance in odds.items():
                if (right := (left[0] + state[0], left[1] + state[1])) in behind:
                    earlier[left] += chance * behind[right]
                    result[fold(left), fold(state), fold(right)] += weight * chance * behind[right]
        behind = earlier
        blocks.append(result)
    return blocks[::-1]


def state_near(
    sector: Sector, occupations: np.ndarray, blur: float, bond_dim: int, rng: np.random.Generator
) -> MPS:
    """Return a random state whose quantum numbers follow `occupations`, of shape (2, n).

    Each spin orbital is taken to be the other way with probability `blur`, so that DMRG has
    neighbouring sectors to grow into.
    """
    blocks = _block_odds(sector, blur + (1 - 2 * blur) * np.clip(occupations, 0, 1))
    sites: list[Site] = []
    dims = {sector.first_label: 1}
    for odds in blocks:
        odds = {key: chance for key, chance in odds.items() if key[0] in dims}
        total = sum(odds.values())
        leaving: dict[Label, float] = defaultdict(float)
        shares: dict[Label, float] = defaultdict(float)
        for key, chance in odds.items():
            leaving[key[0]] += chance
            shares[key[2]] += chance / total
        likeliest = sorted(shares, key=shares.__getitem__, reverse=True)[:bond_dim]
        right = {label: int(np.ceil(shares[label] * bond_dim)) or 1 for label in likeliest}
        if len(sites) == sector.norb - 1:
            right = {sector.last_label: 1}
        sites.append(
            {
                key: rng.normal(size=(dims[key[0]], right[key[2]]))
                * np.sqrt(chance / (leaving[key[0]] or 1) / right[key[2]])
                for key, chance in odds.items()
                if key[2] in right
            }
        )
        dims = right
    return schmidt_form(MPS(sector, sites), bond_dim).state


def _within_reach(labels: Iterable[Label]) -> set[Label]:
    """Return the labels that one term of a Hamiltonian can make of these."""
    shifts = list(product(range(-2, 3), repeat=2))
    return {(count + more, twos + up) for count, twos in labels for more, up in shifts}


def spread_state(
    sector: Sector, bond_dim: int, rng: np.random.Generator, around: MPS | None = None
) -> MPS:
    """Return a random state with room in every sector, so it may exceed `bond_dim`.

    At a `bond_dim` that truncates nothing it is a generic vector of the whole space. With `around`
    it has only the sectors that H reaches from that state.
    """
    bonds, sectors = [], list(exact_dims(sector))
    if around:
        reach = map(_within_reach, bond_dims(around))
        sectors = [{a: dims[a] for a in dims if a in near} for dims, near in zip(sectors, reach)]
    for dims in sectors:
        total = sum(dims.values())
        bonds.append({a: min(size, -(-size * bond_dim // total)) for a, size in dims.items()})
    sites = [
        {
            (left, state, right): rng.normal(size=(size, after[right])) / np.sqrt(after[right])
            for left, size in before.items()
            for state in LOCAL_STATES[sector.symmetry]
            for right in fuse(sector.symmetry, left, state)
            if right in after
        }
        for before, after in zip(bonds, bonds[1:])
    ]
    return schmidt_form(MPS(sector, sites)).state
