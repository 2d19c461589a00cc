"""Descent on the block entropy area: the paper's protocol, and the faster default."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import expm

from ...dmrg.runner import Runner
from ...dmrg.schedules import ROUNDING, cycle_sweeps, davidson_threshold, pending_gain, with_slack
from ...dmrg.shortcuts import FRESH_MPO_NORB
from ...mps.roots import RootForms
from ...mps.schmidt import schmidt_form
from ...mps.state import MPS
from ...orbitals.direction import Direction, largest_angle, polak_ribiere, preconditioner
from ...orbitals.line_search import Move, Probe, Step, sufficient_decrease, to_minimum
from ..goal import Accuracy
from ..mode_rotations import disentangle_bonds
from ..problem import Problem
from ..recorder import with_cycle
from ..records import RunState
from ..standard_dmrg import StandardDMRG
from ..tolerances import converged, energy_scale, recent_gain, settled_error


class DescentMemory(NamedTuple):
    """What outlives each DMRG run: the last direction, a good angle, and the steps in a cycle."""

    last: Direction | None = None
    angle: float = 0.1
    steps: int = 1


def descend(
    problem: Problem,
    runner: Runner,
    state: RunState,
    memory: DescentMemory,
    line_search: Callable[[Move, Probe, float, float], Step],
    tdvp_sites: int,
    scaling: np.ndarray | float = 1.0,
) -> tuple[np.ndarray, MPS, DescentMemory]:
    """Step down the BEA from the current state, which TDVP carries into the new orbitals."""
    bond_dim = problem.working_bond_dim(state)

    def probe_of(mps: MPS) -> Probe:
        forms = RootForms.of(mps, problem.settings.weights)
        return Probe(mps, forms, float(forms.entropies(problem.objective).sum()))

    def move(generator: np.ndarray, mps: MPS, angle: float) -> Probe:
        return probe_of(runner.evolve(mps, angle * generator, bond_dim, tdvp_sites))

    u, probe, (last, guess, steps) = state.current.u, probe_of(state.current.mps), memory
    for _ in range(steps):
        gradient = problem.by_rotation(u, probe.forms.gradient(problem.objective))
        if np.linalg.norm(gradient) < ROUNDING:
            break
        if last and not np.allclose(last.direction, problem.by_rotation(u, last.direction)):
            last = None  # gates have exchanged orbitals of different irreps
        last = polak_ribiere(gradient, last, scaling)
        last = last._replace(direction=problem.by_rotation(u, last.direction))
        generator = last.direction / largest_angle(last.direction)
        slope = float(np.vdot(gradient, generator)) / 2
        probe, angle, guess = line_search(partial(move, generator), probe, slope, guess)
        if not angle:
            last = None
            break
        u = u @ expm(-angle * generator)
    return u, probe.state, DescentMemory(last, guess, steps)


def already_refined(problem: Problem, state: RunState) -> bool:
    """Return whether the energy stage has run.

    Its orbitals, even from another D, lie past the BEA's minimum. Descent would undo that.
    """
    return problem.settings.refine and state.refined


@dataclass(frozen=True)
class PaperDescent:
    """The paper's Fig. 2a: gradient, one line search, rotated integrals, DMRG."""

    dmrg: StandardDMRG = StandardDMRG()
    moves_orbitals: ClassVar[bool] = True

    def finished(self, problem: Problem, state: RunState) -> bool:
        return already_refined(problem, state) or converged(problem, state)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        memory, bond_dim = state.memory or DescentMemory(), problem.working_bond_dim(state)
        u, mps, memory = descend(problem, runner, state, memory, to_minimum, tdvp_sites=2)
        swept = self.dmrg.run(problem, runner, state, u, mps)
        return with_cycle(problem, state, "descent", u, swept, bond_dim)._replace(memory=memory)


@dataclass(frozen=True)
class FastDescent:
    """Several cheap steps between two DMRG runs, with their number governed by the energy."""

    first_steps: int = 6
    max_steps: int = 12
    # The energy stage takes over once a cycle gains less than the truncation error, or than this
    # share of the whole descent.
    little: float = 0.1
    moves_orbitals: ClassVar[bool] = True

    def finished(self, problem: Problem, state: RunState) -> bool:
        cycles = state.cycles
        if not problem.settings.refine:
            return converged(problem, state)
        if state.refined or state.own_cycles < 2:  # the first often raises the energy
            return state.refined
        little = self.little * recent_gain(cycles, len(cycles) - 1) + ROUNDING * problem.unit
        return recent_gain(cycles, 1) <= max(little, settled_error(state, problem.unit))

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        memory = state.memory or DescentMemory(steps=self.first_steps)
        bond_dim = problem.working_bond_dim(state)
        # The entropy of index 1/2 is linear in the Schmidt values, hence the square root.
        scaling = preconditioner(state.current.mps, problem.settings.unrestricted, 0.5)
        u, mps, memory = descend(problem, runner, state, memory, sufficient_decrease, 1, scaling)
        # A gradient never exchanges two orbitals, but a search over each bond's angle does.
        u, mps = disentangle_bonds(problem, runner, u, mps, bond_dim)
        scale = max(energy_scale(state, problem.unit), pending_gain(state.history[-1]))
        threshold = davidson_threshold(scale, problem.unit)
        sweeps = cycle_sweeps(bond_dim, threshold)
        if isinstance(problem.goal, Accuracy):  # D is about to grow, which mends what these leave
            mps, sweeps = schmidt_form(mps, bond_dim).state, with_slack(sweeps)
        shortcuts = problem.shortcuts._replace(screen_above=FRESH_MPO_NORB, template=True)
        swept = runner.sweep(u, mps, sweeps, shortcuts)
        lower = swept.energy < state.current.energy
        steps = min(memory.steps + 1, self.max_steps) if lower else max(memory.steps // 2, 1)
        state = with_cycle(problem, state, "descent", u, swept, bond_dim)
        return state._replace(memory=memory._replace(steps=steps))
