"""Minimizes E(u) = min over MPS of <H(u)> itself, for which the BEA only stands in."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm

from ..mps.entropy import significant_form
from ..mps.state import MPS
from .direction import LBFGS, largest_angle, preconditioner
from .energy_gradient import energy_gradient
from .line_search import MAX_ANGLE
from .proposals import Proposer
from .records import Point
from .run import Run
from .schedules import cycle_sweeps, davidson_threshold, relaxing_sweeps

FIRST_ANGLE = 0.03
# One-site sweeps keep each sector's share of D, so every few steps a two-site sweep deals anew.
REGROW_INTERVAL = 4
# Small steps never change the order of the orbitals, so a new one is proposed now and then.
REORDER_INTERVAL = 7
PROBATION, MAX_PROBATION = 3, 8  # steps that a new order gets to beat the old


class Search:
    """L-BFGS from one point. TDVP carries the state along, and DMRG relaxes it.

    Making one is a cycle, and so is each step.
    """

    def __init__(self, run: Run, u: np.ndarray, state: MPS, regrow: bool) -> None:
        self.run = run
        self.held, self.gradient = self._evaluate(u, state, regrow)
        self.memory = LBFGS(self._scaling())
        self.radius = MAX_ANGLE
        self.interval = self.until_regrow = REGROW_INTERVAL

    def _scaling(self) -> np.ndarray:
        return preconditioner(self.held.state, self.run.settings.unrestricted, 1)

    def _evaluate(self, u: np.ndarray, state: MPS, regrow: bool) -> tuple[Point, np.ndarray]:
        run, cost = self.run, self.run.energy_scale()
        sweeps = relaxing_sweeps(run.settings.bond_dim, davidson_threshold(0.2 * cost))
        if regrow:
            sweeps = cycle_sweeps(run.settings.bond_dim, davidson_threshold(cost)) + sweeps
        swept = run.sweep(u, state, sweeps)
        run.engine.unload()
        form = significant_form(swept.state)
        with run.engine.timed("density"):
            gradient = run.by_rotation(energy_gradient(run.engine, run.rotated(u), form))
        run.record("refine", u, swept, gradient, form)
        return run.current, gradient

    def _proposal(self) -> np.ndarray:
        step = self.memory.step(self.gradient)
        if (angle := largest_angle(step)) == 0:
            return step
        step = step / angle
        if not self.memory.pairs:  # with no curvature known, aim for a gain of the usual size
            slope = abs(float(np.vdot(step, self.gradient))) / 2
            angle = min(FIRST_ANGLE, max(self.run.energy_scale() / slope, FIRST_ANGLE / 10))
        return step * min(angle, self.radius)

    def step(self) -> None:
        step, (u, state, energy) = self._proposal(), self.held
        u = u @ expm(step)
        state = self.run.engine.evolve(
            state, -step, self.run.settings.bond_dim, meanwhile=self.run.rotated(u)
        )
        self.until_regrow -= 1
        if not self.until_regrow:  # now, while the MPO is being built
            self.memory.scaling = self._scaling()
        tried, gradient = self._evaluate(u, state, regrow=not self.until_regrow)
        lower = tried.energy < energy
        if self.until_regrow:
            self.memory.learn(step, gradient - self.gradient)
            self.radius = min(2 * self.radius, MAX_ANGLE) if lower else largest_angle(step) / 2
        else:  # the gradient jumps with the sectors, which says nothing about the curvature
            self.interval = self.until_regrow = REGROW_INTERVAL if lower else 2 * self.interval
        if lower:
            self.held, self.gradient = tried, gradient


def _probation(rival: Search, to_beat: float) -> Iterator[None]:
    """A few steps, and more while the rival is behind but on course to catch up."""
    energies = [rival.held.energy]
    while len(energies) <= MAX_PROBATION:
        rival.step()
        yield
        energies.append(rival.held.energy)
        if len(energies) > PROBATION:
            gain = energies[-PROBATION - 1] - energies[-1]
            if not 0 < energies[-1] - to_beat < 2 * gain:
                return


def energy_cycles(
    run: Run, proposer: Proposer | None = None, state: MPS | None = None
) -> Iterator[None]:
    """From the attempt's own point, or from another `state` in its orbitals."""
    run.engine.start_assistant()
    held = run.best if run.leading else run.current
    search = Search(run, held.u, state or held.state, regrow=False)
    proposer, interval = proposer or Proposer(run), REORDER_INTERVAL
    yield
    while True:
        for _ in range(interval):
            search.step()
            yield
        proposal = proposer.propose(search.held)
        rival = Search(run, proposal.u, proposal.state, regrow=True)
        yield
        yield from _probation(rival, search.held.energy)
        if rival.held.energy < search.held.energy:
            search, interval = rival, REORDER_INTERVAL
        elif proposal.kind == "gates":
            interval *= 2
        else:
            proposer.reject(proposal)
