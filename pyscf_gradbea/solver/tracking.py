"""Keeps a state and its orbitals up to date while the Hamiltonian drifts, as it does in CASSCF.

Sweeps from the last state are cheap and smooth, but keep to its level and to its local minimum.
So the further the Hamiltonian has gone, the more thoroughly that state is challenged.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..dmrg.schedules import relaxing_sweeps, truncation_error
from ..method.loop import Recipe, optimize
from ..method.problem import Problem
from ..method.recipes import REFINEMENT, recipe_for
from ..method.records import Ensemble, RunState
from ..method.stages.start import ADMIXTURE, BLUR, TRIAL_BOND_DIM, AcceptStart, unbiased
from ..method.tolerances import settled_error
from ..mps.algebra import superpose
from ..mps.correlations import spin_densities
from ..mps.guess import state_near
from ..mps.state import truncates
from ..report import cycle_line
from .wavefunction import Wavefunction, landmarks

# Drifts: up to which a state is of use, and past which DMRG, or a search from scratch, is repeated.
MAX_DRIFT, DMRG_DRIFT, SEARCH_DRIFT = 0.3, 1e-4, 0.01
FURTHER_CYCLES = 4
MAX_ROUNDS, THRESHOLD = 8, 1e-10
ENERGY_TOLERANCE = 2e-8  # below CASSCF's default of 1e-7, which is on the total energy
CONVERGED = 1e-3  # of the truncation error: a last round that gains more has not converged


class Tracker:
    """For one Hamiltonian. `live` gives its problem, with a new worker if max_time ended one."""

    def __init__(self, live: Callable[[], Problem]) -> None:
        self._live, problem = live, live()
        self.settings, self.unit, self.ecore = (
            problem.settings,
            problem.unit,
            problem.hamiltonian.ecore,
        )
        self.marks = landmarks(problem.hamiltonian)
        self.truncating = truncates(problem.sector, problem.bond_dim)

    def _warm(self) -> Problem:
        """One Hamiltonian follows another here, so every MPO may come from the template."""
        problem = self._live()
        problem.home = None
        return problem

    def _energies(self, held: Ensemble) -> np.ndarray:
        return held.energy - np.array([0, self.ecore])

    def _with(self, ci: Wavefunction, held: Ensemble, converged: bool) -> Wavefunction:
        marks = held.u.swapaxes(1, 2) @ self.marks @ held.u
        return replace(ci, held=held, marks=marks, converged=converged, cache={})

    def relax(self, ci: Wavefunction, rounds: int = MAX_ROUNDS) -> Wavefunction:
        """One-site sweeps keep the quantum numbers, so the energy is smooth in the Hamiltonian."""
        problem, held = self._warm(), ci.held
        sweeps = relaxing_sweeps(problem.bond_dim, THRESHOLD, 2)
        for _ in range(rounds):
            before, held = held, Ensemble.of(held.u, *problem.sweep(held.u, held.mps, sweeps)[:2])
            if (gain := abs(before.energy - held.energy)) < ENERGY_TOLERANCE * self.unit:
                break
        enough = max(5 * ENERGY_TOLERANCE * self.unit, CONVERGED * ci.truncation_error)
        return self._with(ci, held, converged=gain < enough)

    def carried_over(self, ci: Wavefunction) -> Wavefunction:
        """After two sweeps under this Hamiltonian."""
        return self.relax(replace(ci, travelled=ci.travelled + ci.drift(self.marks)), rounds=1)

    def _run(self, problem: Problem, recipe: Recipe, state: RunState, cycles: int) -> Wavefunction:
        def keep(new: RunState) -> None:
            nonlocal state
            if new.started and new.history[-1:] != state.history[-1:]:
                problem.log.info("%s", cycle_line(new.history[-1]))
            state = new

        problem.settings = replace(problem.settings, max_cycle=cycles)
        optimize(problem, recipe, state, keep)
        record = min(state.history, key=lambda cycle: cycle.energy)
        error = settled_error(state, self.unit) or truncation_error(record, self.unit)
        energies = self._energies(state.best)
        ci = Wavefunction(state.best, self.marks, record.discarded_weight, error, energies)
        return self._with(ci, state.best, converged=state.started)

    def search(self, bond_dim: int) -> Wavefunction:
        """The whole method from scratch. With nothing to truncate, no orbitals are better."""
        problem, cycles = self._live().at(bond_dim), self.settings.max_cycle * self.truncating
        found = self._run(problem, recipe_for(self.settings), RunState(), cycles)
        if bond_dim < self.settings.bond_dim:
            return self.improve(found, FURTHER_CYCLES)
        relaxed = self.relax(found)
        return replace(relaxed, converged=found.converged and relaxed.converged)

    def improve(self, ci: Wavefunction, cycles: int) -> Wavefunction:
        """DMRG with a random state mixed in, which finds new quantum numbers and a level that has
        crossed. Then a few more steps of the orbitals, if they are being optimized."""
        problem, u, mps = self._warm(), ci.held.u, ci.held.mps
        rng = problem.rng("admixture")
        if self.truncating:
            occupations = np.diagonal(spin_densities(mps), axis1=1, axis2=2)
            noise = state_near(problem.sector, occupations, BLUR, TRIAL_BOND_DIM, rng)
            mps = superpose(mps, noise, ADMIXTURE)
        swept = problem.converge(u, unbiased(problem, mps, rng), 0.5, ENERGY_TOLERANCE * self.unit)
        if ci.held.energy < swept.energy:
            swept = swept._replace(state=ci.held.mps, energy=ci.held.energy)
        recipe: Recipe = {"start": AcceptStart(), **(REFINEMENT if self.settings.refine else {})}
        state = problem.record(RunState().entering("start"), "trial", u, swept)
        found = self._run(problem, recipe, state, min(cycles, self.settings.max_cycle))
        improved_at = found.improved_at if cycles else ci.improved_at
        return self.relax(replace(found, travelled=ci.travelled, improved_at=improved_at))

    def follow(self, ci: Wavefunction, provisional: bool, new_options: bool) -> Wavefunction:
        """From the state of a nearby Hamiltonian. If `provisional`, a later call will follow."""
        drift, ci = ci.drift(self.marks), self.carried_over(ci)
        if not self.truncating:
            return self.improve(ci, 0)
        # Both energies must have moved: a new constant moves the total alone, and late in CASSCF
        # the active part still moves against the constant.
        moved = abs(self._energies(ci.held) - ci.improved_at).min()
        if new_options or moved > max(ci.truncation_error, 1e-5 * self.unit):
            ci = self.improve(ci, FURTHER_CYCLES)
        else:
            ci = self.improve(ci, 0) if drift > DMRG_DRIFT and not provisional else self.relax(ci)
        if not new_options and (provisional or ci.travelled < SEARCH_DRIFT):
            return ci
        full = self.settings.bond_dim
        fresh = self.search(full if new_options else min(full, TRIAL_BOND_DIM))
        return fresh if fresh.held.energy < ci.held.energy else replace(ci, travelled=0.0)
