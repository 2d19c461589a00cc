"""The energy's gradient for the stages, and the check of an energy that block2 has reported."""

import numpy as np

from ..backend.messages import Swept
from ..hamiltonian.hamiltonian import interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..mps.entropy import significant_form
from ..mps.pair_density import pair_density
from ..mps.products import interaction_energy
from ..mps.roots import reweighted
from ..mps.schmidt import schmidt_form
from .densities import compare, energy_and_gradient, one_body_fock, two_body_fock
from .problem import Problem
from .records import Ensemble


def checked_gradient(problem: Problem, u: np.ndarray, swept: Swept) -> np.ndarray:
    """Raises WorkerError unless the state has the energy that block2 has reported."""
    if swept.energy in problem.measured:
        return problem.measured[swept.energy]
    with problem.engine.timed("density"):
        form = significant_form(reweighted(swept.state, problem.settings.weights))
        energy, gradient = energy_and_gradient(problem.engine, problem.rotated(u), form)
    compare(swept.energy, energy, problem.unit)
    return gradient


def check_energy(problem: Problem, held: Ensemble, pairs: np.ndarray | None = None) -> None:
    """The same check alone, which needs no worker. `pairs` is the state's two-particle density."""
    if held.energy in problem.measured:
        return
    problem.engine.check_deadline()
    hamiltonian, form = problem.rotated(held.u), schmidt_form(reweighted(held.mps, held.weights))
    interaction, one = interaction_of(hamiltonian), one_body_fock(hamiltonian, form)
    if problem.engine.resources.product_mpo and isinstance(interaction, ProductInteraction):
        two = interaction_energy(form.state, interaction.terms)
    else:
        if pairs is None:
            pairs = pair_density(form, problem.settings.threads, problem.engine.check_deadline)
        two = np.einsum("sii->", two_body_fock(hamiltonian, pairs)) / 2
    compare(held.energy, float(hamiltonian.ecore + np.einsum("sii->", one) + two), problem.unit)
