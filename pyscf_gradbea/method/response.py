"""How the mean density matrices of converged states change with the integrals."""

from dataclasses import replace

import numpy as np

from ..backend.messages import Sweep
from ..dmrg.ensemble import Ensemble
from ..dmrg.runner import Runner
from ..dmrg.schedules import RESOLVING
from ..hamiltonian.hamiltonian import Hamiltonian, group_of, in_group
from ..mps.entropy import significant_form
from ..mps.roots import reweighted
from .problem import Problem

STEP = 2e-3  # the norm of the change in a central difference, in the Hamiltonian's unit
# One-site sweeps keep a truncated state's quantum numbers, so that it changes smoothly. An exact
# state needs two-site ones, since the change may reach what its bonds do not hold.
TRUNCATED, EXACT = (1, 1e-12, 4), (2, RESOLVING, 2)  # sites, threshold and number of sweeps


def pair_response(
    problem: Problem, runner: Runner, best: Ensemble, h1: np.ndarray, eri: np.ndarray
) -> np.ndarray:
    """Return the derivative of the states' mean `pair_density`, as the integrals move along `h1`
    and the 8-fold packed `eri`.

    The states are swept alike after a step either way. So what they had left to converge cancels.
    """
    own, bond_dim = problem.hamiltonian, problem.goal.bond_dim_after(best.mps.bond_dim)
    bond_dim = max(bond_dim, min(problem.settings.trial_bond_dim, problem.goal.most))
    sites, threshold, count = TRUNCATED if problem.truncates(bond_dim) else EXACT
    sweeps = [Sweep(sites, bond_dim, 0, threshold)] * count
    step, densities = STEP * problem.unit / (np.linalg.norm(np.append(h1, eri)) or 1), []
    for x in step, -step:
        moved = Hamiltonian(own.h1 + x * h1, own.eri + x * eri, own.nelec)
        other = replace(runner, hamiltonian=in_group(moved, group_of(own)), smooth=True)
        form = significant_form(
            reweighted(other.sweep(best.u, best.mps, sweeps).state, best.weights)
        )
        densities.append(runner.engine_at(form.state).pair_density(form))
    return (densities[0] - densities[1]) / (2 * step)
