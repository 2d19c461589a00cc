"""A Slater determinant as an MPS, built by adding one particle or hole at a time."""

from collections.abc import Callable

import numpy as np

from .algebra import apply_mode
from .projection import to_su2
from .schmidt import schmidt_form
from .spin import hoppings
from .state import MPS, Sector


def determinant_state(
    sector: Sector,
    density: np.ndarray,
    bond_dim: int,
    check_deadline: Callable[[], None] = lambda: None,
) -> MPS | None:
    """Return the determinant with the densities (2, n, n), truncated, and in `su2` spin-projected.

    None if nothing of it is left.
    """
    norb, symmetry = sector.norb, "spinless" if sector.symmetry == "spinless" else "sz"
    counts = [norb * (2 * count > norb) for count in sector.nelec]  # from empty, or from full
    n, twos = sum(counts) // norb, (counts[0] - counts[1]) // norb * (symmetry == "sz")
    sites = [
        {((k * n, k * twos), (n, twos), (k * n + n, k * twos + twos)): np.ones((1, 1))}
        for k in range(norb)
    ]
    state = MPS(Sector(symmetry, norb, (counts[0], counts[1])), sites)
    modes = []
    for spin in range(len(hoppings(symmetry))):
        natural = np.hsplit(np.linalg.eigh(-density[spin])[1], [sector.nelec[spin]])[
            bool(counts[spin])
        ]
        # Modes that are compact along the chain keep the intermediate states small.
        centres, turn = np.linalg.eigh(natural.T * np.arange(norb) @ natural)
        modes += [(centre, spin, mode) for centre, mode in zip(centres, (natural @ turn).T)]
    with np.errstate(invalid="raise", divide="raise"):
        try:
            for _, spin, mode in sorted(modes, key=lambda item: item[:2]):
                check_deadline()
                hopping, holes = hoppings(symmetry)[spin], 2 * sector.nelec[spin] > norb
                state = apply_mode(state, hopping.annihilate if holes else hopping.create, mode)
                state = schmidt_form(state, bond_dim, 1e-8).state
            return to_su2(state, bond_dim) if sector.symmetry == "su2" else state
        except (FloatingPointError, ValueError):  # truncation left a state of norm zero
            return None


def determinant_loss(density: np.ndarray, bond_dim: int) -> float:
    """Return the largest weight that a bond of the determinant has beyond `bond_dim` states.

    Each Schmidt weight is a product over the natural orbitals of the left block, full or empty.
    """
    losses = [0.0]
    for cut in range(1, density.shape[-1]):
        weights = np.ones(1)
        for filled in np.linalg.eigvalsh(density[:, :cut, :cut]).ravel():
            weights = np.sort(np.outer(weights, [filled, 1 - filled]), axis=None)[-bond_dim:]
        losses.append(1 - weights.sum())
    return max(losses)
