"""States in which weakly coupled fragments, or metal centres, share out the electrons anew."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..dmrg.random_states import occupations_of
from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of
from ..mps.algebra import apply_mode
from ..mps.projection import to_su2, to_sz
from ..mps.schmidt import schmidt_form
from ..mps.spin import hoppings
from ..mps.state import MPS
from ..orbitals.spin_patterns import hund_centres
from .excitations import NOTHING_LEFT, density_and_fock

WEAK = 0.1  # a coupling, as a share of an orbital's usual strongest one
MOST_TRANSFERS = 4  # one and two electrons, both ways, between two fragments
OPEN_SHELL = 0.7  # the most by which such an orbital's occupation differs from 1
SAME_CHARGE = 0.1  # covalency leaves Fe(II) and Fe(III) in Fe2S2 only 0.2 electrons apart


def fragments(hamiltonian: Hamiltonian) -> list[np.ndarray]:
    """Return masks of the orbitals that hopping or exchange integrals tie together."""
    couplings = abs(h1_by_spin(hamiltonian)[0]) + abs(interaction_of(hamiltonian).exchange())
    np.fill_diagonal(couplings, 0)
    count, labels = connected_components(couplings > WEAK * np.median(couplings.max(1)))
    return [labels == label for label in range(count)]


def mixed_valence_centres(hamiltonian: Hamiltonian, mps: MPS) -> list[np.ndarray]:
    """Return masks of a state's open shells, such as each metal's d orbitals.

    There are none if all hold the same charge, since a transfer then costs a whole repulsion.
    """
    filled = occupations_of(mps).sum(0)
    centres = hund_centres(hamiltonian, abs(filled - 1) < OPEN_SHELL)
    return centres if centres and np.ptp(np.dot(centres, filled)) > SAME_CHARGE else []


def _cheapest_transfers(
    hamiltonian: Hamiltonian, parts: list[np.ndarray], most: int, state: MPS
) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """Return (from, to, electrons), by the levels of each fragment's own Fock matrix."""
    density, fock = density_and_fock(hamiltonian, schmidt_form(state))
    fock = fock[: len(hoppings(state.symmetry))]
    levels = [np.sort(np.linalg.eigvalsh(fock[:, x][:, :, x]), None) for x in parts]
    filled = [round(np.einsum("sii->i", density)[x].sum()) for x in parts]
    costs = {
        (a, b, count): levels[b][filled[b] :][:count].sum() - levels[a][: filled[a]][-count:].sum()
        for a, b in permutations(range(len(parts)), 2)
        for count in range(1, most + 1)
        if count <= min(filled[a], len(levels[b]) - filled[b])
    }
    cheapest = sorted(costs, key=costs.__getitem__)[:MOST_TRANSFERS]
    return [(parts[a], parts[b], count) for a, b, count in cheapest]


def _moved(
    state: MPS, source: np.ndarray, target: np.ndarray, spin: int, rng: np.random.Generator
) -> MPS:
    hopping, bond_dim = hoppings(state.symmetry)[spin], max(state.bond_dim, 8)
    for operator, part in (hopping.annihilate, source), (hopping.create, target):
        mode = rng.normal(size=len(part)) * part
        state = schmidt_form(apply_mode(state, operator, mode), bond_dim).state
    return state


def transferred(
    hamiltonian: Hamiltonian,
    parts: list[np.ndarray],
    most: int,
    mps: MPS,
    bond_dim: int,
    rng: np.random.Generator,
) -> Iterator[MPS]:
    """Yield `mps` with up to `most` electrons moved from one of the `parts` to another."""
    if len(parts) < 2:
        return
    state = schmidt_form(to_sz(schmidt_form(mps, bond_dim).state), bond_dim).state
    for source, target, count in _cheapest_transfers(hamiltonian, parts, most, state):
        spins = range(len(hoppings(state.symmetry)))
        for order in permutations(spins) if len(spins) > 1 else [(0, 0)]:
            with np.errstate(invalid="raise", divide="raise"), suppress(*NOTHING_LEFT, KeyError):
                moved = state
                for spin in order[:count]:
                    moved = _moved(moved, source, target, spin, rng)
                yield to_su2(moved, bond_dim) if mps.symmetry == "su2" else moved
                break
