"""The derivative of <H(u)> by the orbitals, at fixed MPS tensors."""

import numpy as np
from pyscf import lib

from ..backend.engine import Engine
from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..mps.gradient import one_particle_density
from ..mps.products import interaction_gradient
from ..mps.schmidt import SchmidtForm


def _contract(eri: np.ndarray, density: np.ndarray) -> np.ndarray:
    """F_pq = Σ_jkl (pj|kl) Γ_qjkl, for packed integrals."""
    norb = len(density)
    square = eri if eri.ndim == 2 else lib.unpack_tril(eri)
    k, l = np.tril_indices(norb)
    folded = (density[:, :, k, l] + density[:, :, l, k]) * np.where(k == l, 0.5, 1)
    return lib.unpack_tril(square, axis=0).reshape(norb, -1) @ folded.reshape(norb, -1).T


def energy_gradient(engine: Engine, hamiltonian: Hamiltonian, form: SchmidtForm) -> np.ndarray:
    """G with dE = ½ Σ G_kl K_kl for the orbitals expm(K); one for each spin in `sz`."""
    interaction, density = interaction_of(hamiltonian), one_particle_density(form)
    spins = len(density)
    fock = h1_by_spin(hamiltonian)[:spins] @ density
    if engine.resources.product_mpo and isinstance(interaction, ProductInteraction):
        derivative = interaction_gradient(form.state, interaction.terms)[1]
        fock += (interaction.terms.modes.transpose(0, 2, 1) @ derivative)[:spins] / 2
    elif spins == 1:
        fock += _contract(interaction.packed()[0], engine.pair_density(form)[0])
    else:
        eri, pairs = interaction.spin_blocks(), engine.pair_density(form)
        fock[0] += _contract(eri[0], pairs[0]) + _contract(eri[1], pairs[1])
        fock[1] += _contract(eri[2], pairs[2]) + _contract(eri[1].T, pairs[1].transpose(2, 3, 0, 1))
    return 2 * (fock - fock.transpose(0, 2, 1))
