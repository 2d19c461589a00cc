"""Single excitations of a state, by the Fock matrix of its own density."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of
from ..mps.algebra import apply_mode
from ..mps.gradient import one_particle_density
from ..mps.projection import to_su2, to_sz
from ..mps.schmidt import SchmidtForm, schmidt_form
from ..mps.spin import Hopping, hoppings
from ..mps.state import MPS

NOTHING_LEFT = FloatingPointError, ValueError  # what normalizing a state of norm zero raises
EXCITATION_BOND_DIM = 16
FRONTIER = 4  # particles, and holes, that have most of the weight in a random excitation


def density_and_fock(hamiltonian: Hamiltonian, form: SchmidtForm) -> tuple[np.ndarray, np.ndarray]:
    """Return both for a state without spin adaptation, each of shape (2, n, n)."""
    density = np.pad(rho := one_particle_density(form), [(0, 2 - len(rho)), (0, 0), (0, 0)])
    return density, h1_by_spin(hamiltonian) + interaction_of(hamiltonian).potential(density)


def excited(mps: MPS, hopping: Hopping, hole: np.ndarray, particle: np.ndarray, size: int) -> MPS:
    for operator, mode in (hopping.annihilate, hole), (hopping.create, particle):
        mps = schmidt_form(apply_mode(mps, operator, mode), size).state
    return mps


def frontier_excitations(
    hamiltonian: Hamiltonian, mps: MPS, count: int, rng: np.random.Generator
) -> Iterator[MPS]:
    """Yield random single excitations among the orbitals near the Fermi level.

    Each has a part in every irrep that these can reach, whether or not the irreps are known.
    """
    bond_dim = EXCITATION_BOND_DIM
    form = schmidt_form(to_sz(schmidt_form(mps, bond_dim).state), 2 * bond_dim)
    orbitals, spins = (
        np.linalg.eigh(density_and_fock(hamiltonian, form)[1])[1],
        hoppings(form.state.symmetry),
    )
    for number in range(count):
        spin, norb = number % len(spins), hamiltonian.norb
        distance = np.arange(norb) - hamiltonian.nelec[spin] + 0.5
        weights = rng.normal(size=norb) * np.exp(-((distance / FRONTIER) ** 2))
        hole, particle = (
            orbitals[spin] @ (weights * side) for side in (distance < 0, distance > 0)
        )
        with np.errstate(invalid="raise", divide="raise"), suppress(*NOTHING_LEFT, KeyError):
            state = excited(form.state, spins[spin], hole, particle, 2 * bond_dim)
            state = (
                to_su2(state, bond_dim)
                if mps.symmetry == "su2"
                else schmidt_form(state, bond_dim).state
            )
            yield state
