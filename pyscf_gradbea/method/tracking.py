"""Keeps a state and its orbitals up to date while the integrals change, as they do in CASSCF.

Sweeps from the last state are cheap and smooth, but keep to its level and to its local minimum.
So the further the Hamiltonian has gone, the more thoroughly that state is challenged. Along a
curve in small steps, a challenger wins only by more than the truncation could explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...backend.messages import Swept
from ...dmrg.ensemble import Ensemble
from ...dmrg.extrapolation import NOTHING_DISCARDED
from ...dmrg.runner import Runner
from ...dmrg.schedules import relaxing_sweeps, truncation_error
from ...mps.schmidt import schmidt_form
from ...mps.state import MPS
from ..connection import moved_along
from ..estimates import error_at_fixed_size, error_line, estimates
from ..guesses import unbiased
from ..loop import Recipe, optimize
from ..problem import Problem
from ..recorder import NO_GRADIENT, Recorder, cycle_lines, with_cycle
from ..records import Progress, RunState, Tracking
from ..response import responding
from ..tolerances import settled_error

# Drifts past which there is two-site DMRG; DMRG from the mean field too; a search from scratch,
# for which they add up; and no use for the last state.
DMRG_DRIFT, RESTART_DRIFT, SEARCH_DRIFT, MAX_DRIFT = 1e-4, 1e-3, 0.01, 0.3
SMOOTH_DRIFT = 0.03  # up to which a step counts as one along a curve
FURTHER_CYCLES = 4
SHAKE, SHAKE_WORK = 0.02, 2e8  # the second, in N² D² (N + D) for all rounds, takes a few seconds
RELAXING_ROUNDS, THRESHOLD, EXACT = 8, 1e-10, 1e-14  # the last where D truncates nothing
ENERGY_TOLERANCE = 2e-8  # below CASSCF's default of 1e-7, which is on the total energy
CONVERGED = 1e-3  # of the truncation error: a last round that gains more has not converged


def _turning(problem: Problem) -> bool:
    """Return whether later calls move the orbitals.

    With an accuracy only a search moves the orbitals, since it alone weighs their cost.
    """
    return not problem.settings.accuracy and problem.truncates


def _margin(problem: Problem, tracking: Tracking) -> float:
    """Return by how much another state must be lower to break a smooth curve, if there is one."""
    if (
        tracking.new_options
        or tracking.stride > SMOOTH_DRIFT
        or tracking.size_error < 100 * ENERGY_TOLERANCE * problem.unit
    ):
        return 0.0
    return max(
        min(tracking.size_error, (problem.settings.accuracy or np.inf) - tracking.size_error), 0.0
    )


def with_fits(tracking: Tracking, state: RunState, energies: Sequence[float] = ()) -> Tracking:
    """Add the extrapolations of a run, measured from `energies` or else from its own."""
    pairs = zip(estimates(state) or (), energies or state.best.energies)
    fits = tuple(fit._replace(energy=min(fit.energy - energy, 0.0)) for fit, energy in pairs)
    return tracking._replace(fits=fits, size_error=max((-fit.energy for fit in fits), default=0.0))


def _energies(problem: Problem, ensemble: Ensemble) -> tuple[float, float]:
    return ensemble.energy, ensemble.energy - problem.hamiltonian.ecore


def _at_reached_size(problem: Problem, runner: Runner, state: RunState) -> Problem:
    runner.changing_integrals, settings = True, problem.settings
    reached = max(state.best.mps.bond_dim, settings.first_bond_dim)
    return problem.fixed_at(reached if settings.accuracy else problem.bond_dim, runner)


@dataclass(frozen=True)
class _Once:
    """A stage of one step, which is left out unless it is `due`."""

    moves_orbitals: ClassVar[bool] = False

    def due(self, problem: Problem, state: RunState) -> bool:
        return True

    def finished(self, problem: Problem, state: RunState) -> bool:
        return state.steps > 0 or not self.due(problem, state)


@dataclass(frozen=True)
class Relax(_Once):
    """One-site sweeps keep the quantum numbers, so the energy is smooth in the Hamiltonian."""

    rounds: int = RELAXING_ROUNDS
    tolerance: float = ENERGY_TOLERANCE

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        problem, best = _at_reached_size(problem, runner, state), state.best
        sweeps = relaxing_sweeps(problem.bond_dim, THRESHOLD if problem.truncates else EXACT, 2)
        tolerance = self.tolerance * problem.unit
        for _ in range(self.rounds):
            swept = runner.sweep(best.u, best.mps, sweeps)
            gain, best = (
                abs(best.energy - swept.energy),
                Ensemble.after(best.u, swept, runner.weights),
            )
            if gain < tolerance:
                break
        converged = gain < max(
            5 * ENERGY_TOLERANCE * problem.unit,
            tolerance,
            CONVERGED * state.tracking.truncation_error,
        )
        best = best._replace(discarded_weight=state.best.discarded_weight)
        return state.holding(best, converged=converged)


def _off_its_saddle(problem: Problem, runner: Runner, state: RunState) -> RunState:
    """Shake a state and relax it again, or it might slip off a symmetric saddle in mid-curve."""
    best, rng, norb = state.best, problem.rng("shake"), problem.sector.norb
    rounds = min(
        int(SHAKE_WORK / (norb**2 * problem.bond_dim**2 * (norb + problem.bond_dim))),
        5 * RELAXING_ROUNDS,
    )
    if rounds < RELAXING_ROUNDS or best.discarded_weight < NOTHING_DISCARDED:
        return state
    sites = [
        {key: x + SHAKE * rng.normal(size=x.shape) for key, x in site.items()}
        for site in schmidt_form(best.mps).state.sites
    ]
    swept = runner.sweep(
        best.u, MPS(best.sector, sites), relaxing_sweeps(problem.bond_dim, THRESHOLD, 2)
    )
    shaken = Ensemble.after(
        best.u, swept._replace(discarded_weight=best.discarded_weight), runner.weights
    )
    other = Relax(rounds, ENERGY_TOLERANCE / 10).step(problem, runner, state.holding(shaken))
    return other if other.best.energy < best.energy else state


@dataclass(frozen=True)
class MoveAlong(_Once):
    """Turns the orbitals with a small step in the geometry."""

    def due(self, problem: Problem, state: RunState) -> bool:
        return state.tracking.moved and bool(_margin(problem, state.tracking))

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        assert state.tracking.before
        u = moved_along(problem, runner, state.tracking.before, state.best)
        return state.holding(state.best._replace(u=u))


@dataclass(frozen=True)
class Respond(_Once):
    """Adds the response to a change that is too small for `Relax`."""

    @staticmethod
    def suffices(tracking: Tracking) -> bool:
        tiny = 0 < tracking.drift < DMRG_DRIFT and tracking.travelled < SEARCH_DRIFT
        return tiny and tracking.converged and not tracking.new_options

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        problem, before = _at_reached_size(problem, runner, state), state.tracking.before
        assert before
        best = responding(problem, runner, before, state.best, state.tracking.drift)
        return state.holding(best, converged=True)


@dataclass(frozen=True)
class _Inner(_Once):
    """Runs a `recipe` of the optimizer, up to the `deadline`, within one step.

    A `provisional` call will be followed by another, and so spares the costlier work.
    """

    recipe: Recipe
    deadline: float | None
    provisional: bool = False

    def _inner_run(self, problem: Problem, runner: Runner, start: RunState) -> RunState:
        recorder = Recorder(
            start, self.deadline, on_cycle=lambda x: runner.log.info("%s", cycle_lines(x))
        )
        end = optimize(problem, runner, self.recipe, recorder)
        runner.engine.deadline = None
        return end


def _taking(problem: Problem, state: RunState, end: RunState) -> RunState:
    """Return `state` with the result of an inner run."""
    lowest = min(end.history, key=lambda cycle: cycle.energy)
    return state.holding(
        end.best,
        truncation_error=settled_error(end, problem.unit) or truncation_error(lowest, problem.unit),
        improved_at=_energies(problem, end.best),
        converged=end.started,
    )


def _wins(problem: Problem, state: RunState, other: RunState) -> bool:
    margin = max(_margin(problem, state.tracking), ENERGY_TOLERANCE * problem.unit)
    return not state.progress or other.best.energy < state.best.energy - margin


@dataclass(frozen=True)
class Improve(_Inner):
    """Two-site DMRG, then a few more steps of the orbitals if the energy has moved far."""

    def _far(self, problem: Problem, state: RunState) -> bool:
        # Both energies must have moved: a new constant moves the total alone, and late in CASSCF
        # the active part still moves against the constant.
        tracking = state.tracking
        moved = abs(np.subtract(_energies(problem, state.best), tracking.improved_at)).min()
        return tracking.new_options or moved > max(tracking.truncation_error, 1e-5 * problem.unit)

    def due(self, problem: Problem, state: RunState) -> bool:
        far = self._far(problem, state)
        changed = far or state.tracking.drift > DMRG_DRIFT
        wanted = far and _turning(problem) or changed and not self.provisional
        return wanted and not _margin(problem, state.tracking)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        if _turning(problem) and not self._far(problem, state):
            new = self.improved(problem, runner, state, 0)
            return new.holding(new.best, improved_at=state.tracking.improved_at)
        return self.improved(problem, runner, state, FURTHER_CYCLES * _turning(problem))

    def improved(self, problem: Problem, runner: Runner, state: RunState, cycles: int) -> RunState:
        problem, best = _at_reached_size(problem, runner, state), state.best
        guess = unbiased(problem, runner, best.u, best.mps, problem.rng("admixture"))
        swept = runner.converge(
            best.u, guess, problem.bond_dim, 0.5, ENERGY_TOLERANCE * problem.unit
        )
        swept = best.replacing(swept) if best.energy < swept.energy else swept
        start = with_cycle(problem, RunState(), "trial", best.u, swept)
        problem = problem.at(problem.bond_dim, max_cycle=min(cycles, problem.settings.max_cycle))
        return _taking(problem, state, self._inner_run(problem, runner, start))


@dataclass(frozen=True, kw_only=True)
class FullSearch(_Inner):
    """The whole method from scratch. To challenge a state, it begins at the D of the trials."""

    improve: Improve

    def due(self, problem: Problem, state: RunState) -> bool:
        far = state.tracking.travelled > SEARCH_DRIFT and not self.provisional
        pays = bool(problem.settings.accuracy) or _turning(problem)
        return not state.progress or state.tracking.new_options or far and pays

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        runner.changing_integrals, settings = False, problem.settings
        runner.make_room(settings.first_bond_dim)
        state = (self._to_accuracy if settings.accuracy else self._at_fixed_size)(
            problem, runner, state
        )
        return state.holding(state.best, travelled=0.0, drift=0.0, new_options=False)

    def _to_accuracy(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        other = _taking(problem, state, end := self._inner_run(problem, runner, RunState()))
        if end.stop_reason == "converged":  # gradients, and the next point of a curve, need this
            error = CONVERGED * with_fits(state.tracking, end).size_error / problem.unit
            other = Relax(tolerance=max(error, ENERGY_TOLERANCE)).step(problem, runner, other)
            other = other.holding(other.best, converged=True)
        if _wins(problem, state, other) or with_fits(
            state.tracking, end, state.best.energies
        ).size_error > (problem.settings.accuracy or 0):
            state = other
        tracking = with_fits(state.tracking, end, state.best.energies)
        return state._replace(tracking=tracking._replace(accurate=end.stop_reason == "converged"))

    def _at_fixed_size(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        settings, first = problem.settings, not state.progress or state.tracking.new_options
        bond_dim = problem.bond_dim if first else settings.trial_bond_dim
        # With nothing to truncate, no orbitals are better.
        at_d = problem.at(bond_dim, max_cycle=settings.max_cycle * _turning(problem))
        other = _taking(problem, state, end := self._inner_run(at_d, runner, RunState()))
        if bond_dim < problem.bond_dim:
            other = self.improve.improved(problem, runner, other, FURTHER_CYCLES)
        other = Relax().step(problem, runner, other)
        other = _off_its_saddle(problem, runner, other) if first else other
        converged = other.tracking.converged and (end.started or bond_dim < problem.bond_dim)
        if wins := _wins(problem, state, other):
            state = other.holding(other.best, converged=converged)
        if (wins or first) and end.stop_reason != "max_time":
            error = error_at_fixed_size(problem, runner, state.best)
            (runner.log.note if first and error != 0 else runner.log.info)("%s", error_line(error))
            state = state.holding(state.best, size_error=error or 0.0, fits=())
        return state


@dataclass(frozen=True)
class Restart(_Inner):
    """DMRG from the mean field, in the same orbitals. It finds a level that has crossed."""

    def due(self, problem: Problem, state: RunState) -> bool:
        far = state.tracking.travelled > SEARCH_DRIFT or state.tracking.drift > RESTART_DRIFT
        return far and not self.provisional

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        at_d, travelled = _at_reached_size(problem, runner, state), state.tracking.travelled
        at_d = at_d.at(at_d.bond_dim, start=state.best.u)
        other = _taking(problem, state, self._inner_run(at_d, runner, RunState()))
        if other.best.energy < state.best.energy:
            other = Relax().step(problem, runner, other)
        state = other if _wins(problem, state, other) else state
        return state.holding(state.best, travelled=travelled * (travelled <= SEARCH_DRIFT))


@dataclass(frozen=True)
class Conclude(_Once):
    """Gives the result a record, as a checkpoint needs, and says whether it has converged."""

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        best, tracking, accuracy = state.best, state.tracking, problem.settings.accuracy
        swept = best.replacing(Swept(best.mps, best.energy, best.energy, best.discarded_weight))
        at_d = problem.at(swept.state.bond_dim) if accuracy else problem
        history = with_cycle(at_d, RunState(), "start", best.u, swept, NO_GRADIENT).history
        converged = tracking.converged and (tracking.accurate or not accuracy)
        return state._replace(
            progress=Progress(best, best, best, history),
            first_dmrg_due=False,
            stop_reason="converged" if converged else "max_cycle",
        )
