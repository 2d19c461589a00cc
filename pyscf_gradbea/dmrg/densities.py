"""<H(u)> and its derivative by the orbitals, from the state's own density matrices.

block2 has no part in them, so they check its energies.
"""

from collections.abc import Callable

import numpy as np
from pyscf import lib

from ..backend.engine import Engine
from ..backend.messages import Swept
from ..backend.resources import prefers_products
from ..errors import WorkerError
from ..hamiltonian.hamiltonian import Hamiltonian, energy_unit, group_of, h1_by_spin, interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..mps.entropy import significant_form
from ..mps.gradient import one_particle_density
from ..mps.observables.pair_density import traced
from ..mps.products import interaction_energy, interaction_gradient
from ..mps.roots import reweighted, root_weights, split_roots
from ..mps.schmidt import SchmidtForm, schmidt_form
from ..mps.state import MPS
from .ensemble import Ensemble

AGREEMENT, SINGLE_AGREEMENT = 1e-7, 1e-2  # in the Hamiltonian's unit


def _contract(eri: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Return F_pq = Σ_jkl (pj|kl) Γ_qjkl, for packed integrals, with no copy of Γ."""
    norb, square = len(density), eri if eri.ndim == 2 else lib.unpack_tril(eri)
    fock = np.zeros((norb, norb))
    for j, pairs in enumerate(lib.square_mat_in_trilu_indices(norb)):
        fock += np.tensordot(lib.unpack_tril(square[pairs]), density[:, j], ((1, 2), (1, 2)))
    return fock


def two_body_fock(hamiltonian: Hamiltonian, pairs: np.ndarray) -> np.ndarray:
    """Return the two-body part of the Fock matrix, whose trace is twice the energy of the
    interaction.
    """
    interaction = interaction_of(hamiltonian)
    if len(pairs) == 1:
        return _contract(interaction.packed()[0], pairs[0])[None]
    eri, mirrored = interaction.spin_blocks(), pairs[1].transpose(2, 3, 0, 1)
    alpha = _contract(eri[0], pairs[0]) + _contract(eri[1], pairs[1])
    return np.array([alpha, _contract(eri[2], pairs[2]) + _contract(eri[1].T, mirrored)])


def one_body_fock(hamiltonian: Hamiltonian, density: np.ndarray) -> np.ndarray:
    return h1_by_spin(hamiltonian)[: len(density)] @ density


def _from_fock(
    hamiltonian: Hamiltonian, density: np.ndarray, two: np.ndarray
) -> tuple[float, np.ndarray]:
    one = one_body_fock(hamiltonian, density)
    energy, fock = hamiltonian.ecore + np.einsum("sii->", one + two / 2), one + two
    return float(energy), 2 * (fock - fock.transpose(0, 2, 1))


def energy_and_gradient(
    engine: Engine, hamiltonian: Hamiltonian, form: SchmidtForm
) -> tuple[float, np.ndarray]:
    """Return the energy and its gradient G.

    G has dE = ½ Σ G_kl K_kl for the orbitals expm(K); one for each spin in `sz`.
    """
    interaction = interaction_of(hamiltonian)
    if engine.uses_products and isinstance(interaction, ProductInteraction):
        density = one_particle_density(form)
        derivative = interaction_gradient(form.state, interaction.terms)[1]
        two = (interaction.terms.modes.transpose(0, 2, 1) @ derivative)[: len(density)] / 2
    else:
        density = traced(pairs := engine.pair_density(form), form)
        two = two_body_fock(hamiltonian, pairs)
    return _from_fock(hamiltonian, density, two)


class WrongEnergy(WorkerError):
    """The energy that block2 has reported is not that of its state."""


def compare(reported: float, own: float, unit: float, single: bool = False) -> None:
    agreement = SINGLE_AGREEMENT if single else AGREEMENT
    if not abs(reported - own) <= agreement * unit + 1e-13 * abs(own):
        raise WrongEnergy(
            f"block2 gave the energy {reported!r}, but the state's density matrices give {own!r}. "
            "Reinstall block2 0.5.4, or try GRADBEA_BLAS=block2"
        )


def check_energy(
    hamiltonian: Hamiltonian, ensemble: Ensemble, pairs_of: Callable[[SchmidtForm], np.ndarray]
) -> None:
    """Raise WorkerError unless the states have their energy. This needs no worker.

    `hamiltonian` is in their orbitals, and `pairs_of` gives a two-particle density matrix.
    """
    form = schmidt_form(reweighted(ensemble.mps, ensemble.weights))
    interaction = interaction_of(hamiltonian)
    if isinstance(interaction, ProductInteraction) and prefers_products(
        hamiltonian, ensemble.sector
    ):
        density, two = one_particle_density(form), interaction_energy(form.state, interaction.terms)
    else:
        density = traced(pairs := pairs_of(form), form)
        two = np.einsum("sii->", two_body_fock(hamiltonian, pairs)) / 2
    one = one_body_fock(hamiltonian, density)
    energy = float(hamiltonian.ecore + np.einsum("sii->", one) + two)
    compare(ensemble.energy, energy, energy_unit(hamiltonian))


def _exact_energy(
    engine: Engine, full: Hamiltonian, screened: Hamiltonian, mps: MPS
) -> tuple[float, float, np.ndarray | None]:
    """Return the energies under `screened` and `full`, and perhaps the latter's gradient."""
    # A point group makes block2's MPO much faster.
    if screened is full and (group_of(full) or not engine.slow_mpo):
        return (energy := engine.expectation(full, mps)), energy, None
    form = significant_form(mps)
    if screened is full:
        energy, gradient = energy_and_gradient(engine, full, form)
        return energy, energy, gradient
    density = traced(pairs := engine.pair_density(form), form)
    own, exact = (_from_fock(x, density, two_body_fock(x, pairs)) for x in (screened, full))
    return own[0], *exact


def with_exact_energies(
    engine: Engine, full: Hamiltonian, screened: Hamiltonian, swept: Swept, single: bool
) -> Swept:
    """Return `swept` with its energies under the `full` Hamiltonian, in double precision.

    The sweeps had the `screened` Hamiltonian, and perhaps `single` precision.
    """
    own, energies, gradients = zip(
        *(_exact_energy(engine, full, screened, x) for x in split_roots(swept.state))
    )
    for reported, energy in zip(swept.energies or [swept.energy], own):
        compare(reported, energy, engine.unit, single)
    mean = (
        float(np.average(energies, weights=root_weights(swept.state)))
        if swept.energies
        else energies[0]
    )
    two_site = swept.sweep_energy and swept.sweep_energy + mean - swept.energy
    gradient = None if swept.energies else gradients[0]
    return swept._replace(
        energy=mean, sweep_energy=two_site, energies=swept.energies and energies, gradient=gradient
    )
