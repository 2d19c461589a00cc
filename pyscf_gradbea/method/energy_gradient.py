"""<H(u)> and its derivative by the orbitals, from the state's own density matrices.

block2 has no part in them, so they check its energies.
"""

import numpy as np
from pyscf import lib

from ..backend.engine import Engine
from ..errors import WorkerError
from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..mps.gradient import one_particle_density
from ..mps.pair_density import pair_density
from ..mps.products import interaction_energy, interaction_gradient
from ..mps.schmidt import SchmidtForm, schmidt_form
from .problem import Problem
from .records import Ensemble

AGREEMENT = 1e-7  # in the Hamiltonian's unit


def _contract(eri: np.ndarray, density: np.ndarray) -> np.ndarray:
    """F_pq = Σ_jkl (pj|kl) Γ_qjkl, for packed integrals."""
    norb = len(density)
    square = eri if eri.ndim == 2 else lib.unpack_tril(eri)
    k, l = np.tril_indices(norb)
    folded = (density[:, :, k, l] + density[:, :, l, k]) * np.where(k == l, 0.5, 1)
    return lib.unpack_tril(square, axis=0).reshape(norb, -1) @ folded.reshape(norb, -1).T


def _two_body_fock(hamiltonian: Hamiltonian, pairs: np.ndarray) -> np.ndarray:
    """Its trace is twice the energy of the interaction."""
    interaction = interaction_of(hamiltonian)
    if len(pairs) == 1:
        return _contract(interaction.packed()[0], pairs[0])[None]
    eri, mirrored = interaction.spin_blocks(), pairs[1].transpose(2, 3, 0, 1)
    alpha = _contract(eri[0], pairs[0]) + _contract(eri[1], pairs[1])
    return np.array([alpha, _contract(eri[2], pairs[2]) + _contract(eri[1].T, mirrored)])


def _one_body_fock(hamiltonian: Hamiltonian, form: SchmidtForm) -> np.ndarray:
    density = one_particle_density(form)
    return h1_by_spin(hamiltonian)[: len(density)] @ density


def energy_and_gradient(
    engine: Engine, hamiltonian: Hamiltonian, form: SchmidtForm
) -> tuple[float, np.ndarray]:
    """G has dE = ½ Σ G_kl K_kl for the orbitals expm(K); one for each spin in `sz`."""
    interaction, one = interaction_of(hamiltonian), _one_body_fock(hamiltonian, form)
    if engine.resources.product_mpo and isinstance(interaction, ProductInteraction):
        derivative = interaction_gradient(form.state, interaction.terms)[1]
        two = (interaction.terms.modes.transpose(0, 2, 1) @ derivative)[: len(one)] / 2
    else:
        two = _two_body_fock(hamiltonian, engine.pair_density(form))
    energy, fock = hamiltonian.ecore + np.einsum("sii->", one + two / 2), one + two
    return float(energy), 2 * (fock - fock.transpose(0, 2, 1))


def _compare(problem: Problem, reported: float, own: float) -> None:
    if not abs(reported - own) <= AGREEMENT * problem.unit + 1e-13 * abs(own):
        raise WorkerError(
            f"block2 gave the energy {reported!r}, but the state's density matrices give {own!r}. "
            "Reinstall block2 0.5.4, or try GRADBEA_BLAS=block2"
        )


def checked_gradient(
    problem: Problem, u: np.ndarray, form: SchmidtForm, reported: float
) -> np.ndarray:
    """Raises WorkerError unless the state has the energy that block2 has `reported`."""
    with problem.engine.timed("density"):
        energy, gradient = energy_and_gradient(problem.engine, problem.rotated(u), form)
    _compare(problem, reported, energy)
    return gradient


def check_energy(problem: Problem, held: Ensemble, pairs: np.ndarray | None = None) -> None:
    """The same check alone, which needs no worker. `pairs` is the state's two-particle density."""
    hamiltonian, form = problem.rotated(held.u), schmidt_form(held.mps)
    interaction, one = interaction_of(hamiltonian), _one_body_fock(hamiltonian, form)
    if problem.engine.resources.product_mpo and isinstance(interaction, ProductInteraction):
        two = interaction_energy(form.state, interaction.terms)
    else:
        pairs = pair_density(form, problem.settings.threads) if pairs is None else pairs
        two = np.einsum("sii->", _two_body_fock(hamiltonian, pairs)) / 2
    _compare(problem, held.energy, float(hamiltonian.ecore + np.einsum("sii->", one) + two))
