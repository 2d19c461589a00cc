"""The DMRG run that follows each change of orbitals in the paper's method and in its baselines."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..backend.messages import Swept
from ..dmrg.schedules import (
    ROUNDING,
    cycle_sweeps,
    davidson_threshold,
    pending_gain,
    standard_sweeps,
)
from ..hamiltonian.hamiltonian import h1_by_spin, interaction_of
from ..mps.algebra import apply_mode, superpose
from ..mps.gradient import one_particle_density
from ..mps.projection import to_su2, to_sz
from ..mps.schmidt import schmidt_form
from ..mps.spin import Hopping, hoppings
from ..mps.state import MPS
from .problem import Problem
from .records import Cycle, RunState
from .tolerances import energy_scale

EXCITATIONS, AMPLITUDE = 10, 0.3  # for each spin
GUESS_WIDTH = 1.5  # times D, so that the excitations have room beside the state
NOTHING_LEFT = FloatingPointError, ValueError  # what normalizing a state of norm zero raises


def _excited(mps: MPS, hopping: Hopping, hole: np.ndarray, particle: np.ndarray, size: int) -> MPS:
    for operator, mode in (hopping.annihilate, hole), (hopping.create, particle):
        mps = schmidt_form(apply_mode(mps, operator, mode), size).state
    return mps


def with_missing_excitations(problem: Problem, u: np.ndarray, mps: MPS) -> MPS:
    """Adds the single excitations that would lower the energy most, by the state's Fock matrix.

    A sweep is local, so it never finds one whose two ends lie far apart, such as the hopping across
    a periodic seam. The gradient depends on the state alone, and would then miss it too.
    """
    hamiltonian, guess = problem.rotated(u), to_sz(mps)
    width = round(GUESS_WIDTH * max(guess.bond_dim, problem.bond_dim))
    form = schmidt_form(guess)
    density = np.pad(rho := one_particle_density(form), [(0, 2 - len(rho)), (0, 0), (0, 0)])
    fock = h1_by_spin(hamiltonian) + interaction_of(hamiltonian).potential(density)
    for hopping, slope in zip(hoppings(guess.symmetry), density @ fock - fock @ density):
        particles, sizes, holes = np.linalg.svd(slope)
        for k in np.flatnonzero(sizes[:EXCITATIONS] > ROUNDING * problem.unit):
            problem.engine.check_deadline()
            with np.errstate(invalid="raise", divide="raise"), suppress(*NOTHING_LEFT):
                excited = _excited(form.state, hopping, holes[k], particles[:, k], width // 3 + 1)
                guess = schmidt_form(superpose(guess, excited, AMPLITUDE), width).state
    return to_su2(guess, round(GUESS_WIDTH * problem.bond_dim)) if mps.symmetry == "su2" else guess


def excitations_spent(cycles: Sequence[Cycle]) -> bool:
    """Whether some cycle has raised the energy, and by less than its DMRG had still to go.

    The excitations then cost more than the orbital step gains, and the energy would stall.
    """
    return any(0 < new.energy - old.energy < pending_gain(new) for old, new in pairwise(cycles))


@dataclass(frozen=True)
class StandardDMRG:
    """Adds the missing excitations to the guess if `excite`; with `until_spent`, not for ever."""

    excite: bool = True
    until_spent: bool = True

    def run(self, problem: Problem, state: RunState, u: np.ndarray, carried: MPS) -> Swept:
        """From the state that was `carried` into the orbitals u."""
        error = energy_scale(state, problem.unit)
        wanted = self.excite and not (self.until_spent and excitations_spent(state.cycles))
        if not wanted or carried.nroots > 1 or problem.settings.point_group:
            threshold = davidson_threshold(error, problem.unit)
            return problem.sweep(u, carried, cycle_sweeps(problem.bond_dim, threshold))
        guess = with_missing_excitations(problem, u, carried)
        return problem.sweep(u, guess, standard_sweeps(problem.bond_dim, error, problem.unit))
