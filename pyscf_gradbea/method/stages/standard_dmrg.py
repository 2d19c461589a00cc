"""The DMRG run that follows each change of orbitals in the paper's method and in its baselines."""

import numpy as np

from ...backend.messages import Swept
from ...dmrg.schedules import standard_sweeps
from ...mps.algebra import overlap, superpose
from ...mps.schmidt import schmidt_form
from ...mps.state import MPS
from ..guesses import first_guess
from ..problem import Problem
from ..records import RunState
from ..tolerances import energy_scale
from .start import MeanFieldGuess, mean_field_density

GUESS_WIDTH = 1.5  # times D. At D the sum loses what it was made for, and 2 D only costs time


def with_mean_field(problem: Problem, state: RunState) -> RunState:
    """The start has dropped it, and older checkpoints have none."""
    return state if state.mean_field else MeanFieldGuess().step(problem, state)


def standard_dmrg(problem: Problem, state: RunState, u: np.ndarray, carried: MPS) -> Swept:
    """From the sum of the state `carried` into the orbitals u and the mean field's determinant.

    Alone, a carried state never regains what it has once lost, such as the bonds across a periodic
    seam, and the gradient then misses that too. The determinant is no guess for several roots.
    """
    guess, bond_dim, unit = carried, problem.bond_dim, problem.unit
    if carried.nroots == 1:
        rng = problem.rng(state.stage, state.steps)
        fresh = first_guess(problem, u, mean_field_density(state, u), rng)
        both = superpose(carried, fresh, np.copysign(1, overlap(carried, fresh)))
        guess = schmidt_form(both, round(GUESS_WIDTH * bond_dim)).state
    return problem.sweep(u, guess, standard_sweeps(bond_dim, energy_scale(state, unit), unit))
