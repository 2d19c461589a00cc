"""Minimizes E(u) = min over MPS of <H(u)> itself, for which the BEA only stands in."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import expm

from ...backend.messages import Swept
from ...dmrg.ensemble import Ensemble
from ...dmrg.runner import Runner
from ...dmrg.schedules import (
    cycle_sweeps,
    davidson_threshold,
    relaxing_sweeps,
    sweeps_from_above,
    widest_bond_dim,
    with_slack,
)
from ...dmrg.shortcuts import ANY_NORB
from ...errors import OutOfMemory
from ...mps.state import MPS
from ...orbitals.direction import LBFGS, largest_angle, preconditioner
from ...orbitals.line_search import MAX_ANGLE
from ..goal import Accuracy
from ..problem import Problem
from ..recorder import with_cycle
from ..records import RunState
from ..tolerances import converged, energy_scale
from .reordering import reordered

FIRST_ANGLE = 0.03
# One-site sweeps keep each quantum number's share of D, so every few steps have a two-site sweep.
TWO_SITE_INTERVAL = 4
FIRST_FROM_ABOVE = 12  # steps before the first sweeps from above. Each wait is twice the last


class Search(NamedTuple):
    """L-BFGS from one ordering. TDVP carries the state along, and DMRG relaxes it."""

    best: Ensemble
    gradient: np.ndarray
    curvature: LBFGS
    radius: float = MAX_ANGLE
    interval: int = TWO_SITE_INTERVAL
    until_two_site: int = TWO_SITE_INTERVAL


def _recorded(
    problem: Problem, runner: Runner, state: RunState, stage: str, u: np.ndarray, swept: Swept
) -> tuple[RunState, np.ndarray]:
    """Return the state after a cycle that ends in `swept`, and the energy's gradient there."""
    swept = runner.with_gradient(u, swept)
    assert swept.gradient is not None
    gradient = problem.by_rotation(u, swept.gradient)
    return with_cycle(
        problem, state, stage, u, swept, problem.working_bond_dim(state), gradient
    ), gradient


def _evaluate(
    problem: Problem, runner: Runner, state: RunState, u: np.ndarray, mps: MPS, two_site: bool
) -> tuple[RunState, np.ndarray]:
    scale, unit = energy_scale(state, problem.unit), problem.unit
    bond_dim = problem.working_bond_dim(state)
    sweeps = relaxing_sweeps(bond_dim, davidson_threshold(0.2 * scale, unit))
    if two_site:
        sweeps = cycle_sweeps(bond_dim, davidson_threshold(scale, unit)) + sweeps
    if isinstance(problem.goal, Accuracy):  # D is about to grow, which mends what these leave
        sweeps = with_slack([*sweeps[:-1][:1], sweeps[-1]])
    # Screening makes the energy too rough for these small steps, wherever it can be spared.
    shortcuts = problem.shortcuts._replace(screen_above=ANY_NORB, template=True)
    return _recorded(problem, runner, state, "refine", u, runner.sweep(u, mps, sweeps, shortcuts))


def _begin(
    problem: Problem, runner: Runner, state: RunState, u: np.ndarray, mps: MPS, two_site: bool
) -> tuple[RunState, Search]:
    state, gradient = _evaluate(problem, runner, state, u, mps, two_site)
    scaling = preconditioner(state.current.mps, problem.settings.unrestricted, 1)
    return state, Search(state.current, gradient, LBFGS(scaling))


def _next_step(problem: Problem, search: Search, usual_gain: float) -> np.ndarray:
    step = problem.by_rotation(search.best.u, search.curvature.step(search.gradient))
    if (angle := largest_angle(step)) == 0:
        return step
    step = step / angle
    if not search.curvature.pairs:  # with no curvature known, aim for a gain of the usual size
        slope = abs(float(np.vdot(step, search.gradient))) / 2
        angle = min(FIRST_ANGLE, max(usual_gain / slope, FIRST_ANGLE / 10))
    return step * min(angle, search.radius)


def _advance(
    problem: Problem, runner: Runner, state: RunState, search: Search
) -> tuple[RunState, Search]:
    best, gradient, curvature, radius, interval, until_two_site = search
    step = _next_step(problem, search, energy_scale(state, problem.unit))
    until_two_site -= 1
    u, bond_dim = best.u @ expm(step), problem.working_bond_dim(state)
    mps = runner.evolve(best.mps, -step, bond_dim, meanwhile=runner.rotated(u))
    if not until_two_site:  # now, while the MPO is being built
        scaling = preconditioner(best.mps, problem.settings.unrestricted, 1)
        curvature = curvature._replace(scaling=scaling)
    state, new_gradient = _evaluate(problem, runner, state, u, mps, two_site=not until_two_site)
    lower = state.current.energy < best.energy
    if until_two_site:
        curvature = curvature.learn(step, new_gradient - gradient)
        radius = min(2 * radius, MAX_ANGLE) if lower else largest_angle(step) / 2
    else:  # the gradient jumps with the quantum numbers, which says nothing about the curvature
        interval = until_two_site = TWO_SITE_INTERVAL if lower else 2 * interval
    if lower:
        best, gradient = state.current, new_gradient
    return state, Search(best, gradient, curvature, radius, interval, until_two_site)


