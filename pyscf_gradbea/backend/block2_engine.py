"""The `Engine` that runs block2, in a worker process."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from ..errors import InputError, OutOfMemory, OutOfTime, ScratchLost, WorkerError
from ..hamiltonian.centering import centered
from ..hamiltonian.hamiltonian import Hamiltonian, group_of, h1_by_spin, interaction_of, scaled
from ..hamiltonian.interaction import ProductInteraction
from ..mps.irreps import with_irreps, without_irreps
from ..mps.observables.pair_density import pair_density
from ..mps.schmidt import SchmidtForm, schmidt_form
from ..mps.state import MPS, Sector
from ..system.memory import available_megabytes
from .engine import SweepPlan
from .memory_model import (
    IDLE_MEGABYTES,
    RESIDENT_SHARE,
    TEMPLATE,
    Footprint,
    footprint,
    operators_of,
    usual_operators,
)
from .messages import DENSE, NO_CUTOFF, Integrals, Measurement, Position, Residual, Swept
from .padding import (
    pad_integrals,
    pad_matrices,
    pad_orbsym,
    pad_sector,
    pad_state,
    unpad_state,
)
from .process import WorkerProcess
from .resources import Placement, Resources, placement, product_channels, with_scratch_on_disk

Method = TypeVar("Method", bound=Callable[..., Any])


def _outlasting_scratch(method: Method) -> Method:
    """Repeat a call on a new worker if the scratch folder is deleted, which loses only that call.

    systemd empties /dev/shm at a user's last logout, so the new folder is on a disk.
    """

    @wraps(method)
    def repeated(engine: "Block2Engine", *arguments: Any, **options: Any) -> Any:
        try:
            return method(engine, *arguments, **options)
        except ScratchLost:
            engine.close()
            engine.restart(with_scratch_on_disk(engine.resources))
            return method(engine, *arguments, **options)

    return cast(Method, repeated)


def _for_block2(state: MPS, hamiltonian: Hamiltonian) -> MPS:
    padded, group = pad_state(state), group_of(hamiltonian)
    return with_irreps(padded, pad_orbsym(group.orbsym), group.wfnsym) if group else padded


class Block2Engine:
    """A worker for one sector, which starts in the background. Close it after use.

    block2 sees every Hamiltonian divided by `unit`, which is that of its thresholds too. Past the
    `deadline` a call ends the worker. `seconds` adds up the time by phase, `on_site` hears how far
    a DMRG run has come, and `on_wait` is called again and again while a reply is awaited.
    """

    unit, slow_mpo = 1.0, True
    _constant = 0.0  # what the loaded MPO leaves out of the energy

    def __init__(self, sector: Sector, resources: Resources) -> None:
        self.sector = sector
        self.deadline: float | None = None
        self.seconds: dict[str, float] = defaultdict(float)
        self.on_site: Callable[[Position], None] = lambda _: None
        self.on_wait: Callable[[], None] = lambda: None
        self._has_single: bool | None = None
        self._announcements: list[Callable[[str], None]] = []
        self._said: set[str] = set()
        self.restart(resources)

    def restart(self, resources: Resources) -> None:
        """Start a worker. The last one must have been closed."""
        self.resources = resources
        self.blas = ""  # known once the worker has begun
        self._loaded: tuple[Hamiltonian, bool, bool, bool] | None = None  # the arguments of `_load`
        self._mpo_pending = False  # whether the worker may still be building or freeing one
        self._second: Block2Engine | None = None
        self._largest_mpo = 0.0  # as a share of the whole. The worker keeps its pages
        self._most_held: float = IDLE_MEGABYTES
        self.placement = Placement(True, True, True, 0.0)  # of the last DMRG run
        where = resources.scratch_root, resources.threads, resources.launcher
        self.worker = WorkerProcess(*where, resources.huge_pages)

    def announce_blas(self, announce: Callable[[str], None]) -> None:
        """Call `announce` with the BLAS once it is known.

        `announce` is then dropped, since it may refer to our owner.
        """
        if self.blas:
            announce(self.blas)
        else:
            self._announcements.append(announce)

    def _begin(self) -> None:
        self.blas = self._collect(self.worker)
        while self._announcements:
            self._announcements.pop()(self.blas)
        resources = self.resources
        ways = resources.in_memory, resources.internals, resources.throttle
        sector = pad_sector(self.sector)
        ranks, self._has_single = self._call("begin", sector, resources.stack_bytes, *ways)
        if ranks != (wanted := self.resources.ranks):
            self.close()
            raise InputError(f"ranks={wanted}, but the launcher joined {ranks} in one job")

    def close(self) -> None:
        self.worker.close()
        if self._second is not None:
            self._second.close()

    def check_deadline(self) -> None:
        """Raise OutOfTime past the deadline, for long work outside the worker."""
        if self.deadline is not None and time.monotonic() >= self.deadline:
            raise OutOfTime

    def _call(self, method: str, *arguments: Any) -> Any:
        self.check_deadline()
        with self._ending_on_error():
            self._post(method, *arguments)
            return self._collect(self.worker)

    def wait_until_idle(self) -> None:
        if not self.blas:
            self._begin()
        if self._mpo_pending:
            self._mpo_pending = False
            began = time.perf_counter()
            self.worker.collect(self.deadline)
            self.seconds["mpo"] += time.perf_counter() - began  # what other work has not hidden

    def _post(self, method: str, *arguments: Any) -> None:
        self.wait_until_idle()
        self.worker.post(method, arguments)

    def _collect(self, worker: WorkerProcess) -> Any:
        reply = worker.collect(self.deadline, self.on_site, self.on_wait)
        for phase, seconds in reply.seconds.items():
            self.seconds[phase] += seconds
        return reply.value

    @contextmanager
    def _ending_on_error(self) -> Iterator[None]:
        """End the worker on an error, so that no later call can take a reply that is still on its
        way for its own.
        """
        try:
            yield
        except BaseException:
            self.close()
            raise

    def _second_worker(self) -> "Block2Engine | None":
        """Return a second worker, where the resources allow one."""
        threads = self.resources.second_worker_threads * self.placement.second_worker
        if self._second is None and threads:
            resources = self.resources._replace(threads=threads, second_worker_threads=0)
            self._second = Block2Engine(self.sector, resources)
        return self._second

    def _spare_megabytes(self) -> float:
        return min(self.resources.free - self._most_held, available_megabytes())

    def room_for_siblings(self, bond_dim: int) -> int:
        """Return how many further workers could sweep at this D, while this one is idle."""
        if self.resources.ranks > 1 or self.threads == 1:
            return 0
        sector = pad_sector(self.sector)
        needs = footprint(sector, usual_operators(sector, 2 * bond_dim), threads=self.threads // 2)
        return min(self.threads, int(self._spare_megabytes() // needs.peak()))

    def sibling(self, count: int) -> "Block2Engine":
        """Start one of `count` workers that share this one's cores and spare memory."""
        resources = self.resources._replace(
            threads=self.threads // count,
            free=self._spare_megabytes() / count,
            second_worker_threads=0,
            huge_pages=False,
        )
        engine = Block2Engine(self.sector, resources)
        engine.deadline = self.deadline
        return engine

    @property
    def threads(self) -> int:
        return self.resources.threads

    @property
    def uses_products(self) -> bool:
        return self.resources.product_mpo

    def footprint(self, state: MPS, plan: SweepPlan) -> Footprint:
        """Return what these sweeps will hold, by the blocks that the state has now."""
        hamiltonian, bond_dim = plan.hamiltonian, max(x.bond_dim for x in plan.sweeps)
        evenly = all(x.sites == 1 or x.cutoff > NO_CUTOFF for x in plan.sweeps)
        operators = operators_of(_for_block2(state, hamiltonian), bond_dim, evenly)
        needs = self._footprint(operators, plan, self._mpo_share(plan))
        return (
            needs.in_group(operators_of(state, bond_dim, evenly))
            if group_of(hamiltonian)
            else needs
        )

    def _footprint(self, operators: np.ndarray, plan: SweepPlan, share: float) -> Footprint:
        channels = product_channels(plan.hamiltonian, self.sector.symmetry)
        channels = channels if self.uses_products else np.inf
        return footprint(
            pad_sector(self.sector), operators, channels, plan.single, self.threads, share
        )

    def _mpo_share(self, plan: SweepPlan) -> float:
        if self.uses_products:
            return 1.0
        blocks = interaction_of(plan.hamiltonian).packed()
        share = sum(map(np.count_nonzero, blocks)) / sum(x.size for x in blocks)
        templated = plan.template and self.resources.template and share > DENSE
        return max(self._largest_mpo, 1 + TEMPLATE if templated else share)

    @_outlasting_scratch
    def reserve(self, state: MPS, plan: SweepPlan) -> list[str]:
        """Place the next sweeps. A new worker is started only if the last has ended."""
        self.check_deadline()
        if not self.worker.alive:
            self.close()
            self.restart(self.resources)
        bond_dim, resources = max(x.bond_dim for x in plan.sweeps), self.resources
        dense = np.full(pad_sector(self.sector).norb + 1, max(bond_dim, state.bond_dim) ** 2)
        needs = self._footprint(dense, plan, 1 + TEMPLATE)
        if needs.peak() > resources.free / 2:  # else no closer look is needed
            needs = self.footprint(state, plan)
        placed = placement(needs, resources)
        if placed.megabytes > resources.limit:
            raise OutOfMemory(
                f"{self.sector.norb} orbitals at D = {bond_dim} need about {placed.megabytes:.0f} "
                f"MB of memory, but the run may take {resources.limit:.0f} MB"
            )
        if not placed.second_worker and self._second is not None:
            self._second.close()
            self._second = None
        if not placed.whole_mpo and resources.mpo_share > RESIDENT_SHARE:
            self._loaded = None
            self.resources = resources._replace(mpo_share=RESIDENT_SHARE, template=False)
        if not (placed.in_memory and self.placement.in_memory):
            self._call("spare_memory", not placed.in_memory)
        self.placement, self._largest_mpo = placed, self._mpo_share(plan) * placed.in_memory
        self._most_held = max(self._most_held, placed.megabytes)
        news = [line for line in placed.notes if line not in self._said]
        self._said.update(news)
        return news

    def __enter__(self) -> "Block2Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @_outlasting_scratch
    def has_single_precision(self) -> bool:
        """Return whether block2 was built with it. The first call waits for the worker's start."""
        if self._has_single is None:
            self.wait_until_idle()
        return bool(self._has_single)

    def _post_integrals(self, integrals: Integrals | None) -> None:
        with self._ending_on_error():
            self._post("set_hamiltonian", integrals)
        self._mpo_pending = True

    @_outlasting_scratch
    def unload(self) -> None:
        """Free the MPO in the background, which would otherwise delay the next one."""
        if self._loaded is not None and self.resources.threads > 1:
            self._post_integrals(None)
            self._loaded = None

    def _load(
        self,
        hamiltonian: Hamiltonian,
        template: bool,
        between_states: bool = False,
        single: bool = False,
    ) -> None:
        """Have the worker build an MPO.

        The next call waits for the MPO. Learning the template takes as long as three.
        """
        if (hamiltonian, template, between_states, single) == self._loaded:
            return
        self.check_deadline()
        small = centered(hamiltonian) if single else hamiltonian
        reduced, self._constant = scaled(small, 1 / self.unit), small.ecore
        h1, interaction = h1_by_spin(reduced), interaction_of(reduced)
        if self.resources.product_mpo and isinstance(interaction, ProductInteraction):
            integrals = Integrals(h1, interaction.terms)
        elif self.sector.symmetry == "sz":
            integrals = pad_integrals(h1, interaction.spin_blocks())
        else:
            integrals = pad_integrals(h1, interaction.packed()[:1])
        in_files = self.resources.mpo_share < 1 and integrals.share > self.resources.mpo_share
        from_template = template and self.resources.template and not group_of(hamiltonian)
        if group := group_of(hamiltonian):
            integrals = integrals._replace(orbsym=pad_orbsym(group.orbsym))
        integrals = integrals._replace(from_template=from_template, in_files=in_files)
        self._post_integrals(integrals._replace(between_states=between_states, single=single))
        self._loaded = hamiltonian, template, between_states, single

    @_outlasting_scratch
    def prepare_sweep(self, plan: SweepPlan) -> None:
        self._load(plan.hamiltonian, plan.template, single=plan.single)

    @_outlasting_scratch
    def sweep(self, state: MPS, plan: SweepPlan) -> Swept:
        hamiltonian, sweeps, single = plan.hamiltonian, plan.sweeps_for(state), plan.single
        self.prepare_sweep(plan)
        result: Swept = self._call("sweep", _for_block2(state, hamiltonian), sweeps, plan.free_step)
        if not np.isfinite(result.energy):
            raise WorkerError(f"block2 returned the energy {result.energy}")
        core, unit = self._constant, self.unit
        return Swept(
            self._from_block2(result.state, hamiltonian, single),
            result.energy * unit + core,
            None if result.sweep_energy is None else result.sweep_energy * unit + core,
            result.discarded_weight,
            tuple(energy * unit + core for energy in result.energies),
            gains=tuple(gain * unit for gain in result.gains),
        )

    def _from_block2(self, state: MPS, hamiltonian: Hamiltonian, single: bool) -> MPS:
        if group_of(hamiltonian):  # orthogonal to double precision, while the irreps are apart
            state = without_irreps(schmidt_form(state).state if single else state)
        return unpad_state(state, self.sector)

    @_outlasting_scratch
    def prepare_residual(self, hamiltonian: Hamiltonian, single: bool) -> None:
        self._load(hamiltonian, template=False, between_states=True, single=single)

    @_outlasting_scratch
    def residual(
        self,
        hamiltonian: Hamiltonian,
        state: MPS,
        energy: float,
        guess: MPS,
        bond_dim: int,
        single: bool = False,
    ) -> Residual:
        self.prepare_residual(hamiltonian, single)
        ket, bra = (_for_block2(x, hamiltonian) for x in (state, guess))
        reduced = (energy - self._constant) / self.unit
        result, norm = self._call("residual", ket, reduced, bra, bond_dim)
        own = self._call("expectation", result) * self.unit + self._constant
        plain = schmidt_form(self._from_block2(result, hamiltonian, single)).state
        return Residual(plain, norm * self.unit, own - energy)

    @_outlasting_scratch
    def expectation(self, hamiltonian: Hamiltonian, state: MPS) -> float:
        self._load(hamiltonian, template=False)
        result = self._call("expectation", _for_block2(state, hamiltonian))
        return float(result) * self.unit + hamiltonian.ecore

    @_outlasting_scratch
    def measure(self, state: MPS, plan: SweepPlan) -> Measurement:
        self.prepare_sweep(plan)
        energy, variance = self._call("measure", _for_block2(state, plan.hamiltonian))
        return Measurement(energy * self.unit + self._constant, variance * self.unit)

    @_outlasting_scratch
    def evolve(
        self,
        state: MPS,
        generator: np.ndarray,
        bond_dim: int,
        sites: int = 1,
        meanwhile: Hamiltonian | None = None,
    ) -> MPS:
        """Evolve a state on the second worker, while the first builds the MPO of `meanwhile`.

        Neither job keeps several threads busy. The MPO may still be under way on return.
        """
        arguments = pad_state(state), pad_matrices(generator), sites, bond_dim
        if meanwhile is None:
            self.unload()  # the orbitals move on
        if meanwhile is None or (second := self._second_worker()) is None:
            return unpad_state(self._call("evolve", *arguments), self.sector)
        with self._ending_on_error():
            second._post("evolve", *arguments)
            self._load(meanwhile, template=True)
            return unpad_state(self._collect(second.worker), self.sector)

    def pair_density(self, form: SchmidtForm) -> np.ndarray:
        return pair_density(form, self.resources.threads, self.check_deadline)

    @_outlasting_scratch
    def mutual_information(self, state: MPS) -> np.ndarray:
        """Compute the mutual information in the worker, so that the deadline can cut it short."""
        return self._call("mutual_information", state)

    @_outlasting_scratch
    def excitation_products(self, bra: MPS | None, ket: MPS, count: int) -> np.ndarray:
        """Return <bra|E_pq E_rs ...|ket> at [spins, p, q, ...]. With no bra, it is the ket."""
        result = self._call("excitation_products", bra and pad_state(bra), pad_state(ket), count)
        return result[(slice(None), *[slice(self.sector.norb)] * 2 * count)]

    @_outlasting_scratch
    def applied(
        self, state: MPS, one: np.ndarray, two: np.ndarray, creates: bool, bond_dim: int
    ) -> MPS:
        """Return Σ_σ a†_xσ W_σ|state> for W_σ = Σ one_j a_jσ + Σ two_jki E_ki a_jσ, compressed.

        x is the state's last site, a further one. If it `creates`, the operator is the adjoint.
        """
        extra = len(state.sites) - len(one)
        operator = np.pad(one, (0, extra)), np.pad(two, (0, extra)), creates
        return self._call("applied", state, operator, bond_dim)

    @_outlasting_scratch
    def contracted_density(
        self, state: MPS, one: np.ndarray, two: np.ndarray, bond_dim: int, count: int = 3
    ) -> np.ndarray:
        """Return <E_pq E_rs Σ_σ a†_tσ W_σ>, of `count` factors, with W|state> as in `applied`."""
        norb, extra = len(one), len(state.sites) - len(one)
        operator = np.pad(one, (0, extra)), np.pad(two, (0, extra)), False
        result = self._call("contracted_density", state, operator, bond_dim, count)
        return result[(slice(norb),) * (2 * count - 1)]

    @_outlasting_scratch
    def save(self, state: MPS, folder: str, tag: str) -> None:
        self._call("save", state, folder, tag)
