"""The DMRG run that follows each change of orbitals in the paper's method and in its baselines."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..backend.messages import Swept
from ..dmrg.runner import Runner
from ..dmrg.schedules import (
    ROUNDING,
    cycle_sweeps,
    davidson_threshold,
    pending_gain,
    standard_sweeps,
)
from ..dmrg.shortcuts import MOVING
from ..mps.algebra import superpose
from ..mps.projection import to_su2, to_sz
from ..mps.schmidt import schmidt_form
from ..mps.spin import hoppings
from ..mps.state import MPS
from .excitations import NOTHING_LEFT, density_and_fock, excited
from .problem import Problem
from .records import Cycle, RunState
from .tolerances import energy_scale

EXCITATIONS, AMPLITUDE = 10, 0.3  # for each spin
GUESS_WIDTH = 1.5  # times D, so that the excitations have room beside the state


def with_missing_excitations(
    problem: Problem, runner: Runner, u: np.ndarray, mps: MPS, bond_dim: int
) -> MPS:
    """Add the single excitations that would lower the energy most, by the state's Fock matrix.

    A sweep is local, so it never finds one whose two ends lie far apart, such as the hopping across
    a periodic seam. The gradient depends on the state alone, and would then miss it too.
    """
    hamiltonian, guess = runner.rotated(u), to_sz(mps)
    width = round(GUESS_WIDTH * max(guess.bond_dim, bond_dim))
    form = schmidt_form(guess)
    density, fock = density_and_fock(hamiltonian, form)
    for hopping, slope in zip(hoppings(guess.symmetry), density @ fock - fock @ density):
        particles, sizes, holes = np.linalg.svd(slope)
        for k in np.flatnonzero(sizes[:EXCITATIONS] > ROUNDING * problem.unit):
            runner.engine.check_deadline()
            with np.errstate(invalid="raise", divide="raise"), suppress(*NOTHING_LEFT):
                single = excited(form.state, hopping, holes[k], particles[:, k], width // 3 + 1)
                guess = schmidt_form(superpose(guess, single, AMPLITUDE), width).state
    return to_su2(guess, round(GUESS_WIDTH * bond_dim)) if mps.symmetry == "su2" else guess


def excitations_spent(cycles: Sequence[Cycle]) -> bool:
    """Return whether some cycle has raised the energy, and by less than its DMRG had still to go.

    The excitations then cost more than the orbital step gains, and the energy would stall.
    """
    return any(0 < new.energy - old.energy < pending_gain(new) for old, new in pairwise(cycles))


@dataclass(frozen=True)
class StandardDMRG:
    """Adds the missing excitations to the guess if `excite`; with `until_spent`, not for ever."""

    excite: bool = True
    until_spent: bool = True

    def run(
        self, problem: Problem, runner: Runner, state: RunState, u: np.ndarray, carried: MPS
    ) -> Swept:
        """Run DMRG from the state that was `carried` into the orbitals u."""
        error, bond_dim = energy_scale(state, problem.unit), problem.working_bond_dim(state)
        wanted = self.excite and not (self.until_spent and excitations_spent(state.cycles))
        if not wanted or carried.nroots > 1 or problem.settings.point_group:
            threshold = davidson_threshold(error, problem.unit)
            return runner.sweep(u, carried, cycle_sweeps(bond_dim, threshold), MOVING)
        guess = with_missing_excitations(problem, runner, u, carried, bond_dim)
        return runner.sweep(u, guess, standard_sweeps(bond_dim, error, problem.unit), MOVING)
