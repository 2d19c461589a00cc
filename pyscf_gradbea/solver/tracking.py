"""Keeps a state and its orbitals up to date while the Hamiltonian drifts, as it does in CASSCF.

Sweeps from the last state are cheap and smooth, but keep to its level and to its local minimum.
So the further the Hamiltonian has gone, the more thoroughly that state is challenged.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..dmrg.schedules import relaxing_sweeps, truncation_error
from ..hamiltonian.hamiltonian import Hamiltonian
from ..method.guesses import unbiased
from ..method.loop import Recipe, optimize
from ..method.problem import Problem
from ..method.recipes import GIVEN_START, REFINEMENT, recipe_for
from ..method.records import Ensemble, RunState
from ..method.stages.check import CheckedGrowth
from ..method.stages.start import AcceptStart, Trial
from ..method.tolerances import settled_error
from ..report import cycle_lines
from .response import responding
from .tracked import Tracked, landmarks

# Drifts past which there is two-site DMRG; DMRG from the mean field too; a search from scratch,
# for which they add up; and no use for the last state.
DMRG_DRIFT, RESTART_DRIFT, SEARCH_DRIFT, MAX_DRIFT = 1e-4, 1e-3, 0.01, 0.3
FURTHER_CYCLES = 4
MAX_ROUNDS, THRESHOLD, EXACT = 8, 1e-10, 1e-14  # the last where D truncates nothing
ENERGY_TOLERANCE = 2e-8  # below CASSCF's default of 1e-7, which is on the total energy
CONVERGED = 1e-3  # of the truncation error: a last round that gains more has not converged


class Tracker:
    """For one Hamiltonian. `live` gives its problem, with a new worker if max_time ended one."""

    def __init__(self, live: Callable[[], Problem], least_bond_dim: int = 0) -> None:
        self._live, self._least_bond_dim, problem = live, least_bond_dim, live()
        self.settings, self.unit = problem.settings, problem.unit
        self.marks, self.ecore = landmarks(problem.hamiltonian), problem.hamiltonian.ecore
        # With an accuracy only a search moves the orbitals, since it alone weighs their cost.
        self.turning = not self.settings.accuracy and problem.truncates

    def _warm(self, ci: Tracked) -> Problem:
        """One Hamiltonian follows another here, so every MPO may come from the template."""
        problem = self._live()
        if self.settings.accuracy:
            reached = max(ci.held.mps.bond_dim, self.settings.first_bond_dim)
            problem = problem.with_room_for(reached)
        problem.drifting = True
        return problem

    def _energies(self, held: Ensemble) -> tuple[float, float]:
        return held.energy, held.energy - self.ecore

    def relax(self, ci: Tracked, rounds: int = MAX_ROUNDS) -> Tracked:
        """One-site sweeps keep the quantum numbers, so the energy is smooth in the Hamiltonian."""
        problem, held = self._warm(ci), ci.held
        sweeps = relaxing_sweeps(problem.bond_dim, THRESHOLD if problem.truncates else EXACT, 2)
        for _ in range(rounds):
            before, held = held, problem.held(held.u, problem.sweep(held.u, held.mps, sweeps))
            if (gain := abs(before.energy - held.energy)) < ENERGY_TOLERANCE * self.unit:
                break
        enough = max(5 * ENERGY_TOLERANCE * self.unit, CONVERGED * ci.truncation_error)
        return replace(ci, held=held, marks=self.marks, converged=gain < enough)

    def respond(self, ci: Tracked, before: Hamiltonian) -> Tracked:
        """To a change from `before` that is too small for `relax`; see response.py."""
        drift, problem = ci.drift(self.marks), self._warm(ci)
        held = responding(problem, before, ci.held, drift)
        return replace(
            ci, held=held, marks=self.marks, travelled=ci.travelled + drift, converged=True
        )

    def carried_over(self, ci: Tracked) -> Tracked:
        """After two sweeps under this Hamiltonian."""
        return self.relax(replace(ci, travelled=ci.travelled + ci.drift(self.marks)), rounds=1)

    def _run(self, problem: Problem, recipe: Recipe, state: RunState, cycles: int) -> Tracked:
        def keep(new: RunState) -> None:
            nonlocal state
            if new.started and new.history[-1:] != state.history[-1:]:
                problem.log.info("%s", cycle_lines(new.history[-1]))
            state = new

        problem.settings = replace(problem.settings, max_cycle=cycles)
        reason = optimize(problem, recipe, state, keep)
        record = min(state.history, key=lambda cycle: cycle.energy)
        error = settled_error(state, self.unit) or truncation_error(record, self.unit)
        found = Tracked(state.best, self.marks, record.discarded_weight, error)
        found = replace(found, improved_at=self._energies(state.best), converged=state.started)
        return replace(found, accurate=reason == "converged")

    def search(self, bond_dim: int) -> Tracked:
        """The whole method from scratch. With nothing to truncate, no orbitals are better."""
        problem, recipe = self._live().at(bond_dim), recipe_for(self.settings)
        if self.settings.accuracy:
            recipe["growth"] = CheckedGrowth(self._least_bond_dim)
            return self._run(problem, recipe, RunState(), self.settings.max_cycle)
        found = self._run(problem, recipe, RunState(), self.settings.max_cycle * self.turning)
        if bond_dim < self.settings.bond_dim:
            return self.improve(found, FURTHER_CYCLES)
        relaxed = self.relax(found)
        return replace(relaxed, converged=found.converged and relaxed.converged)

    def restart(self, ci: Tracked) -> Tracked:
        """DMRG from the mean field, in the same orbitals. It finds a level that has crossed."""
        recipe = GIVEN_START | {"given orbitals": Trial(lambda *_: ci.held.u)}
        found = self._run(self._warm(ci), recipe, RunState(), 0)
        return self.relax(found) if found.held.energy < ci.held.energy else found

    def improve(self, ci: Tracked, cycles: int) -> Tracked:
        """Two-site DMRG, then a few more steps of the orbitals if they are being optimized."""
        problem, (u, mps) = self._warm(ci), (ci.held.u, ci.held.mps)
        guess = unbiased(problem, u, mps, problem.rng("admixture"))
        swept = problem.converge(u, guess, 0.5, ENERGY_TOLERANCE * self.unit, widen=True)
        if ci.held.energy < swept.energy:
            swept = ci.held.replacing(swept)
        recipe: Recipe = {"start": AcceptStart(), **(REFINEMENT if self.settings.refine else {})}
        state = problem.record(RunState().entering("start"), "trial", u, swept)
        found = self._run(problem, recipe, state, min(cycles, self.settings.max_cycle))
        improved_at = ci.improved_at if self.turning and not cycles else found.improved_at
        return self.relax(replace(found, travelled=ci.travelled, improved_at=improved_at))

    def follow(self, ci: Tracked, provisional: bool, new_options: bool) -> Tracked:
        """From the state of a nearby Hamiltonian. If `provisional`, a later call will follow."""
        drift, accurate, ci = ci.drift(self.marks), ci.accurate, self.carried_over(ci)
        # Both energies must have moved: a new constant moves the total alone, and late in CASSCF
        # the active part still moves against the constant.
        moved = abs(np.subtract(self._energies(ci.held), ci.improved_at)).min()
        far = new_options or moved > max(ci.truncation_error, 1e-5 * self.unit)
        if far and self.turning:
            ci = self.improve(ci, FURTHER_CYCLES)
        elif (far or drift > DMRG_DRIFT) and not provisional:
            ci = self.improve(ci, 0)
        else:
            ci = self.relax(ci)
        full, due = self.settings.bond_dim, ci.travelled > SEARCH_DRIFT and not provisional
        other = ci
        if self.settings.accuracy and (new_options or due):
            accurate = (other := self.search(full)).accurate  # and so is any lower state
        elif new_options or due and self.turning:
            other = self.search(full if new_options else self.settings.trial_bond_dim)
        elif due or drift > RESTART_DRIFT and not provisional:
            other = self.restart(ci)
        travelled = 0.0 if due or new_options else ci.travelled
        if other.held.energy < ci.held.energy - ENERGY_TOLERANCE * self.unit:
            ci = other
        return replace(ci, travelled=travelled, accurate=accurate)
