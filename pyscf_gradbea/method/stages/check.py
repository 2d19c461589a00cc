"""What a state must pass before a run says that it has converged.

Extrapolation sees only what truncation discards. The check looks for what it cannot see: a lower
state in another basin, and correlation that no sweep has reached.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...dmrg.error import CUT, USUAL_GAP, bound
from ...dmrg.growth import USUAL_BOUND, Step, next_bond_dim
from ...dmrg.runner import Runner
from ...dmrg.schedules import (
    GROWTH_RATIO,
    LOOSEST,
    MAX_ROUNDS,
    Rounds,
    cycle_sweeps,
    growing_sweeps,
    truncation_error,
)
from ...dmrg.selection import with_roots
from ...errors import OutOfReach
from ...mps.state import truncates
from ..candidates import (
    by_mean_fields,
    by_transfers,
    near_candidates,
    same_states,
    swept_with_spare_roots,
    valence_isomer,
)
from ..close_states import admixed_energy, are_lowest, are_resolved, spans
from ..estimates import estimates
from ..expansion import missing_energy, residuals
from ..guesses import SPARE_BOND_DIM
from ..problem import Problem
from ..race import may_win
from ..recorder import with_cycle
from ..records import Check, Progress, RunState, SpareRoots
from .growth import Growth, accurate, growth_shortcuts

ONE_LEVEL = 1e-7  # in the Hamiltonian's unit: a state that is lower by less is no other state
# The residual's gain is a lower bound on the error, and ordinary truncation gives about a hundredth
# of it. This share of the estimated error is a finding.
FINDING = 0.25


def _negligible(problem: Problem) -> float:
    return min(ONE_LEVEL * problem.unit, problem.accuracy / 10)


def _stays(problem: Problem, state: RunState, candidate: RunState, lowest_root: bool) -> bool:
    """Return whether a candidate that is not lower yet may end lower, by more than the accuracy.

    At a small D its own error comes out too small, so it is taken to be no less than the best
    states' was at that D.
    """
    own, theirs, bond_dim = state.best, candidate.best, candidate.history[-1].bond_dim
    if lowest_root:  # it may differ by a small admixture, which shows only at the same D
        return bond_dim < state.history[-1].bond_dim
    if same_states(theirs, own):
        return False
    assert own.errors
    if not theirs.errors:
        return True
    exact = sum(own.energies) + sum(x.energy for x in own.errors)
    then = [x for x in state.cycles if x.bond_dim >= bond_dim] or state.cycles[-1:]
    measured = sum(x.error_bound(0.0) for x in theirs.errors) / USUAL_BOUND
    error = max(measured, then[0].e_states.sum() - exact)
    return may_win(sum(theirs.energies) - error - exact, error, problem.accuracy)


def _resolving(
    problem: Problem, runner: Runner, state: RunState, check: Check, rng: np.random.Generator
) -> Check:
    """Return the check after one step in D of the spare roots.

    Once all are told apart, the lowest roots become a candidate unless they are the best states.
    """
    ensemble, accuracy, last = state.best, problem.accuracy, check.spare
    fits = estimates(ensemble)
    assert fits
    exact = float(np.mean([fit.energy for fit in fits]))
    isomer = None if last else valence_isomer(problem, runner, ensemble, rng)
    try:
        bond_dim = _next_spare_bond_dim(problem, last)
        if isomer:  # it shares few of the best state's bond states, and needs as many of its own
            bond_dim = min(2 * bond_dim, problem.goal.most)
        found = swept_with_spare_roots(
            problem, runner, ensemble, last, bond_dim, exact, rng, isomer
        )
    except OutOfReach as cause:
        raise OutOfReach(f"the state cannot be told from the next one: {cause}") from None
    if not found:
        return check._replace(spare=None, resolved=True)
    swept, wanted, levels = found
    truncated = truncates(problem.sector, bond_dim, swept.state.nroots)
    levels = levels.after(last.level if last else -np.inf, truncated)
    count, gaps = levels.nroots, levels.gaps
    runner.log.info("spare roots at D = %d: gaps %s, errors %s", bond_dim, gaps, levels.errors)
    # The next step is cheap in itself, or beside the last one of the best states.
    cheap = bond_dim <= max(SPARE_BOND_DIM, state.history[-1].bond_dim / CUT / GROWTH_RATIO)
    if not are_resolved(levels, accuracy, last.gap if last else 0.0, wary=cheap):
        repeats = last.repeats + 1 if last and last.bond_dim == bond_dim else 0
        error = max(levels.errors.max(), accuracy / 10)
        error *= min(max(gaps[-1], accuracy) / (USUAL_GAP * problem.unit), 1)
        return check._replace(
            spare=SpareRoots(swept.state, bond_dim, error, repeats, gaps[0], levels.level)
        )
    check = check._replace(spare=None, resolved=True)
    if are_lowest(levels, accuracy):
        return check
    runner.log.info("the best state holds %.1e of higher ones", admixed_energy(levels))
    lowest = with_roots(swept, wanted[:count], wanted, runner.weights)
    candidate = with_cycle(problem, RunState(), "start", ensemble.u, lowest, bond_dim).progress
    return check._replace(candidate=candidate, lowest_root=spans(levels.overlaps))


def _next_spare_bond_dim(problem: Problem, last: SpareRoots | None) -> int:
    """Raise OutOfReach where the spare roots can get no better."""
    if last is None:
        return problem.settings.trial_bond_dim
    if not truncates(problem.sector, last.bond_dim, last.joint.nroots):
        if last.repeats >= MAX_ROUNDS:
            raise OutOfReach(f"D = {last.bond_dim} truncates nothing, but the gap does not settle")
        return last.bond_dim
    if last.bond_dim >= problem.goal.most:
        raise OutOfReach(f"bond_dim allows no D above {problem.goal.most}")
    return next_bond_dim(last.bond_dim, problem.goal.most)


def _taken_over(state: RunState, candidate: Progress) -> RunState:
    """Add the candidate's cycles to the history, and go on from its states."""
    assert state.progress
    numbers = enumerate(candidate.history, len(state.history))
    history = *state.history, *(replace(cycle, cycle=number) for number, cycle in numbers)
    return state._replace(
        progress=state.progress._replace(
            best=candidate.best, current=candidate.current, history=history, pace=candidate.pace
        )
    )


