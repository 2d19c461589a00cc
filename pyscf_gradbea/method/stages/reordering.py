"""Trial orderings for the energy stage, whose own small steps never exchange two orbitals."""

import numpy as np

from ...mps.state import MPS
from ...orbitals.ordering import compact_cost, compact_order
from ..gates import disentangle_bonds, sort_modes
from ..problem import Problem
from ..records import Ensemble

GATE_SWEEPS = 3


def reordered(
    problem: Problem, held: Ensemble, least_saving: float, rng: np.random.Generator
) -> tuple[float, np.ndarray, MPS] | None:
    """The share of the cost that a compact order saves, and the state in it; None if too little."""
    weights = problem.engine.mutual_information(held.mps)
    order = compact_order(weights, rng, problem.engine.check_deadline)
    before, after = compact_cost(weights, np.arange(len(order))), compact_cost(weights, order)
    if after >= (1 - least_saving) * before:
        return None
    u, mps = sort_modes(problem, held.u, held.mps, order)
    for _ in range(GATE_SWEEPS):
        u, mps = disentangle_bonds(problem, u, mps)
    return 1 - after / before, u, mps
