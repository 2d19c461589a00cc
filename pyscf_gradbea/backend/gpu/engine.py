"""The `Engine` that sweeps on a GPU, in the caller's own process."""

import math
import shutil
import time
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch

from ...errors import OutOfMemory, OutOfTime
from ...hamiltonian.centering import centered
from ...hamiltonian.hamiltonian import Hamiltonian, group_of, scaled, sparsity_of
from ...mps.irreps import in_first_irrep, with_irreps, without_irreps
from ...mps.observables.correlations import mutual_information
from ...mps.roots import root_weights, split_roots
from ...mps.schmidt import SchmidtForm, schmidt_form, with_spectra
from ...mps.state import MPS, Sector
from ...system.memory import MB, available_megabytes
from ...system.scratch import scratch_folder
from ..davidson import Davidson, Meter
from ..engine import SweepPlan
from ..messages import (
    NULL_WEIGHT,
    SINGLE_THRESHOLD,
    Measurement,
    Position,
    Residual,
    Sweep,
    Swept,
    sweep_gains,
)
from ..resources import MAX_BOND_DIM, Demand
from . import memory, sweeps
from .chain import Chain
from .device import Device
from .environments import Environments
from .memory import Placement, Room
from .mpo import MPO, Integrals
from .terms import Terms

DAVIDSON_ROOM, MOST_PRODUCTS = 12, 300  # for each root, where no step is taken on trust
# A weight comes from a Gram matrix here, so below about 1e-16 it is rounding.
LEAST_WEIGHT = 1e-18
SHORTENING = 0.8  # of a D at which the card has run out

Method = TypeVar("Method", bound=Callable[..., Any])


def _within_memory(method: Method) -> Method:
    """Repeat a call with no environment on the card, if that runs out. Then raise OutOfMemory."""

    @wraps(method)
    def guarded(engine: "GpuEngine", *arguments: Any, **options: Any) -> Any:
        for engine.crowded in False, True:
            try:
                return method(engine, *arguments, **options)
            except torch.OutOfMemoryError:
                engine.unload()
        raise engine.too_large(min(int(SHORTENING * engine.bond_dim), engine.largest_bond_dim))

    return cast(Method, guarded)


class Loaded:
    """An MPO on the device, in one precision. It leaves out the `constant` of the energy."""

    def __init__(self, device: Device, mpo: MPO, dtype: torch.dtype, constant: float) -> None:
        self.mpo, self.dtype, self.constant = mpo, dtype, constant
        self.terms = cache(partial(Terms, device, mpo, dtype=dtype))


