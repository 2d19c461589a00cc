"""Makes a Hamiltonian's numbers small, so that single precision rounds less of it."""

from typing import Any

import numpy as np

from .hamiltonian import Hamiltonian, group_of, h1_by_spin, in_group, interaction_of
from .interaction import DenseInteraction, pair_index


def _rough_energy(h1: np.ndarray, hamiltonian: Hamiltonian) -> float:
    """Return the energy, less the constant, of the lowest levels in the field of an even charge."""
    potential, norb = interaction_of(hamiltonian).potential, hamiltonian.norb
    counts = np.array(hamiltonian.nelec)[:, None, None]
    orbitals = np.linalg.eigh(h1 + potential(counts / norb * np.eye(norb)))[1]
    density = orbitals * (np.arange(norb) < counts) @ orbitals.transpose(0, 2, 1)
    return float(np.vdot(h1 + potential(density) / 2, density))


def centered(hamiltonian: Hamiltonian) -> Hamiltonian:
    """Return the same Hamiltonian for its N electrons, with a N + b N (N − 1) / 2 moved into the
    constant. That takes off the usual repulsion of two orbitals, and most of the energy.
    """
    interaction, norb, count = interaction_of(hamiltonian), hamiltonian.norb, sum(hamiltonian.nelec)
    h1, moved = h1_by_spin(hamiltonian), 0.0
    energy = _rough_energy(h1, hamiltonian)
    if isinstance(interaction, DenseInteraction):
        own = pair_index(np.arange(norb), np.arange(norb))
        places: dict[int, Any] = {1: pair_index(own[:, None], own), 2: np.ix_(own, own)}
        repulsion = float(np.median(interaction.blocks[0][places[1]]))
        blocks = tuple(block.copy() for block in interaction.blocks)
        for block in blocks:
            block[places[block.ndim]] -= repulsion
        interaction, moved = DenseInteraction(norb, blocks), repulsion * count * (count - 1) / 2
    level = (energy - moved) / max(count, 1)
    ecore = hamiltonian.ecore + moved + level * count
    small = Hamiltonian(h1 - level * np.eye(norb), interaction, hamiltonian.nelec, ecore)
    return in_group(small, group_of(hamiltonian))
