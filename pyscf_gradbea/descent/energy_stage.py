"""Minimizes E(u) = min over MPS of <H(u)> itself, for which the BEA only stands in."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy.linalg import expm

from ..mps.state import MPS
from .direction import LBFGS, largest_angle, preconditioner
from .energy_gradient import energy_gradient
from .line_search import MAX_ANGLE
from .records import Point
from .run import Run
from .schedules import cycle_sweeps, davidson_threshold, relaxing_sweeps

FIRST_ANGLE = 0.03
# One-site sweeps keep each sector's share of D, so every few steps a two-site sweep deals anew.
REGROW_INTERVAL = 4


def energy_cycles(run: Run) -> Iterator[None]:
    """L-BFGS steps from the best state. TDVP carries the state along, and DMRG relaxes it."""
    bond_dim, held = run.settings.bond_dim, run.best if run.leading else run.current

    def evaluate(u: np.ndarray, state: MPS, regrow: bool) -> tuple[Point, np.ndarray]:
        threshold = davidson_threshold(0.2 * run.truncation_cost())
        sweeps = relaxing_sweeps(bond_dim, threshold)
        if regrow:
            sweeps = cycle_sweeps(bond_dim, davidson_threshold(run.truncation_cost())) + sweeps
        swept = run.sweep(u, state, sweeps)
        gradient = run.by_rotation(energy_gradient(run.engine, run.rotated(u), swept.state))
        run.record("refine", u, swept, gradient)
        return run.current, gradient

    held, gradient = evaluate(held.u, held.state, regrow=False)
    yield
    search = LBFGS(preconditioner(held.state, run.settings.unrestricted, 1))
    radius, interval, due = MAX_ANGLE, REGROW_INTERVAL, REGROW_INTERVAL
    for number in count(1):
        step = search.step(gradient)
        angle = max(largest_angle(step), 1e-300)
        step = step / angle * min(angle if search.pairs else FIRST_ANGLE, radius)
        regrow = number == due
        tried, slope = evaluate(
            held.u @ expm(step), run.engine.evolve(held.state, -step, bond_dim), regrow
        )
        lower = tried.energy < held.energy
        if regrow:  # the gradient jumps with the sectors, which says nothing about the curvature
            interval = REGROW_INTERVAL if lower else 2 * interval
            due += interval
            search.scaling = preconditioner(tried.state, run.settings.unrestricted, 1)
        else:
            search.learn(step, slope - gradient)
            radius = min(2 * radius, MAX_ANGLE) if lower else largest_angle(step) / 2
        if lower:
            held, gradient = tried, slope
        yield
