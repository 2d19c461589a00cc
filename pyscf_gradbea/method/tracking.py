"""Keeps a state and its orbitals up to date while the integrals change, as they do in CASSCF.

Sweeps from the last state are cheap and smooth, but keep to its level and to its local minimum.
So the further the Hamiltonian has gone, the more thoroughly that state is challenged. Along a
curve in small steps, a challenger wins only by more than the truncation could explain.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..backend.messages import Swept
from ..dmrg.ensemble import Ensemble
from ..dmrg.error import convergence_errors
from ..dmrg.exact import ExactRunner, is_small
from ..dmrg.extrapolation import NOTHING_DISCARDED
from ..dmrg.random_states import random_roots
from ..dmrg.runner import Runner
from ..dmrg.schedules import LOOSEST, ROUNDING, cycle_sweeps, relaxing_sweeps, truncation_error
from ..errors import OutOfReach, OutOfTime
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from .estimates import error_line, estimates, with_measured_errors
from .goal import FixedD
from .guesses import unbiased
from .loop import Recipe, optimize
from .problem import Problem
from .race import may_win
from .recipes import GIVEN_START, recipe_for, refinement_for
from .recorder import NO_GRADIENT, Recorder, cycle_lines, with_cycle
from .records import Progress, RunState, Tracking
from .tiny_changes import responding
from .tolerances import settled_error
from .transport import moved_along

CONCLUSION = "conclusion"  # the row of a state whose call has ended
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
    return isinstance(goal := problem.goal, FixedD) and problem.truncates(goal.bond_dim)


def _margin(problem: Problem, tracking: Tracking) -> float:
    """Return by how much another state must be lower to break a smooth curve, if there is one."""
    if (
        tracking.new_options
        or tracking.step_drift > SMOOTH_DRIFT
        or tracking.size_error < 100 * ENERGY_TOLERANCE * problem.unit
    ):
        return 0.0
    return max(
        min(tracking.size_error, (problem.settings.accuracy or np.inf) - tracking.size_error), 0.0
    )


def with_fits(tracking: Tracking, state: RunState, energies: Sequence[float] = ()) -> Tracking:
    """Add the extrapolations of a run, measured from `energies` or else from its own."""
    pairs = zip(estimates(state.best) or (), energies or state.best.energies)
    fits = tuple(fit._replace(energy=min(fit.energy - energy, 0.0)) for fit, energy in pairs)
    return tracking._replace(fits=fits, size_error=max((-fit.energy for fit in fits), default=0.0))


def _energies(problem: Problem, ensemble: Ensemble) -> tuple[float, float]:
    return ensemble.energy, ensemble.energy - problem.hamiltonian.ecore


def _taking(problem: Problem, state: RunState, end: RunState) -> RunState:
    """Return `state` with the result of a run that has reached its `end`."""
    lowest = min(end.history, key=lambda cycle: cycle.energy)
    return state.with_ensemble(
        end.best,
        truncation_error=settled_error(end, problem.unit) or truncation_error(lowest, problem.unit),
        improved_at=_energies(problem, end.best),
        converged=end.started,
    )


def _wins(problem: Problem, state: RunState, other: RunState) -> bool:
    margin = max(_margin(problem, state.tracking), ENERGY_TOLERANCE * problem.unit)
    return not state.progress or may_win(other.best.energy - state.best.energy, slack=margin)


def _is_tiny_step(tracking: Tracking) -> bool:
    """Return whether the Hamiltonian has changed by too little for ordinary sweeps to notice."""
    tiny = 0 < tracking.drift < DMRG_DRIFT and tracking.travelled < SEARCH_DRIFT
    return tiny and tracking.converged and not tracking.new_options


def has_converged(tracking: Tracking, accuracy: float | None) -> bool:
    """Return whether the last sweeps have converged, and the last search reached any accuracy."""
    return tracking.converged and (tracking.accurate or not accuracy)


@dataclass(eq=False)
class SolverCall:
    """One call of a solver: sweeps, and as many runs of the loop as it needs, one after another.

    A `provisional` call will be followed by another, and so spares the costlier work. `keep` gets
    every step of a first search.
    """

    problem: Problem
    searcher: Runner
    deadline: float | None
    provisional: bool
    keep: Callable[[RunState], None]
    _limit: str | None = None  # that has cut a run short

    def __post_init__(self) -> None:
        self.runner = replace(self.searcher, smooth=True)  # for all but a search from scratch
        problem = self.problem
        if is_small(problem.sector) and not problem.truncates(problem.settings.first_bond_dim):
            self.runner = ExactRunner.like(self.runner)

    def solve(self, state: RunState) -> RunState:
        """Return the result, from no state, a search that was stopped, or a state that has
        followed the integrals."""
        if isinstance(self.runner, ExactRunner):
            return self._concluded(self._diagonalized(state))
        if not state.progress or state.history:
            return self._first_search(state)
        if _is_tiny_step(state.tracking):
            state = self._respond(state)
        else:
            if state.tracking.moved and _margin(self.problem, state.tracking):
                state = self._move_along(state)
            state = self.relax(self._improve_if_due(self.relax(state, rounds=1)))
            if self._search_is_due(state.tracking):
                state = self._search(state, RunState())[0]
        if self._restart_is_due(state.tracking):
            state = self._restart(state)
        return self._concluded(state)

    def relax(
        self, state: RunState, rounds: int = RELAXING_ROUNDS, tolerance: float = ENERGY_TOLERANCE
    ) -> RunState:
        """Run one-site sweeps. They keep the quantum numbers, so the energy stays smooth."""
        problem, best, bond_dim = self.problem, state.best, self._bond_dim_of(state)
        sweeps = relaxing_sweeps(bond_dim, THRESHOLD if problem.truncates(bond_dim) else EXACT, 2)
        tolerance *= problem.unit
        for _ in range(rounds):
            swept = self.runner.sweep(best.u, best.mps, sweeps)
            gain = abs(best.energy - swept.energy)
            best = Ensemble.after(best.u, swept, self.runner.weights)
            if gain < tolerance:
                break
        converged = gain < max(
            5 * ENERGY_TOLERANCE * problem.unit,
            tolerance,
            CONVERGED * state.tracking.truncation_error,
        )
        best = best._replace(discarded_weight=state.best.discarded_weight)
        return state.with_ensemble(best, converged=converged)

    def _diagonalized(self, state: RunState) -> RunState:
        """Follow the last roots, and search for lower ones if that is due."""
        problem, tracking, settings = self.problem, state.tracking, self.problem.settings
        if state.progress and not state.history and not tracking.new_options:
            state = self._respond(state) if _is_tiny_step(tracking) else self.relax(state)
            if tracking.fits and not self._restart_is_due(tracking):
                return state
            u, guess = state.best.u, state.best.mps
        else:
            u, rng = settings.given_rotation(problem.sector.norb), problem.rng("guess")
            guess = random_roots(problem.sector, problem.group(u), settings.nroots, rng)
            state = RunState()
        # A rough result, for a search that time ends.
        rough = state if state.progress or not self.deadline else self._roots(u, guess, LOOSEST)
        self.runner.engine.deadline = self.deadline
        try:
            other = self._roots(u, guess, EXACT)
            # Within a degenerate level the last roots stay.
            state = self.relax(other) if _wins(problem, state, other) else state
        except OutOfTime:
            self._limit = "max_time"
            return RunState().with_ensemble(rough.best)
        finally:
            self.runner.engine.deadline = None
        return RunState().with_ensemble(
            state.best._replace(discarded_weight=0.0),
            fits=convergence_errors(settings.nroots, 0.0, ROUNDING, problem.unit),
            accurate=True,
            in_casscf=tracking.in_casscf,
            converged=state.tracking.converged,
        )

    def _roots(self, u: np.ndarray, guess: MPS, threshold: float) -> RunState:
        sweeps = cycle_sweeps(self.problem.settings.first_bond_dim, threshold)
        swept = self.runner.sweep(u, guess, sweeps)
        return RunState().with_ensemble(Ensemble.after(u, swept, self.runner.weights))

    def _bond_dim_of(self, state: RunState) -> int:
        """Return the D for sweeps from this state."""
        reached = max(state.best.mps.bond_dim, self.problem.settings.trial_bond_dim)
        return self.problem.goal.bond_dim_after(reached)

    def _run(
        self,
        problem: Problem,
        runner: Runner,
        recipe: Recipe,
        start: RunState,
        keep: Callable[[RunState], None] = lambda _: None,
    ) -> RunState:
        """Run a recipe of the optimizer, up to the deadline."""
        log = self.runner.log
        recorder = Recorder(start, self.deadline, keep, lambda x: log.info("%s", cycle_lines(x)))
        end = optimize(problem, runner, recipe, recorder)
        self.runner.engine.deadline = None
        if end.stop_reason in ("max_time", "max_bond_dim"):
            self._limit = end.stop_reason
        return end

    def _move_along(self, state: RunState) -> RunState:
        """Turn the orbitals with a small step in the geometry."""
        assert state.tracking.before
        u = moved_along(self.problem, self.runner, state.tracking.before, state.best)
        return state.with_ensemble(state.best._replace(u=u))

    def _respond(self, state: RunState) -> RunState:
        bond_dim, tracking = self._bond_dim_of(state), state.tracking
        assert tracking.before
        best = responding(
            self.problem, self.runner, tracking.before, state.best, tracking.drift, bond_dim
        )
        return state.with_ensemble(best, converged=True)

    def _improve_if_due(self, state: RunState) -> RunState:
        """Run two-site DMRG, and a few more steps of the orbitals if the energy has moved far."""
        problem, tracking = self.problem, state.tracking
        # Both energies must have moved: a new constant moves the total alone, and late in CASSCF
        # the active part still moves against the constant.
        moved = abs(np.subtract(_energies(problem, state.best), tracking.improved_at)).min()
        far = tracking.new_options or moved > max(tracking.truncation_error, 1e-5 * problem.unit)
        changed = far or tracking.drift > DMRG_DRIFT
        wanted = far and _turning(problem) or changed and not self.provisional
        if not wanted or _margin(problem, tracking):
            return state
        if _turning(problem) and not far:
            new = self._improve(state, 0)
            return new.with_ensemble(new.best, improved_at=tracking.improved_at)
        return self._improve(state, FURTHER_CYCLES * _turning(problem))

    def _improve(self, state: RunState, cycles: int) -> RunState:
        problem, runner, best = self.problem, self.runner, state.best
        bond_dim = self._bond_dim_of(state)
        guess = unbiased(problem, runner, best.u, best.mps, bond_dim, problem.rng("admixture"))
        swept = runner.converge(best.u, guess, bond_dim, 0.5, ENERGY_TOLERANCE * problem.unit)
        swept = best.replacing(swept) if best.energy < swept.energy else swept
        start = with_cycle(problem, RunState(), "trial", best.u, swept, bond_dim)
        problem = problem.side_run(
            FixedD(bond_dim), max_cycle=min(cycles, problem.settings.max_cycle)
        )
        return _taking(
            problem, state, self._run(problem, runner, refinement_for(problem.settings), start)
        )

    def _first_search(self, start: RunState) -> RunState:
        """Search with no state to challenge. One that a limit has cut short can go on later."""
        state, end = self._search(RunState(), start)
        if not self._limit:
            return self._concluded(state)
        return end.with_best(state.best)._replace(tracking=state.tracking, stop_reason=self._limit)

    def _search_is_due(self, tracking: Tracking) -> bool:
        far = tracking.travelled > SEARCH_DRIFT and not self.provisional
        pays = bool(self.problem.settings.accuracy) or _turning(self.problem)
        return tracking.new_options or far and pays

    def _search(self, state: RunState, start: RunState) -> tuple[RunState, RunState]:
        """Run the whole method from `start`. Return the better state, and the end of that run.

        To challenge a state at a fixed D, it begins at the D of the trials.
        """
        problem, settings = self.problem, self.problem.settings
        first = not state.progress or state.tracking.new_options
        if isinstance(goal := problem.goal, FixedD):
            own = goal if first else FixedD(settings.trial_bond_dim)
            # With nothing to truncate, no orbitals are better.
            problem = problem.side_run(own, max_cycle=settings.max_cycle * _turning(problem))
        keep = (lambda _: None) if state.progress else self.keep
        end = self._run(problem, self.searcher, recipe_for(settings), start, keep)
        if isinstance(goal, FixedD):
            state = self._after_search(state, end, smaller=problem.goal != goal)
        else:
            state = self._after_growth(state, end)
        anew = {"travelled": 0.0, "unchallenged": 0.0, "drift": 0.0, "new_options": False}
        return state.with_ensemble(state.best, **anew), end

    def _after_growth(self, state: RunState, end: RunState) -> RunState:
        problem, other = self.problem, _taking(self.problem, state, end)
        if end.stop_reason == "converged":  # gradients, and the next point of a curve, need this
            error = CONVERGED * with_fits(state.tracking, end).size_error / problem.unit
            with suppress(OutOfReach):  # double precision may not fit where single did
                other = self.relax(other, tolerance=max(error, ENERGY_TOLERANCE))
            other = other.with_ensemble(other.best, converged=True)
        if _wins(problem, state, other) or with_fits(
            state.tracking, end, state.best.energies
        ).size_error > (problem.settings.accuracy or 0):
            state = other
        tracking = with_fits(state.tracking, end, state.best.energies)
        return state._replace(tracking=tracking._replace(accurate=end.stop_reason == "converged"))

    def _after_search(self, state: RunState, end: RunState, smaller: bool) -> RunState:
        problem, log = self.problem, self.runner.log
        first = not state.progress or state.tracking.new_options
        other = _taking(problem, state, end)
        other = self.relax(self._improve(other, FURTHER_CYCLES) if smaller else other)
        other = self._off_its_saddle(other) if first else other
        converged = other.tracking.converged and (end.started or smaller)
        if wins := _wins(problem, state, other):
            state = other.with_ensemble(other.best, converged=converged)
        if (wins or first) and end.stop_reason != "max_time":
            sizes = problem.goal.most, end.fitted_at
            best = with_measured_errors(problem, self.runner, state.best, *sizes)
            error = max((-fit.energy for fit in best.errors or ()), default=0.0)
            (log.note if first and (error or not best.errors) else log.info)("%s", error_line(best))
            state = state.with_ensemble(state.best, size_error=error, fits=best.errors)
        return state

    def _off_its_saddle(self, state: RunState) -> RunState:
        """Shake a state and relax it again, or it might slip off a symmetric saddle mid-curve."""
        problem, runner, best = self.problem, self.runner, state.best
        rng, norb, bond_dim = problem.rng("shake"), problem.sector.norb, problem.goal.most
        rounds = int(SHAKE_WORK / (norb**2 * bond_dim**2 * (norb + bond_dim)))
        if rounds < RELAXING_ROUNDS or best.discarded_weight < NOTHING_DISCARDED:
            return state
        sites = [
            {key: x + SHAKE * rng.normal(size=x.shape) for key, x in site.items()}
            for site in schmidt_form(best.mps).state.sites
        ]
        sweeps = relaxing_sweeps(bond_dim, THRESHOLD, 2)
        swept = runner.sweep(best.u, MPS(best.sector, sites), sweeps)
        swept = swept._replace(discarded_weight=best.discarded_weight)
        shaken = state.with_ensemble(Ensemble.after(best.u, swept, runner.weights))
        other = self.relax(shaken, min(rounds, 5 * RELAXING_ROUNDS), ENERGY_TOLERANCE / 10)
        return other if other.best.energy < best.energy else state

    def _restart_is_due(self, tracking: Tracking) -> bool:
        """Return whether another level may have come down by more than the state's own error."""
        error = max(
            tracking.size_error, tracking.truncation_error, ENERGY_TOLERANCE * self.problem.unit
        )
        far = tracking.travelled > SEARCH_DRIFT or tracking.drift > RESTART_DRIFT
        return (far or tracking.unchallenged > error) and not self.provisional

    def _restart(self, state: RunState) -> RunState:
        """Run DMRG from the mean field in the same orbitals, to find a level that has crossed."""
        problem, travelled = self.problem, state.tracking.travelled
        afresh = problem.side_run(FixedD(self._bond_dim_of(state)), start=state.best.u)
        other = _taking(problem, state, self._run(afresh, self.runner, GIVEN_START, RunState()))
        if other.best.energy < state.best.energy:
            other = self.relax(other)
        state = other if _wins(problem, state, other) else state
        travelled = travelled if travelled <= SEARCH_DRIFT else 0.0
        return state.with_ensemble(state.best, travelled=travelled, unchallenged=0.0)

    def _concluded(self, state: RunState) -> RunState:
        """Give the result a record, as a checkpoint needs, and say whether it has converged."""
        problem, best, accuracy = self.problem, state.best, self.problem.settings.accuracy
        swept = best.replacing(Swept(best.mps, best.energy, best.energy, best.discarded_weight))
        bond_dim = problem.goal.bond_dim_after(swept.state.bond_dim)
        history = with_cycle(
            problem, RunState(), "start", best.u, swept, bond_dim, NO_GRADIENT
        ).history
        converged = has_converged(state.tracking, accuracy)
        return state.entering(CONCLUSION)._replace(
            progress=Progress(best, best, best, history),
            first_dmrg_due=False,
            stop_reason="converged" if converged else self._limit or "max_cycle",
        )
