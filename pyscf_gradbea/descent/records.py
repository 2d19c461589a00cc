"""What a run has found so far, as plain data."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..mps.state import MPS


class Point(NamedTuple):
    """A state, its orbitals of shape (1, n, n) or (2, n, n), and its expectation value."""

    u: np.ndarray
    state: MPS
    energy: float


@dataclass(frozen=True, eq=False)
class Cycle:
    """One entry of `history`; docs/reference.md describes the attributes."""

    cycle: int
    stage: str
    energy: float
    sweep_energy: float
    bea: float
    entropies: np.ndarray = field(repr=False)
    von_neumann: np.ndarray = field(repr=False)
    gradient_norm: float
    discarded_weight: float
    seconds: float


def count_cycles(history: Iterable[Cycle]) -> int:
    """Those that moved the orbitals, as opposed to a first DMRG."""
    return sum(cycle.stage in ("descent", "refine") for cycle in history)


@dataclass(frozen=True)
class DMRGResult:
    """One entry of what `dmrg(bond_dims)` returns."""

    bond_dim: int
    energy: float
    sweep_energy: float
    discarded_weight: float


@dataclass(frozen=True)
class Progress:
    """All that a checkpoint needs. It is replaced whole, so an interrupt never splits it."""

    first: Point
    best: Point
    current: Point
    history: tuple[Cycle, ...]
    stop_reason: str | None = None
