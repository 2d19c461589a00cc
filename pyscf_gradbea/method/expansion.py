"""Finds the correlation that no sweep has reached, from the residual (H − E)|ψ>.

A sweep can only reweight the states that its bonds already hold. The residual is fitted from a
random state, so it knows no such limit. What truncation discards is spread over very many states.
What was never reached is spread over few, so a small D holds it.
"""

import numpy as np

from ..backend.messages import Residual, Sweep
from ..mps.algebra import direct_sum, superpose
from ..mps.roots import basis_weights, reweighted
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from .problem import Problem
from .random_states import occupations_of, random_state
from .records import Ensemble

RESIDUAL_BOND_DIM = 32  # with half as many states, the fit itself can stick
AMPLITUDE = 1e-3  # the bonds only need to hold it, since the next sweep finds its weight


def residuals(
    problem: Problem, held: Ensemble, sweeps: list[Sweep], rng: np.random.Generator
) -> list[Residual]:
    """One for each root, under as much of the Hamiltonian as these `sweeps` would be given."""
    seen, group, found = problem.screened(held.u, held.mps, sweeps), problem.group(held.u), []
    for mps, energy, _ in held.roots:
        seed = random_state(problem.sector, group, occupations_of(mps), RESIDUAL_BOND_DIM, rng)
        ket = schmidt_form(mps).state
        found.append(problem.engine.residual(seen, ket, energy, seed, RESIDUAL_BOND_DIM))
    return found


def missing_energy(held: Ensemble, found: list[Residual]) -> float:
    """What the roots would gain, in the mean, by mixing with their residuals."""
    gains = [np.hypot(x.gap / 2, x.coupling) - abs(x.gap) / 2 for x in found]
    return float(np.dot(held.weights, gains))


def expanded(held: Ensemble, found: list[Residual]) -> MPS:
    """The joint state, with room in its bonds for the residuals."""
    states = [x.state for x in found]
    states += states[:1] * len(held.intruders)
    wider = superpose(held.mps, direct_sum(states), AMPLITUDE)
    return reweighted(wider, basis_weights(np.ones(len(states))))
