"""How a state's orbitals follow a small step in the geometry, before any sweep.

They turn so that the energy's gradient stays what it was, with the state itself fixed. So they
change linearly with the step, and the state has as little as possible to make up.
"""

import numpy as np
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, minres

from ..dmrg.densities import two_body_fock
from ..dmrg.ensemble import Ensemble
from ..dmrg.runner import Runner
from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin
from ..mps.gradient import one_particle_density
from ..mps.roots import reweighted
from ..mps.schmidt import schmidt_form
from .problem import Problem

STIFFNESS = 0.1  # added to the curvature, so that orbitals which hardly matter do not turn
PROBE = 1e-5  # the angle of a finite difference


def moved_along(
    problem: Problem, runner: Runner, before: Hamiltonian, ensemble: Ensemble
) -> np.ndarray:
    """Return the orbitals under the problem's Hamiltonian, of states that were found `before`."""
    u, form = ensemble.u, schmidt_form(reweighted(ensemble.mps, ensemble.weights))
    one, pairs = one_particle_density(form), runner.engine_at(form.state).pair_density(form)

    def gradient(hamiltonian: Hamiltonian, angles: np.ndarray) -> np.ndarray:
        rotated = hamiltonian.rotated(u @ expm(angles))
        fock = h1_by_spin(rotated)[: len(one)] @ one + two_body_fock(rotated, pairs)
        return problem.by_rotation(u, 2 * (fock - fock.swapaxes(1, 2))).ravel()

    def curvature(vector: np.ndarray) -> np.ndarray:
        angles, size = vector.reshape(u.shape), np.linalg.norm(vector) / PROBE
        angles = problem.by_rotation(u, (angles - angles.swapaxes(1, 2)) / 2)
        change = gradient(problem.hamiltonian, angles / size) - now if size else 0
        return change * size + STIFFNESS * problem.unit * vector

    now = gradient(problem.hamiltonian, 0 * u)
    operator = LinearOperator((u.size,) * 2, curvature, dtype=float)
    angles = minres(operator, gradient(before, 0 * u) - now, maxiter=200)[0].reshape(u.shape)
    return u @ expm(problem.by_rotation(u, (angles - angles.swapaxes(1, 2)) / 2))
