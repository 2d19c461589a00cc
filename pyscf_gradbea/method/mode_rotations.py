"""Gates between neighbouring modes, which turn or exchange them with no sweep of block2."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from ..dmrg.runner import Runner
from ..hamiltonian.hamiltonian import group_of
from ..mps.entropy import Renyi, renyi_entropy
from ..mps.gates import Bond, sort_by_swaps, sweep_gates
from ..mps.schmidt import Spectrum
from ..mps.state import MPS
from .problem import Problem

GRID = 8  # angles tried over the half turn, since a bond's entropy has several minima
HEADROOM = 2  # gates keep this many times D, and leave the truncation to DMRG


def best_angles(bond: Bond, count: int, renyi: Renyi) -> np.ndarray:
    """Return the angle, or one for each spin, that minimizes the bond's Rényi entropy."""
    angles = np.zeros(count)

    def entropy(spectra: Callable[[float], Spectrum], angle: float) -> float:
        return renyi_entropy(spectra(angle), bond.symmetry, renyi)

    for direction in [np.ones(1)] if count == 1 else [np.ones(2), *np.eye(2)]:
        cost, spacing = partial(entropy, bond.spectra_along(angles, direction)), np.pi / GRID
        values = [cost(spacing * k) for k in range(GRID)]
        centre = spacing * int(np.argmin(values))
        bounds = centre - spacing, centre + spacing
        minimum = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 2e-3})
        if min(minimum.fun, *values) < values[0] - 1e-9:
            angles += direction * (minimum.x if minimum.fun < min(values) else centre)
    return angles


def disentangle_bonds(
    problem: Problem, runner: Runner, u: np.ndarray, mps: MPS, bond_dim: int
) -> tuple[np.ndarray, MPS]:
    """Give each pair of neighbours its best angle. Two irreps can only swap."""
    group = group_of(problem.hamiltonian)
    irreps = group.mixable(u) if group else np.zeros(problem.sector.norb, int)

    def choose(i: int, bond: Bond) -> np.ndarray:
        runner.engine.check_deadline()
        if irreps[i] == irreps[i + 1]:
            return best_angles(bond, len(u), problem.objective)
        spectra, renyi = bond.spectra_along(np.zeros(len(u)), np.ones(len(u))), problem.objective
        kept, swapped = (renyi_entropy(spectra(x), bond.symmetry, renyi) for x in (0, np.pi / 2))
        if swapped >= kept - 1e-9 or problem.keeps_order:
            return np.zeros(len(u))
        irreps[[i, i + 1]] = irreps[[i + 1, i]]
        return np.full(len(u), np.pi / 2)

    return sweep_gates(u, mps, HEADROOM * bond_dim, choose)


def sort_modes(
    runner: Runner, u: np.ndarray, mps: MPS, order: np.ndarray, bond_dim: int
) -> tuple[np.ndarray, MPS]:
    """Swap neighbours until the modes are in `order`, or its mirror image if that is nearer."""
    goal = np.argsort(order)
    if goal @ np.arange(len(goal)) < goal[::-1] @ np.arange(len(goal)):
        goal = len(goal) - 1 - goal
    return sort_by_swaps(u, mps, goal, HEADROOM * bond_dim, runner.engine.check_deadline)
