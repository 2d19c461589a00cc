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
from ..mps.products import interaction_gradient
from ..mps.schmidt import SchmidtForm

AGREEMENT = 1e-7  # in the Hamiltonian's unit


def _contract(eri: np.ndarray, density: np.ndarray) -> np.ndarray:
    """F_pq = Σ_jkl (pj|kl) Γ_qjkl, for packed integrals, with no copy of Γ."""
    norb, square = len(density), eri if eri.ndim == 2 else lib.unpack_tril(eri)
    fock = np.zeros((norb, norb))
    for j, pairs in enumerate(lib.square_mat_in_trilu_indices(norb)):
        fock += np.tensordot(lib.unpack_tril(square[pairs]), density[:, j], ((1, 2), (1, 2)))
    return fock


def two_body_fock(hamiltonian: Hamiltonian, pairs: np.ndarray) -> np.ndarray:
    """Its trace is twice the energy of the interaction."""
    interaction = interaction_of(hamiltonian)
    if len(pairs) == 1:
        return _contract(interaction.packed()[0], pairs[0])[None]
    eri, mirrored = interaction.spin_blocks(), pairs[1].transpose(2, 3, 0, 1)
    alpha = _contract(eri[0], pairs[0]) + _contract(eri[1], pairs[1])
    return np.array([alpha, _contract(eri[2], pairs[2]) + _contract(eri[1].T, mirrored)])


def one_body_fock(hamiltonian: Hamiltonian, form: SchmidtForm) -> np.ndarray:
    density = one_particle_density(form)
    return h1_by_spin(hamiltonian)[: len(density)] @ density


def energy_and_gradient(
    engine: Engine, hamiltonian: Hamiltonian, form: SchmidtForm, pairs: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """G has dE = ½ Σ G_kl K_kl for the orbitals expm(K); one for each spin in `sz`."""
    interaction, one = interaction_of(hamiltonian), one_body_fock(hamiltonian, form)
    if engine.resources.product_mpo and isinstance(interaction, ProductInteraction):
        derivative = interaction_gradient(form.state, interaction.terms)[1]
        two = (interaction.terms.modes.transpose(0, 2, 1) @ derivative)[: len(one)] / 2
    else:
        two = two_body_fock(hamiltonian, engine.pair_density(form) if pairs is None else pairs)
    energy, fock = hamiltonian.ecore + np.einsum("sii->", one + two / 2), one + two
    return float(energy), 2 * (fock - fock.transpose(0, 2, 1))


def compare(reported: float, own: float, unit: float) -> None:
    if not abs(reported - own) <= AGREEMENT * unit + 1e-13 * abs(own):
        raise WorkerError(
            f"block2 gave the energy {reported!r}, but the state's density matrices give {own!r}. "
            "Reinstall block2 0.5.4, or try GRADBEA_BLAS=block2"
        )
