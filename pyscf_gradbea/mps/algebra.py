"""Sums and overlaps of states, and one-particle operators acting on them."""

from dataclasses import replace

import numpy as np

from .schmidt import schmidt_form
from .spin import SiteOperator, hoppings
from .state import MPS, Label, Site, bond_dims


def superpose(first: MPS, second: MPS, amplitude: float) -> MPS:
    """first + amplitude × second, normalized."""
    last = first.sector.norb
    dims = bond_dims(first), bond_dims(second)

    def size(bond: int, label: Label) -> int:
        return 1 if bond in (0, last) else sum(d[bond].get(label, 0) for d in dims)

    sites = []
    for i, (a, b) in enumerate(zip(first.sites, second.sites)):
        site: Site = {key: np.zeros((size(i, key[0]), size(i + 1, key[2]))) for key in a | b}
        for key, block in a.items():
            site[key][: block.shape[0], : block.shape[1]] += block
        for key, block in b.items():
            site[key][-block.shape[0] :, -block.shape[1] :] += block * (1 if i else amplitude)
        sites.append(site)
    return schmidt_form(MPS(first.sector, sites)).state


def overlap(bra: MPS, ket: MPS) -> float:
    carried = {bra.sector.first_label: np.ones((1, 1))}
    for a, b in zip(bra.sites, ket.sites):
        before, carried = carried, {}
        for key in a:
            if key in b and key[0] in before:
                carried[key[2]] = carried.get(key[2], 0) + a[key].T @ before[key[0]] @ b[key]
    return float(sum(matrix.item() for matrix in carried.values()))


def apply_mode(state: MPS, operator: SiteOperator, mode: np.ndarray) -> MPS:
    """Σ_k mode[k] × operator_k applied to a state without spin adaptation; not normalized.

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
                    factor = (-1) ** left[0] * value * mode[k]
                    pieces.append(((left, bra, moved(right)), 0, 1, factor * block))
        new: Site = {}
        for key, lower, after, block in pieces:
            ends = (k, key[0]), (k + 1, key[2])
            shape = [waiting[b].get(a, 0) + applied[b].get(moved(a, -1), 0) for b, a in ends]
            row, column = lower * (shape[0] - len(block)), after * (shape[1] - block.shape[1])
            matrix = new.setdefault(key, np.zeros(shape))
            matrix[row : row + len(block), column : column + block.shape[1]] = block
        sites.append(new)
    nelec = list(state.sector.nelec)
    nelec[operator.label[0] * operator.label[1] < 0] += operator.label[0]
    return MPS(replace(state.sector, nelec=(nelec[0], nelec[1])), sites)


def parity(state: MPS, odd_modes: np.ndarray, bond_dim: int) -> float:
    """<Π_f (1 − 2 n_f)> over the columns f of odd_modes[spin], truncating at `bond_dim`."""
    reflected = state
    for hopping, modes in zip(hoppings(state.symmetry), odd_modes):
        for mode in modes.T:
            counted = apply_mode(
                apply_mode(reflected, hopping.annihilate, mode), hopping.create, mode
            )
            reflected = schmidt_form(superpose(reflected, counted, -2), bond_dim, 1e-8).state
    return overlap(state, reflected)
