"""DMRG and TDVP for the rest of the package, which never sees block2."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import InputError, OutOfTime, WorkerError
from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of, scaled
from ..hamiltonian.interaction import ProductInteraction
from ..mps.pair_density import from_leftmost_elements, leftmost_elements, pair_density
from ..mps.schmidt import SchmidtForm
from ..mps.state import MPS, Sector
from .messages import Integrals, Position, Sweep, Swept
from .padding import pad_integrals, pad_matrices, pad_sector, pad_state, unpad_state
from .process import WorkerProcess
from .resources import Resources


class Engine:
    """A worker for one sector. Close it, or use it in a `with` block.

    Past `deadline`, a value of `time.monotonic()`, a call raises OutOfTime and ends the worker.
    block2 sees every Hamiltonian divided by `unit`, so Davidson's thresholds are in that unit too.
    `seconds` adds up the time by phase, and `on_site` hears how far a DMRG run has come.
    The worker starts in the background.
    """

    def __init__(self, sector: Sector, resources: Resources) -> None:
        self.sector, self.unit = sector, 1.0
        self.deadline: float | None = None
        self.seconds: dict[str, float] = defaultdict(float)
        self.on_site: Callable[[Position], None] = lambda _: None
        self._announcements: list[Callable[[str], None]] = []
        self.restart(resources)

    def restart(self, resources: Resources) -> None:
        """Starts a worker. The last one must have been closed."""
        self.resources = resources
        self.blas = ""  # known once the worker has begun
        self._loaded: tuple[Hamiltonian, bool] | None = None  # and whether from the template
        self._mpo_pending = False  # whether the worker may still be building or freeing one
        self._second: Engine | None = None
        self.worker = WorkerProcess(resources.scratch_root, resources.threads, resources.launcher)

    def announce_blas(self, announce: Callable[[str], None]) -> None:
        """Once it is known. `announce` is then dropped, since it may refer to our owner."""
        if self.blas:
            announce(self.blas)
        else:
            self._announcements.append(announce)

    def _begin(self) -> None:
        self.blas = self._collect(self.worker)
        while self._announcements:
            self._announcements.pop()(self.blas)
        plan = self.resources
        ways = plan.in_memory, plan.internals, plan.throttle
        ranks = self._call("begin", pad_sector(self.sector), plan.stack_bytes, *ways)
        if ranks != (wanted := self.resources.ranks):
            self.close()
            raise InputError(f"ranks={wanted}, but the launcher joined {ranks} in one job")

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.worker.close()
        if self._second is not None:
            self._second.close()

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Counts the time in the block as `phase`, less what other phases count meanwhile."""
        began = time.perf_counter() - sum(self.seconds.values())
        yield
        self.seconds[phase] += time.perf_counter() - sum(self.seconds.values()) - began

    def check_deadline(self) -> None:
        """For long work outside the worker."""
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
            with self.timed("mpo"):  # only what other work has not hidden
                self.worker.collect(self.deadline)

    def _post(self, method: str, *arguments: Any) -> None:
        self.wait_until_idle()
        self.worker.post(method, arguments)

    def _collect(self, worker: WorkerProcess) -> Any:
        reply = worker.collect(self.deadline, self.on_site)
        for phase, seconds in reply.seconds.items():
            self.seconds[phase] += seconds
        return reply.value

    @contextmanager
    def _ending_on_error(self) -> Iterator[None]:
        """So that no later call can take a reply that is still on its way for its own."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def start_second_worker(self) -> None:
        """In the background, where the resources allow one."""
        if self._second is None and (threads := self.resources.second_worker_threads):
            resources = self.resources._replace(threads=threads, second_worker_threads=0)
            self._second = Engine(self.sector, resources)

    def _post_integrals(self, integrals: Integrals | None) -> None:
        with self._ending_on_error():
            self._post("set_hamiltonian", integrals)
        self._mpo_pending = True

    def unload(self) -> None:
        """Frees the MPO in the background, which would otherwise delay the next one."""
        if self._loaded is not None and self.resources.threads > 1:
            self._post_integrals(None)
            self._loaded = None

    def _load(self, hamiltonian: Hamiltonian, template: bool) -> None:
        """The next call waits for the MPO. Learning the template takes as long as three."""
        if (hamiltonian, template) == self._loaded:
            return
        self.check_deadline()
        reduced = scaled(hamiltonian, 1 / self.unit)
        h1, interaction = h1_by_spin(reduced), interaction_of(reduced)
        if self.resources.product_mpo and isinstance(interaction, ProductInteraction):
            integrals = Integrals(h1, interaction.terms)
        elif self.sector.symmetry == "sz":
            integrals = pad_integrals(h1, interaction.spin_blocks())
        else:
            integrals = pad_integrals(h1, interaction.packed()[:1])
        in_files = self.resources.mpo_share < 1 and integrals.share > self.resources.mpo_share
        from_template = template and self.resources.template
        self._post_integrals(integrals._replace(from_template=from_template, in_files=in_files))
        self._loaded = hamiltonian, template

    def sweep(
        self, hamiltonian: Hamiltonian, state: MPS, sweeps: list[Sweep], template: bool = False
    ) -> Swept:
        """DMRG from `state`. Two-site sweeps come first; the last is one-site, with no noise."""
        self._load(hamiltonian, template)
        found: Swept = self._call("sweep", pad_state(state), sweeps)
        if not np.isfinite(found.energy):
            raise WorkerError(f"block2 returned the energy {found.energy}")
        core, unit = hamiltonian.ecore, self.unit
        return Swept(
            unpad_state(found.state, self.sector),
            found.energy * unit + core,
            None if found.sweep_energy is None else found.sweep_energy * unit + core,
            found.discarded_weight,
        )

    def expectation(self, hamiltonian: Hamiltonian, state: MPS) -> float:
        self._load(hamiltonian, template=False)
        return float(self._call("expectation", pad_state(state))) * self.unit + hamiltonian.ecore

    def evolve(
        self,
        state: MPS,
        generator: np.ndarray,
        bond_dim: int,
        sites: int = 1,
        steps: int = 1,
        meanwhile: Hamiltonian | None = None,
    ) -> MPS:
        """exp(Σ K_kl E_kl)|state> by TDVP. It belongs to the orbitals u @ expm(−K).

        `meanwhile` is the Hamiltonian that comes next. Neither TDVP nor the building of an MPO
        keeps several threads busy, so the second worker does the one during the other. The MPO
        may still be under way on return.
        """
        arguments = pad_state(state), pad_matrices(generator), steps, sites, bond_dim
        if meanwhile is None or self._second is None:
            return unpad_state(self._call("evolve", *arguments), self.sector)
        with self._ending_on_error():
            self._second._post("evolve", *arguments)
            self._load(meanwhile, template=True)
            return unpad_state(self._collect(self._second.worker), self.sector)

    def pair_density(self, form: SchmidtForm) -> np.ndarray:
        """The second worker takes half, since threads mostly wait for Python's lock."""
        threads = self.resources.threads
        if self._second is None:
            return pair_density(form, threads)
        with self._ending_on_error():
            self._second._post("leftmost_elements", form, 1)
            elements = leftmost_elements(form, threads - self.resources.second_worker_threads, 0)
            elements += self._collect(self._second.worker)
        return from_leftmost_elements(elements)

    def mutual_information(self, state: MPS) -> np.ndarray:
        """In the worker only so that the deadline can cut it short."""
        return self._call("mutual_information", state)

    def save(self, state: MPS, folder: str, tag: str) -> None:
        self._call("save", state, folder, tag)
