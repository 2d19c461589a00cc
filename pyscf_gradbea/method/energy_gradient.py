"""The energy's gradient for the stages, and the check of an energy that block2 has reported."""

import numpy as np

from ..hamiltonian.hamiltonian import interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..mps.pair_density import pair_density
from ..mps.products import interaction_energy
from ..mps.schmidt import SchmidtForm, schmidt_form
from .densities import compare, energy_and_gradient, one_body_fock, two_body_fock
from .problem import Problem
from .records import Ensemble


def checked_gradient(
    problem: Problem, u: np.ndarray, form: SchmidtForm, reported: float
) -> np.ndarray:
    """Raises WorkerError unless the state has the energy that block2 has `reported`."""
    if reported in problem.measured:
        return problem.measured[reported]
    with problem.engine.timed("density"):
        energy, gradient = energy_and_gradient(problem.engine, problem.rotated(u), form)
    compare(reported, energy, problem.unit)
    return gradient


def check_energy(problem: Problem, held: Ensemble, pairs: np.ndarray | None = None) -> None:
    """The same check alone, which needs no worker. `pairs` is the state's two-particle density."""
    if held.energy in problem.measured:
        return
    hamiltonian, form = problem.rotated(held.u), schmidt_form(held.mps)
    interaction, one = interaction_of(hamiltonian), one_body_fock(hamiltonian, form)
    if problem.engine.resources.product_mpo and isinstance(interaction, ProductInteraction):
        two = interaction_energy(form.state, interaction.terms)
    else:
        pairs = pair_density(form, problem.settings.threads) if pairs is None else pairs
        two = np.einsum("sii->", two_body_fock(hamiltonian, pairs)) / 2
    compare(held.energy, float(hamiltonian.ecore + np.einsum("sii->", one) + two), problem.unit)
