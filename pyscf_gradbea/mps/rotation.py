"""Carries a state into any other orbitals, by rotations of neighbours. It keeps its phase."""

from collections.abc import Callable

import numpy as np

from .gates import Bond, sweep_gates
from .projection import to_su2, to_sz
from .schmidt import schmidt_form
from .state import MPS, Label

NEGLIGIBLE = 1e-12  # a coefficient whose angle would be rounding alone


def _signed(state: MPS, signs: np.ndarray) -> MPS:
    """Return the state in orbitals that are multiplied by `signs`, of shape (1, n) or (2, n)."""

    def factor(k: int, local: Label) -> float:
        alpha = (local[0] + local[1]) // 2 if state.symmetry == "sz" else local[0]
        return signs[0, k] ** alpha * signs[-1, k] ** (local[0] - alpha)

    sites = [
        {key: factor(k, key[1]) * x for key, x in site.items()}
        for k, site in enumerate(state.sites)
    ]
    return MPS(state.sector, sites)


def _mirrored(state: MPS, bond_dim: int) -> MPS:
    """Return the state with the chain reversed, which gates could do only at a far larger D."""
    plain = to_sz(state)
    count, twos = plain.sector.last_label

    def mirror(label: Label) -> Label:
        return count - label[0], twos - label[1]

    # Reversing the sites reverses all operators, but for the two of a full orbital.
    sites = [
        {
            (mirror(b), local, mirror(a)): (-1) ** (local[0] // 2) * x.T
            for (a, local, b), x in site.items()
        }
        for site in plain.sites[::-1]
    ]
    sites[0] = {key: (-1) ** (count // 2) * x for key, x in sites[0].items()}
    mirrored = schmidt_form(MPS(plain.sector, sites)).state
    return to_su2(mirrored, bond_dim) if state.symmetry == "su2" else mirrored


def in_orbitals(
    u: np.ndarray,
    state: MPS,
    target: np.ndarray,
    bond_dim: int,
    after_sweep: Callable[[str], None] = lambda _: None,
) -> MPS:
    """Return a state of the orbitals u in the orbitals `target`, truncated to `bond_dim`."""
    (u, target), sites = np.broadcast_arrays(u, target), np.arange(state.sector.norb)
    weights = ((u.swapaxes(1, 2) @ target) ** 2).sum(0)
    if sites @ weights @ sites < sites[::-1] @ weights @ sites:
        u, state = u[:, :, ::-1], _mirrored(state, bond_dim)
    for last in sites[:0:-1]:  # each sweep gathers one more orbital at the chain's right end
        wanted = np.einsum("spi,sp->si", u, target[:, :, last])

        def choose(i: int, _: Bond, wanted: np.ndarray = wanted) -> np.ndarray:
            a, b = wanted[:, i], wanted[:, i + 1]
            angles = np.where(abs(a) > NEGLIGIBLE, np.arctan2(-a * np.copysign(1, b), abs(b)), 0)
            wanted[:, i + 1] = b * np.cos(angles) - a * np.sin(angles)
            return angles

        u, state = sweep_gates(u, state, bond_dim, choose, last)
        after_sweep(f"orbital {len(sites) - last} of {len(sites) - 1} at D = {bond_dim}")
    return schmidt_form(_signed(state, np.sign(np.einsum("spi,spi->si", u, target)))).state
