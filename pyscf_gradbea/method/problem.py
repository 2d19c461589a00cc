"""What a run is to solve: a Hamiltonian under settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..backend.resources import Demand
from ..dmrg.random_states import seeded
from ..dmrg.runner import Runner
from ..dmrg.schedules import widest_bond_dim
from ..dmrg.shortcuts import BUDGET_PER_ACCURACY, FRESH_MPO_NORB, USUAL, Shortcuts
from ..dmrg.workers import Workers
from ..hamiltonian.detected_group import detected_group
from ..hamiltonian.hamiltonian import Hamiltonian, energy_unit, group_of, sparsity_of
from ..hamiltonian.point_group import PointGroup
from ..mps.entropy import Renyi
from ..mps.irreps import own_irrep
from ..mps.state import MPS, Sector, truncates
from .goal import Accuracy, FixedD, Goal
from .records import RunState
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Problem:
    """`unit` is the Hamiltonian's unit of energy, in which every tolerance is stated."""

    hamiltonian: Hamiltonian
    settings: Settings
    sector: Sector
    unit: float
    shortcuts: Shortcuts = USUAL  # that the accuracy allows

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, settings: Settings) -> "Problem":
        """Raise InputError for settings that do not fit the Hamiltonian."""
        sector, unit, shortcuts = settings.sector(hamiltonian), energy_unit(hamiltonian), USUAL
        if settings.accuracy:
            shortcuts = Shortcuts(FRESH_MPO_NORB, BUDGET_PER_ACCURACY * settings.accuracy / unit)
        return cls(hamiltonian, settings, sector, unit, shortcuts)

    @property
    def goal(self) -> Goal:
        return self.settings.goal

    @property
    def accuracy(self) -> float:
        """The accepted error, for the stages that only a run to an accuracy has."""
        assert isinstance(goal := self.goal, Accuracy)
        return goal.error

    def working_bond_dim(self, state: RunState) -> int:
        """Return the D of the next step, unless that is a trial or lets D grow."""
        reached = state.history[-1].bond_dim if state.history else 0
        return self.goal.bond_dim_after(max(reached, self.settings.trial_bond_dim))

    @property
    def demand(self) -> Demand:
        x = self.settings
        return Demand(
            x.first_bond_dim,
            widest_bond_dim(x.bond_dim) if x.refine and not x.accuracy else x.bond_dim,
            x.threads,
            x.ranks,
            x.max_memory,
            sparsity_of(self.hamiltonian),
            x.device,
        )

    @property
    def objective(self) -> Renyi:
        """The entropy to minimize. D counts multiplets, so a high spin at a bond costs nothing."""
        return Renyi(self.settings.renyi, whole_multiplets=self.settings.method == "gradbea")

    def truncates(self, bond_dim: int) -> bool:
        return truncates(self.sector, bond_dim, self.settings.nroots)

    @property
    def keeps_order(self) -> bool:
        """With nothing to truncate no order is better, and PySCF knows the irreps in their own."""
        return self.settings.point_group and not self.truncates(self.settings.first_bond_dim)

    def group(self, u: np.ndarray) -> PointGroup | None:
        """Return the point group in the orbitals u."""
        group = group_of(self.hamiltonian)
        return group and group.rotated(u)

    def free_group(self, u: np.ndarray, mps: MPS | None = None) -> PointGroup | None:
        """Return a point group that nobody asked for, if the orbitals and the state have it anyway.

        Several roots would each have an irrep of their own.
        """
        if self.settings.point_group or self.settings.nroots > 1:
            return None
        if not (group := detected_group(self.hamiltonian)) or not (group := group.rotated(u)):
            return None
        irrep = own_irrep(mps, group.orbsym) if mps else 0
        return None if irrep is None else replace(group, wfnsym=irrep)

    def side_run(self, goal: FixedD, **options: Any) -> "Problem":
        """Return the problem of another run on this Hamiltonian, with the same shortcuts."""
        settings = replace(self.settings, bond_dim=goal.bond_dim, accuracy=None, **options)
        return replace(self, settings=settings)

    def rng(self, purpose: str, step: int = 0) -> np.random.Generator:
        return seeded(self.settings.seed, purpose, step)

    def by_rotation(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the gradient within the point group, and summed over the spins where both share
        one rotation.
        """
        summed = gradient if self.settings.unrestricted else gradient.sum(0, keepdims=True)
        group = group_of(self.hamiltonian)
        return group.symmetric_part(u, summed) if group else summed

    def caller_threads(self) -> threadpool_limits:
        """Limit this process's threads in a `with` block.

        NumPy and SciPy each bring a BLAS. On threads the two spin against each other, and a
        canonical form takes ten times as long.
        """
        return threadpool_limits({"blas": 1, "openmp": self.settings.threads})

    @contextmanager
    def running(self, workers: Workers) -> Iterator[Runner]:
        settings, demand = self.settings, self.demand
        gpu = workers.gpu_for(self.sector, demand)
        engine = workers.engine_for(self.hamiltonian, self.sector, demand)
        with self.caller_threads():
            yield Runner(
                self.hamiltonian, engine, demand, settings.weights, settings.seed, workers.log, gpu
            )
