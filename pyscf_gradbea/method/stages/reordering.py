"""Trial orderings for the energy stage, whose own small steps never exchange two orbitals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...mps.sifting import sifted_order
from ...mps.state import MPS
from ...orbitals import ordering
from ..problem import Problem

# An order, if any saves the share of its own cost that is asked for, and the share that it saves.
Saving = tuple[np.ndarray | None, float]


class Reordering(NamedTuple):
    find: Callable[[Problem, MPS, float, np.random.Generator], Saving]
    least_saving: float
    gate_sweeps: int


def _compact(problem: Problem, mps: MPS, least: float, rng: np.random.Generator) -> Saving:
    weights = problem.engine.mutual_information(mps)
    order = ordering.compact_order(weights, rng, problem.engine.check_deadline, least)
    return order, 0.0 if order is None else ordering.saving(ordering.compact_cost, weights, order)


def _weighted(problem: Problem, mps: MPS, least: float, _: np.random.Generator) -> Saving:
    weights = problem.engine.mutual_information(mps)
    order = ordering.weighted_order(weights, problem.engine.check_deadline, least)
    return order, 0.0 if order is None else ordering.saving(ordering.weighted_cost, weights, order)


def _sifted(cut: float, problem: Problem, mps: MPS, least: float, _: np.random.Generator) -> Saving:
    kept = max(1, int(cut * mps.bond_dim))
    order, saved = sifted_order(mps, kept, problem.engine.check_deadline)
    return (order if saved > least else None), saved


def _unchanged(problem: Problem, mps: MPS, least: float, _: np.random.Generator) -> Saving:
    return np.arange(mps.sector.norb), 0.0


REORDERINGS = {
    "compact": Reordering(_compact, 0.1, 3),
    "weighted": Reordering(_weighted, 0.01, 3),
    "shallow": Reordering(partial(_sifted, 3 / 4), 0.01, 0),
    "deep": Reordering(partial(_sifted, 1 / 2), 0.01, 0),
    "gates": Reordering(_unchanged, 0, 3),
}
