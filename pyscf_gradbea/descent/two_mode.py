"""The paper's two baselines: rotations of neighbouring modes, with a reordering in each cycle.

"fiedler" follows Krumnow, Veis, Legeza and Eisert (2016), and "swap" follows Friesecke, Werner,
Kapás, Menczer and Legeza (2024), both as the paper describes them.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from ..mps.entropy import Renyi, renyi_entropy
from ..mps.gates import Bond, sort_by_swaps, sweep_gates
from ..mps.schmidt import Spectrum
from ..mps.state import MPS
from .ordering import fiedler_order
from .run import Run
from .schedules import cycle_sweeps, davidson_threshold

ROTATION_SWEEPS = 2  # in each cycle, each followed by DMRG
GRID = 8  # angles tried over the half turn, since a bond's entropy has several minima
HEADROOM = 2  # gates keep this many times D, and leave the truncation to DMRG

Reordering = Callable[[Run, np.ndarray, MPS], tuple[np.ndarray, MPS]]


def best_angles(bond: Bond, count: int, renyi: Renyi) -> np.ndarray:
    """The angle, or one for each spin, that minimizes the bond's Rényi entropy."""
    angles = np.zeros(count)

    def entropy(spectra: Callable[[float], Spectrum], angle: float) -> float:
        return renyi_entropy(spectra(angle), bond.symmetry, renyi)

    for direction in [np.ones(1)] if count == 1 else [np.ones(2), *np.eye(2)]:
        cost, spacing = partial(entropy, bond.spectra_along(angles, direction)), np.pi / GRID
        values = [cost(spacing * k) for k in range(GRID)]
        centre = spacing * int(np.argmin(values))
        bounds = centre - spacing, centre + spacing
        found = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 2e-3})
        if min(found.fun, *values) < values[0] - 1e-9:
            angles += direction * (found.x if found.fun < min(values) else centre)
    return angles


def disentangle_bonds(run: Run, u: np.ndarray, state: MPS) -> tuple[np.ndarray, MPS]:
    """One sweep that gives each pair of neighbours its best angle."""

    def choose(_: int, bond: Bond) -> np.ndarray:
        run.engine.check_deadline()
        return best_angles(bond, len(u), run.objective)

    return sweep_gates(u, state, HEADROOM * run.settings.bond_dim, choose)


def swap_layers(run: Run, u: np.ndarray, state: MPS) -> tuple[np.ndarray, MPS]:
    """A layer on the even bonds and one on the odd. In N/2 cycles every pair has been adjacent."""

    def choose(parity: int, i: int, _: Bond) -> np.ndarray:
        run.engine.check_deadline()
        return np.full(len(u), np.pi / 2 if i % 2 == parity else 0.0)

    for parity in (0, 1):
        u, state = sweep_gates(u, state, HEADROOM * run.settings.bond_dim, partial(choose, parity))
    return u, state


def fiedler_reordering(run: Run, u: np.ndarray, state: MPS) -> tuple[np.ndarray, MPS]:
    """Sorts the modes by the Fiedler vector of their mutual information."""
    return sort_modes(run, u, state, fiedler_order(run.engine.mutual_information(state)))


def sort_modes(run: Run, u: np.ndarray, state: MPS, order: np.ndarray) -> tuple[np.ndarray, MPS]:
    """Swaps neighbours until the modes are in `order`, or its mirror image if that is nearer."""
    goal = np.argsort(order)
    if goal @ np.arange(len(goal)) < goal[::-1] @ np.arange(len(goal)):
        goal = len(goal) - 1 - goal
    bond_dim = HEADROOM * run.settings.bond_dim
    return sort_by_swaps(u, state, goal, bond_dim, run.engine.check_deadline)


def two_mode_cycles(reorder: Reordering, run: Run) -> Iterator[None]:
    """Each cycle but the first begins with the reordering, so that it ends on optimized modes."""
    bond_dim = run.settings.bond_dim
    while True:
        u, state, _ = run.current
        sweeps = cycle_sweeps(bond_dim, davidson_threshold(run.truncation_cost()))
        if len(run.history) > 1:
            u, state = reorder(run, u, state)
            state = run.sweep(u, state, [sweeps[0], *sweeps]).state
        for _ in range(ROTATION_SWEEPS):
            u, state = disentangle_bonds(run, u, state)
            swept = run.sweep(u, state, sweeps)
            state = swept.state
        run.record("descent", u, swept)
        yield
