"""A Slater determinant as an MPS, built by adding one particle or hole at a time."""

from dataclasses import replace

import numpy as np

from .projection import to_su2
from .schmidt import schmidt_form
from .spin import SiteOperator, hoppings
from .state import MPS, Label, Sector, Site, left_dims


def _apply_mode(state: MPS, operator: SiteOperator, mode: np.ndarray, sector: Sector) -> MPS:
    """Σ_k mode[k] × operator_k applied to the state, which then lies in `sector`.

    Each bond holds the old states twice: first with the operator to come, then with it applied.
    """

    def moved(label: Label, sign: int = 1) -> Label:
        return label[0] + sign * operator.label[0], label[1] + sign * operator.label[1]

    old = [*map(left_dims, state.sites), {state.sector.last_label: 1}]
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
    return MPS(sector, sites)


def determinant_state(sector: Sector, density: np.ndarray, bond_dim: int) -> MPS | None:
    """The determinant with the densities (2, n, n), truncated, and in `su2` spin-projected.

    None if nothing of it is left.
    """
    norb, symmetry = sector.norb, "spinless" if sector.symmetry == "spinless" else "sz"
    counts = [norb * (2 * count > norb) for count in sector.nelec]  # from empty, or from full
    n, twos = sum(counts) // norb, (counts[0] - counts[1]) // norb * (symmetry == "sz")
    sites = [{((k * n, k * twos), (n, twos), (k * n + n, k * twos + twos)): np.ones((1, 1))} for k in range(norb)]
    state = MPS(Sector(symmetry, norb, (counts[0], counts[1])), sites)
    modes = []
    for spin in range(len(hoppings(symmetry))):
        natural = np.hsplit(np.linalg.eigh(-density[spin])[1], [sector.nelec[spin]])[bool(counts[spin])]
        # Modes that are compact along the chain keep the intermediate states small.
        centres, turn = np.linalg.eigh(natural.T * np.arange(norb) @ natural)
        modes += [(centre, spin, mode) for centre, mode in zip(centres, (natural @ turn).T)]
    with np.errstate(invalid="raise", divide="raise"):
        try:
            for _, spin, mode in sorted(modes, key=lambda item: item[:2]):
                hopping, holes = hoppings(symmetry)[spin], 2 * sector.nelec[spin] > norb
                counts[spin] += -1 if holes else 1
                grown = replace(state.sector, nelec=(counts[0], counts[1]))
                state = _apply_mode(state, hopping.annihilate if holes else hopping.create, mode, grown)
                state = schmidt_form(state, bond_dim, 1e-8).state
            return to_su2(state, bond_dim) if sector.symmetry == "su2" else state
        except (FloatingPointError, ValueError):  # truncation left a state of norm zero
            return None
