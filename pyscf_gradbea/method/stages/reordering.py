"""Trial orderings for the energy stage, whose own small steps never exchange two orbitals."""

import numpy as np

from ...dmrg.ensemble import Ensemble
from ...dmrg.runner import Runner
from ...mps.state import MPS
from ...orbitals.ordering import compact_cost, compact_order
from ..mode_rotations import disentangle_bonds, sort_modes
from ..problem import Problem

GATE_SWEEPS = 3


def reordered(
    problem: Problem,
    runner: Runner,
    ensemble: Ensemble,
    bond_dim: int,
    least_saving: float,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray, MPS] | None:
    """Return the share of the cost that a compact order saves, and the state in it; None if too
    little.
    """
    weights = runner.engine.mutual_information(ensemble.mps)
    order = compact_order(weights, rng, runner.engine.check_deadline)
    before, after = compact_cost(weights, np.arange(len(order))), compact_cost(weights, order)
    if after >= (1 - least_saving) * before:
        return None
    u, mps = sort_modes(runner, ensemble.u, ensemble.mps, order, bond_dim)
    for _ in range(GATE_SWEEPS):
        u, mps = disentangle_bonds(problem, runner, u, mps, bond_dim)
    return 1 - after / before, u, mps