class GpuEngine:
    """Sweeps have no noise, and take every integral. `on_site` hears how far one has come."""

    unit, uses_products, slow_mpo = 1.0, False, False

    def __init__(self, sector: Sector, device: Device, demand: Demand) -> None:
        self.sector, self.device, self.threads = sector, device, demand.threads
        self.max_memory, self.sparsity = demand.max_memory, demand.sparsity
        self.deadline: float | None = None
        self.on_site: Callable[[Position], None] = lambda _: None
        self.bond_dim, self.crowded = 0, False  # of the call that is under way
        self._said: list[str] = []
        self._loaded: tuple[tuple[Any, ...], Loaded] | None = None

    def room(self) -> Room:
        host = min(self.max_memory or math.inf, available_megabytes()) * MB
        return Room(self.device.free_bytes(), host, shutil.disk_usage(scratch_folder()).free)

    @property
    def largest_bond_dim(self) -> int:
        return memory.largest_bond_dim(self.sector, self.sparsity, self.room(), MAX_BOND_DIM)

    def too_large(self, fitting: int) -> OutOfMemory:
        return OutOfMemory(
            f"{self.device.description} has too little memory for D = {self.bond_dim}, even with "
            f"environments on the host and on disk; D = {fitting} fits"
        )

    def has_single_precision(self) -> bool:
        return True

    def check_room(self, bond_dim: int, sparsity: float) -> Placement | None:
        """Return about where the environments will wait at this D, or raise OutOfMemory."""
        self.bond_dim, self.sparsity = bond_dim, sparsity
        sizes = memory.environment_sizes(self.sector, bond_dim, sparsity)
        if memory.place(sizes, 4, self.room(), may_halve=False) is None:
            raise self.too_large(self.largest_bond_dim)
        return memory.place(sizes, 4, self.room(), may_halve=True)

    def reserve(self, state: MPS, plan: SweepPlan) -> list[str]:
        placement = self.check_room(
            max(x.bond_dim for x in plan.sweeps), sparsity_of(plan.hamiltonian)
        )
        said, self._said = self._said, placement.notes if placement else []
        return self._said if said != self._said else []

    def check_deadline(self) -> None:
        if self.deadline is not None and time.monotonic() >= self.deadline:
            raise OutOfTime

    def prepare_sweep(self, plan: SweepPlan) -> None:
        pass

    def prepare_residual(self, hamiltonian: Hamiltonian, single: bool) -> None:
        pass

    def unload(self) -> None:
        self._loaded = None

    def _load(self, hamiltonian: Hamiltonian, single: bool, less: float | None = None) -> Loaded:
        """Return the MPO of a Hamiltonian in the engine's unit, perhaps `less` an energy."""
        if self._loaded is None or self._loaded[0] != (hamiltonian, single, less):
            self.unload()
            small, symmetry = centered(hamiltonian) if single else hamiltonian, self.sector.symmetry
            inside = 0.0 if less is None else (small.ecore - less) / self.unit
            integrals = Integrals.of(scaled(small, 1 / self.unit), symmetry, inside)
            mpo = MPO(symmetry, integrals, self._orbsym(hamiltonian))
            loaded = Loaded(self.device, mpo, _dtype(single), small.ecore)
            self._loaded = (hamiltonian, single, less), loaded
        return self._loaded[1]

    def _orbsym(self, hamiltonian: Hamiltonian | None) -> np.ndarray:
        group = hamiltonian and group_of(hamiltonian)
        return np.array(group.orbsym if group else [0] * self.sector.norb)

    def _chain(self, state: MPS, hamiltonian: Hamiltonian | None = None) -> Chain:
        self.check_deadline()
        group, self.bond_dim = hamiltonian and group_of(hamiltonian), state.bond_dim
        if group:
            labelled = with_irreps(state, tuple(group.orbsym), group.wfnsym)
        else:
            labelled = in_first_irrep(schmidt_form(state).state)
        return Chain(self.device, labelled, self._orbsym(hamiltonian))

    def _state(self, chain: Chain, at_left: bool, weights: Sequence[float] = (1.0,)) -> MPS:
        """Return the chain's state. One root comes in its Schmidt form, to spare the CPU that."""
        if len(weights) > 1:
            return without_irreps(chain.state(weights))
        for forward in (True, False)[not at_left :]:
            sweeps.shift_centre(chain, forward, LEAST_WEIGHT, self.check_deadline)
        return with_spectra(without_irreps(chain.state(weights)))

    def _environments(
        self, loaded: Loaded, chains: tuple[Chain, Chain], sparsity: float, may_halve: bool = False
    ) -> Environments:
        """Return environments that wait by a plan for `bond_dim`."""
        channels, room = [len(x) for x in loaded.mpo.labels], self.room()
        sizes = memory.environment_sizes(self.sector, self.bond_dim, sparsity, channels)
        itemsize = loaded.dtype.itemsize
        # The estimate is only a guide, so where it finds no room, the card is left free for a try.
        placement = None if self.crowded else memory.place(sizes, itemsize, room, may_halve)
        placement = placement or memory.off_the_card(sizes, itemsize, room, may_halve)
        return self._waiting(loaded, chains, placement)

    def _waiting(
        self, loaded: Loaded, chains: tuple[Chain, Chain], placement: Placement | None
    ) -> Environments:
        return Environments(loaded.terms, chains, loaded.dtype, placement, self.check_deadline)

    def _is_single(self, wanted: bool) -> bool:
        return wanted or not self.device.fast_double

    @_within_memory
    def sweep(self, state: MPS, plan: SweepPlan) -> Swept:
        hamiltonian, single, schedule = (
            plan.hamiltonian,
            self._is_single(plan.single),
            plan.sweeps_for(state),
        )
        loaded, chain = self._load(hamiltonian, single), self._chain(state, hamiltonian)
        self.bond_dim = max(self.bond_dim, *(x.bond_dim for x in schedule))
        weights = root_weights(state) / root_weights(state).sum()
        environments = self._environments(
            loaded, (chain, chain), sparsity_of(hamiltonian), plan.single
        )
        walker, ends = sweeps.Walker(chain, weights, environments), []
        lowest = discarded = None
        for number, sweep in enumerate(schedule):
            sweep = sweep._replace(threshold=max(sweep.threshold, SINGLE_THRESHOLD * single))
            solver = Davidson(torch, plan.free_step, DAVIDSON_ROOM)
            solver.most_products = solver.most_products if single else MOST_PRODUCTS
            steps, count = [], self.sector.norb - sweep.sites + 1
            forward, closing = number % 2 == 0, number + 1 == len(schedule)
            for step in sweeps.solved_sites(walker, environments, sweep, forward, solver, closing):
                steps.append(step)
                self.on_site(Position(sweep.bond_dim, number + 1, len(schedule), len(steps), count))
                self.check_deadline()
            levels = np.array([x for x, _ in steps]) * self.unit + loaded.constant
            ends.append(float(levels[-1] @ weights))
            if sweep.sites == 2:
                lowest, discarded = float((levels @ weights).min()), max(x for _, x in steps)
        halved = environments.placement and environments.placement.half
        del walker, environments
        result, energies = self._state(chain, not forward, weights.tolist()), levels[-1].tolist()
        if single and not plan.single:
            energies = [self.expectation(hamiltonian, x) for x in split_roots(result)]
        energy = float(weights @ energies)
        if lowest is not None:  # an eigenvalue between halved environments can be far too low
            lowest = energy if halved else lowest + energy - ends[-1]
        each = tuple(energies) if energies[1:] else ()
        return Swept(result, energy, lowest, discarded, each, gains=sweep_gains(ends))

    @_within_memory
    def measure(self, state: MPS, plan: SweepPlan) -> Measurement:
        loaded = self._load(plan.hamiltonian, self._is_single(plan.single))
        chain, meter = self._chain(state, plan.hamiltonian), Meter()
        environments = self._environments(loaded, (chain, chain), sparsity_of(plan.hamiltonian))
        walker = sweeps.Walker(chain, np.ones(1), environments)
        sweep = Sweep(2, state.bond_dim, 0, 1.0, NULL_WEIGHT)
        for _ in sweeps.solved_sites(walker, environments, sweep, True, meter, False):
            self.check_deadline()
        energy, variance = meter.result
        return Measurement(energy * self.unit + loaded.constant, variance * self.unit)

    @_within_memory
    def expectation(self, hamiltonian: Hamiltonian, state: MPS) -> float:
        loaded, chain = self._load(hamiltonian, single=False), self._chain(state, hamiltonian)
        value = self._waiting(loaded, (chain, chain), None).expectation()
        return value * self.unit + loaded.constant

    @_within_memory
    def residual(
        self,
        hamiltonian: Hamiltonian,
        state: MPS,
        energy: float,
        guess: MPS,
        bond_dim: int,
        single: bool = False,
    ) -> Residual:
        loaded = self._load(hamiltonian, self._is_single(single), less=energy)
        bra, ket = (self._chain(x, hamiltonian) for x in (guess, state))
        self.bond_dim = math.isqrt(state.bond_dim * bond_dim)
        environments = self._environments(loaded, (bra, ket), sparsity_of(hamiltonian))
        norm = sweeps.fit_product(environments, bond_dim)
        del environments
        fitted = self._state(bra, at_left=False)
        gap = self._waiting(loaded, (bra, bra), None).expectation()
        gap /= sum(float(x.square().sum()) for x in bra.sites[0].values())
        return Residual(fitted, norm * self.unit, gap * self.unit)

    @_within_memory
    def evolve(
        self,
        state: MPS,
        generator: np.ndarray,
        bond_dim: int,
        sites: int = 1,
        meanwhile: Hamiltonian | None = None,
    ) -> MPS:
        mpo = MPO(self.sector.symmetry, Integrals(generator), self._orbsym(None))
        loaded, chain = (
            Loaded(self.device, mpo, _dtype(self._is_single(False)), 0.0),
            self._chain(state),
        )
        sweeps.evolve(self._environments(loaded, (chain, chain), 1.0), sites, bond_dim)
        return self._state(chain, at_left=True)

    def pair_density(self, form: SchmidtForm) -> np.ndarray:
        return self.device.pair_density(form, self.threads, self.check_deadline)

    def mutual_information(self, state: MPS) -> np.ndarray:
        return mutual_information(state, self.threads)


def _dtype(single: bool) -> torch.dtype:
    return torch.float32 if single else torch.float64
