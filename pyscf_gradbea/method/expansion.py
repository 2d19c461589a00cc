"""Finds the correlation that no sweep has reached, from the residual (H − E)|ψ>.

A sweep can only reweight the states that its bonds already hold. The residual is fitted from a
random state, so it knows no such limit. What truncation discards is spread over very many states.
What was never reached is spread over few, so a small D holds it.
"""

import numpy as np

from ..backend.messages import Residual, Sweep
from ..dmrg.ensemble import Ensemble
from ..dmrg.random_states import occupations_of, random_state
from ..dmrg.runner import Runner
from ..dmrg.shortcuts import Shortcuts
from ..hamiltonian.hamiltonian import group_of
from ..mps.algebra import direct_sum, superpose
from ..mps.roots import basis_weights, reweighted
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from .problem import Problem

RESIDUAL_BOND_DIM = 32  # with half as many states, the fit itself can stick
AMPLITUDE = 1e-3  # the bonds only need to hold it, since the next sweep finds its weight


def residuals(
    problem: Problem,
    runner: Runner,
    ensemble: Ensemble,
    sweeps: list[Sweep],
    rng: np.random.Generator,
    shortcuts: Shortcuts,
) -> list[Residual]:
    """Return a residual for each root, under as much of the Hamiltonian as these `sweeps` would be
    given.
    """
    screened, is_screened = runner.screened_hamiltonian(ensemble.u, ensemble.mps, sweeps, shortcuts)
    single = runner.in_single_precision(ensemble.mps, sweeps, is_screened)
    group, engine, fitted = group_of(screened), runner.engine_for(ensemble.mps, sweeps), []
    engine.prepare_residual(screened, single)
    for mps, energy, _ in ensemble.roots:
        ket, filled = schmidt_form(mps).state, occupations_of(mps)
        seed = random_state(problem.sector, group, filled, RESIDUAL_BOND_DIM, rng, around=ket)
        fitted.append(engine.residual(screened, ket, energy, seed, RESIDUAL_BOND_DIM, single))
    return fitted


def missing_energy(fitted: list[Residual]) -> float:
    """Return the most that any root would gain by mixing with its residual."""
    return float(max(np.hypot(x.gap / 2, x.coupling) - abs(x.gap) / 2 for x in fitted))


def expanded(ensemble: Ensemble, fitted: list[Residual]) -> MPS:
    """Return the joint state, with room in its bonds for the residuals."""
    states = [x.state for x in fitted]
    states += states[:1] * len(ensemble.other_roots)
    wider = superpose(ensemble.mps, direct_sum(states), AMPLITUDE)
    return reweighted(wider, basis_weights(np.ones(len(states))))
