"""Trial orderings for the energy stage, whose own small steps never exchange two orbitals."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...mps.state import MPS
from ...orbitals.ordering import compact_cost, compact_order, weighted_cost, weighted_order
from ..gates import disentangle_bonds, sort_modes
from ..problem import Problem
from ..records import Ensemble

GATE_SWEEPS = 3


class Reordering(NamedTuple):
    """An order of the mutual information is tried if it saves this share of its own cost."""

    order: Callable[[np.ndarray, np.random.Generator, Callable[[], None]], np.ndarray]
    cost: Callable[[np.ndarray, np.ndarray], float]
    least_saving: float


REORDERINGS = {
    "compact": Reordering(compact_order, compact_cost, 0.1),
    "weighted": Reordering(
        lambda weights, _, check: weighted_order(weights, check), weighted_cost, 0.01
    ),
}


def reordered(
    problem: Problem,
    held: Ensemble,
    demands: Iterable[tuple[str, float]],
    rng: np.random.Generator,
) -> tuple[str, float, np.ndarray, MPS] | None:
    """The first kind that saves what is demanded of it, its saving, and the state in that order."""
    weights, unchanged = problem.engine.mutual_information(held.mps), np.arange(problem.sector.norb)
    for kind, least in demands:
        find, cost, _ = REORDERINGS[kind]
        order = find(weights, rng, problem.engine.check_deadline)
        before, after = cost(weights, unchanged), cost(weights, order)
        if after < (1 - least) * before:
            u, mps = sort_modes(problem, held.u, held.mps, order)
            for _ in range(GATE_SWEEPS):
                u, mps = disentangle_bonds(problem, u, mps)
            return kind, 1 - after / before, u, mps
    return None