@dataclass(frozen=True)
class CheckedGrowth:
    """D grows up to the accuracy. Then comes the check, and more growth if it finds something.

    Each candidate grows until it is beaten, or lies lowest.
    """

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        return accurate(problem, state) and state.memory is not None and state.memory.passed

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        check: Check = state.memory or Check()
        growth, rng = Growth(expanding=check.expanding), problem.rng(state.stage, state.steps)
        if not accurate(problem, state):
            memory = Check(check.expanding, resolved=check.resolved)
            return growth.step(problem, runner, state)._replace(memory=memory)
        if check.candidate is not None:
            return self._grow_candidate(problem, runner, state, check, growth)
        ensemble, error, guess = state.best, bound(state.best.errors), problem.settings.guess
        if not (check.resolved or guess):  # a guess names the basin
            return state._replace(memory=_resolving(problem, runner, state, check, rng))
        bond_dim = max(ensemble.mps.bond_dim, small := problem.settings.trial_bond_dim)
        shortcuts = growth_shortcuts(problem, ensemble, bond_dim)
        if check.waiting is None:
            found = by_transfers(problem, runner, ensemble, ensemble.energy - error, rng)
            fields = by_mean_fields(problem, runner, ensemble, state.rivals, rng)
            check = check._replace(waiting=() if guess else (*fields, *found))
        elif check.waiting:
            sweeps = cycle_sweeps(small, LOOSEST)
            swept = runner.sweep(ensemble.u, check.waiting[0], sweeps, problem.shortcuts)
            candidate = with_cycle(problem, RunState(), "start", ensemble.u, swept, small).progress
            check = check._replace(
                waiting=check.waiting[1:], candidate=candidate, lowest_root=False
            )
        else:
            sweeps = growing_sweeps(bond_dim, state.history[-1], error, problem.unit)
            missing = missing_energy(residuals(problem, runner, ensemble, sweeps, rng, shortcuts))
            result = missing > max(FINDING * error / USUAL_BOUND, _negligible(problem))
            say = runner.log.note if result else runner.log.info
            say("the check finds %.1e of correlation energy beyond the sweeps' reach", missing)
            if result:
                pace = state.pace._replace(measured_at=state.history[-1].bond_dim)
                state = state.with_best(ensemble._replace(errors=())).with_pace(pace)
            check = Check(expanding=True) if result else check._replace(passed=True)
        return state._replace(memory=check)

    def _grow_candidate(
        self, problem: Problem, runner: Runner, state: RunState, check: Check, growth: Growth
    ) -> RunState:
        assert check.candidate
        candidate = RunState("rival", state.steps, progress=check.candidate)
        energy, bond_dim = candidate.best.energy, candidate.history[-1].bond_dim
        if may_win(energy - state.best.energy, slack=_negligible(problem)):
            runner.log.note("the check finds a lower state, E = %.8f at D = %d", energy, bond_dim)
            memory = Check(check.expanding, resolved=check.lowest_root and check.resolved)
            return _taken_over(state, check.candidate)._replace(memory=memory)
        if not _stays(problem, state, candidate, check.lowest_root):
            runner.log.info("a candidate ends at E = %.8f, D = %d", energy, bond_dim)
            return state._replace(memory=check._replace(candidate=None))
        most = state.history[-1].bond_dim if check.lowest_root else problem.goal.most
        step = Step(next_bond_dim(bond_dim, most), measure=not check.lowest_root)
        try:
            grown = growth.take(problem, runner, candidate, step)
            return state._replace(memory=check._replace(candidate=grown.progress))
        except OutOfReach as cause:
            raise OutOfReach(
                f"another state, at E = {energy:.8f}, may end lower: {cause}"
            ) from None


@dataclass(frozen=True)
class Candidates:
    """At a fixed D, each candidate gets a round of sweeps, and the lowest state is kept."""

    moves_orbitals: ClassVar[bool] = False

    def finished(self, problem: Problem, state: RunState) -> bool:
        if state.started or not problem.truncates(problem.goal.most):
            return True  # with nothing to truncate, the first DMRG has had the whole space
        return state.memory is not None and not state.memory.waiting

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        ensemble, bond_dim = state.best, problem.working_bond_dim(state)
        if state.memory is None:
            floor = ensemble.energy - truncation_error(state.history[-1], problem.unit)
            waiting = near_candidates(problem, runner, ensemble, floor, problem.rng(state.stage))
            return state._replace(memory=Check(waiting=waiting))
        guess, *waiting = state.memory.waiting
        result = runner.sweep(ensemble.u, guess, Rounds(guess).sweeps(bond_dim, widen=True))
        if may_win(result.energy - ensemble.energy, slack=ONE_LEVEL * problem.unit):
            state = with_cycle(problem, state, "trial", ensemble.u, result, bond_dim)._replace(
                first_dmrg_due=True
            )
        return state._replace(memory=Check(waiting=tuple(waiting)))