def due_from_above(problem: Problem, state: RunState) -> bool:
    bond_dim, memory = problem.working_bond_dim(state), state.memory
    due = state.own_cycles >= memory.last_above + memory.wait
    return due and bond_dim < widest_bond_dim(bond_dim) and problem.truncates(bond_dim)


def _come_from_above(
    problem: Problem, runner: Runner, state: RunState, search: Search
) -> tuple[RunState, Search]:
    """Sweep by way of a larger D in the best orbitals. The search goes on from the lower state."""
    threshold = davidson_threshold(energy_scale(state, problem.unit), problem.unit)
    best, sweeps = search.best, sweeps_from_above(problem.working_bond_dim(state), threshold)
    swept = runner.sweep(best.u, best.mps, sweeps, problem.shortcuts._replace(template=True))
    # These belong to a wider state. As the truncation error at D they would end the run early.
    swept = swept._replace(sweep_energy=None, discarded_weight=None)
    state, gradient = _recorded(problem, runner, state, "above", best.u, swept)
    if state.current.energy >= best.energy:
        return state, search
    return state, search._replace(
        best=state.current, gradient=gradient, until_two_site=search.interval
    )


class TrialOrdering(NamedTuple):
    search: Search
    saving: float
    energies: tuple[float, ...]


class EnergyMemory(NamedTuple):
    search: Search
    least_saving: float  # that the next ordering must promise
    steps: int = 0  # since the last trial ordering
    trial: TrialOrdering | None = None
    last_above: int = 0  # the stage's cycles up to the last sweeps from above
    wait: int = FIRST_FROM_ABOVE


@dataclass(frozen=True)
class EnergyStage:
    """Steps, and now and then a trial ordering, which gets a few steps to beat the old one.

    With `from_above` the state is also, more and more rarely, cut down from a larger D.
    """

    reorder: bool = True
    from_above: bool = False
    least_saving: float = 0.1
    interval: int = 7
    trial_steps: int = 3
    max_trial_steps: int = 8  # while it is behind, but on course to catch up
    moves_orbitals: ClassVar[bool] = True

    def finished(self, problem: Problem, state: RunState) -> bool:
        return converged(problem, state)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        if (memory := state.memory) is None:
            state, search = _begin(
                problem, runner, state, state.best.u, state.best.mps, two_site=False
            )
            memory = EnergyMemory(search, self.least_saving, last_above=state.own_cycles - 1)
            return state._replace(memory=memory, refined=True)
        if memory.trial:
            return self._try_further(problem, runner, state, memory, memory.trial)
        if self.from_above and due_from_above(problem, state):
            with suppress(OutOfMemory):
                state, search = _come_from_above(problem, runner, state, memory.search)
                memory = memory._replace(last_above=state.own_cycles, wait=2 * memory.wait)
                return state._replace(memory=memory._replace(search=search))
        if memory.steps == self.interval and self.reorder:
            memory, rng = memory._replace(steps=0), problem.rng(state.stage, state.steps)
            best, bond_dim = memory.search.best, problem.working_bond_dim(state)
            if result := reordered(problem, runner, best, bond_dim, memory.least_saving, rng):
                saving, u, mps = result
                state, search = _begin(problem, runner, state, u, mps, two_site=True)
                trial = TrialOrdering(search, saving, (search.best.energy,))
                return state._replace(memory=memory._replace(trial=trial))
        state, search = _advance(problem, runner, state, memory.search)
        return state._replace(memory=memory._replace(search=search, steps=memory.steps + 1))

    def _try_further(
        self,
        problem: Problem,
        runner: Runner,
        state: RunState,
        memory: EnergyMemory,
        trial: TrialOrdering,
    ) -> RunState:
        state, search = _advance(problem, runner, state, trial.search)
        energies = *trial.energies, search.best.energy
        behind, steps = energies[-1] - memory.search.best.energy, len(trial.energies)
        if steps < self.trial_steps or (
            steps < self.max_trial_steps
            and 0 < behind < 2 * (energies[-self.trial_steps - 1] - energies[-1])
        ):
            trial = trial._replace(search=search, energies=energies)
            return state._replace(memory=memory._replace(trial=trial))
        runner.log.info("trial ordering: %+.2e in the energy", behind)
        memory = memory._replace(steps=0, trial=None)
        if behind < 0:
            return state._replace(memory=memory._replace(search=search))
        # The next must promise more, or it would be the same one again.
        least_saving = memory.least_saving + trial.saving
        return state._replace(memory=memory._replace(least_saving=least_saving))
