"""Sums and overlaps of states, and one-particle operators acting on them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .schmidt import schmidt_form
from .spin import SiteOperator
from .state import MPS, Label, Site, bond_dims


def direct_sum(states: Sequence[MPS]) -> MPS:
    """Return the states side by side, with a row of the first site for each of their roots."""
    last, dims = states[0].sector.norb, [bond_dims(state) for state in states]

    def place(number: int, bond: int, label: Label) -> slice:
        if bond == last:
            return slice(0, 1)
        sizes = [own[bond].get(label, 0) for own in dims]
        return slice(sum(sizes[:number]), sum(sizes[: number + 1]))

    sites: list[Site] = [{} for _ in range(last)]
    for number, state in enumerate(states):
        for i, (site, own) in enumerate(zip(sites, state.sites)):
            for key, block in own.items():
                ends = (i, key[0]), (i + 1, key[2])
                if key not in site:
                    site[key] = np.zeros([place(len(states) - 1, *end).stop for end in ends])
                site[key][place(number, *ends[0]), place(number, *ends[1])] = block
    return MPS(states[0].sector, sites)


def superpose(first: MPS, second: MPS, amplitude: float) -> MPS:
    """Return first + amplitude × second, normalized; root by root if they are joint states."""
    (both, *rest), count = direct_sum([first, second]).sites, first.nroots
    added = {key: block[:count] + amplitude * block[count:] for key, block in both.items()}
    return schmidt_form(MPS(first.sector, [added, *rest])).state


def overlap(bra: MPS, ket: MPS) -> float:
    carried = {bra.sector.first_label: np.ones((1, 1))}
    for a, b in zip(bra.sites, ket.sites):
        before, carried = carried, {}
        for key in a:
            if key in b and key[0] in before:
                carried[key[2]] = carried.get(key[2], 0) + a[key].T @ before[key[0]] @ b[key]
    return float(sum(matrix.item() for matrix in carried.values()))


def apply_mode(state: MPS, operator: SiteOperator, mode: np.ndarray) -> MPS:
    """Return Σ_k mode[k] × operator_k applied to a state without spin adaptation; not normalized.

    Each bond holds the old states twice: first with the operator to come, then with it applied.
    """

    def moved(label: Label, sign: int = 1) -> Label:
        return label[0] + sign * operator.label[0], label[1] + sign * operator.label[1]

    old = bond_dims(state)
    waiting, applied = [*old[:-1], {}], [{}, *old[1:]]
    sites = []
    for k, site in enumerate(state.sites):
        pieces = []
        for (left, local, right), block in site.items():
            if k + 1 < len(mode):
                pieces.append(((left, local, right), 0, 0, block))
            if k:
                pieces.append(((moved(left), local, moved(right)), 1, 1, block))
            for (bra, ket), value in operator.elements:
                if ket == local:
                    factor = (-1) ** (left[0] * operator.label[0]) * value * mode[k]
                    pieces.append(((left, bra, moved(right)), 0, 1, factor * block))
        new: Site = {}
        for key, lower, after, block in pieces:
            ends = (k, key[0]), (k + 1, key[2])
            shape = [waiting[b].get(a, 0) + applied[b].get(moved(a, -1), 0) for b, a in ends]
            row, column = lower * (shape[0] - len(block)), after * (shape[1] - block.shape[1])
            matrix = new.setdefault(key, np.zeros(shape))
            matrix[row : row + len(block), column : column + block.shape[1]] = block
        sites.append(new)
    (alpha, beta), (count, twos) = state.sector.nelec, operator.label
    more = count if state.symmetry == "spinless" else (count + twos) // 2
    return MPS(replace(state.sector, nelec=(alpha + more, beta + count - more)), sites)
