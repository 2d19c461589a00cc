"""The paper's two baselines: rotations of neighbouring modes, with a reordering in each cycle.

"fiedler" follows Krumnow, Veis, Legeza and Eisert (2016), and "swap" follows Friesecke, Werner,
Kapás, Menczer and Legeza (2024), both as the paper describes them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from ...dmrg.runner import Runner
from ...mps.gates import Bond, sweep_gates
from ...mps.state import MPS
from ...orbitals.ordering import fiedler_order
from ..mode_rotations import HEADROOM, disentangle_bonds, sort_modes
from ..problem import Problem
from ..recorder import with_cycle
from ..records import RunState
from ..standard_dmrg import StandardDMRG
from ..tolerances import WINDOW, converged
from .descent import already_refined


def swap_layers(runner: Runner, u: np.ndarray, mps: MPS, bond_dim: int) -> tuple[np.ndarray, MPS]:
    """Swap neighbours in a layer on the even bonds and one on the odd.

    In N/2 cycles every pair has been adjacent.
    """

    def choose(parity: int, i: int, _: Bond) -> np.ndarray:
        runner.engine.check_deadline()
        return np.full(len(u), np.pi / 2 if i % 2 == parity else 0.0)

    for parity in (0, 1):
        u, mps = sweep_gates(u, mps, HEADROOM * bond_dim, partial(choose, parity))
    return u, mps


def fiedler_reordering(
    runner: Runner, u: np.ndarray, mps: MPS, bond_dim: int
) -> tuple[np.ndarray, MPS]:
    """Sort the modes by the Fiedler vector of their mutual information."""
    return sort_modes(
        runner, u, mps, fiedler_order(runner.engine.mutual_information(mps)), bond_dim
    )


class MidCycle(NamedTuple):
    u: np.ndarray
    mps: MPS
    rotations: int


@dataclass(frozen=True)
class TwoModeCycles:
    """Each cycle but the first begins with the reordering, so that it ends on optimized modes."""

    reorder: Callable[[Runner, np.ndarray, MPS, int], tuple[np.ndarray, MPS]]
    rotation_sweeps: int = 2  # in each cycle, each followed by DMRG
    dmrg: StandardDMRG = StandardDMRG()
    moves_orbitals: ClassVar[bool] = True

    def finished(self, problem: Problem, state: RunState) -> bool:
        window = max(WINDOW, problem.sector.norb // 2)  # the period of their oscillation
        return already_refined(problem, state) or converged(problem, state, window)

    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState:
        u, mps, rotations = state.memory or (state.current.u, state.current.mps, 0)
        bond_dim = problem.working_bond_dim(state)
        if state.memory is None and len(state.history) > 1:
            u, mps = self.reorder(runner, u, mps, bond_dim)
            swept = self.dmrg.run(problem, runner, state, u, mps)
            return state._replace(memory=MidCycle(u, swept.state, 0))
        u, mps = disentangle_bonds(problem, runner, u, mps, bond_dim)
        swept = self.dmrg.run(problem, runner, state, u, mps)
        if rotations + 1 < self.rotation_sweeps:
            return state._replace(memory=MidCycle(u, swept.state, rotations + 1))
        return with_cycle(problem, state, "descent", u, swept, bond_dim)._replace(memory=None)
