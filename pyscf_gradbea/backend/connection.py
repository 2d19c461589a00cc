"""Calls to a worker: its start, their deadline, and the time that they take."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError, OutOfTime
from ..hamiltonian.hamiltonian import Hamiltonian
from ..mps.state import Sector
from .messages import Position
from .padding import pad_sector
from .process import WorkerProcess
from .resources import Resources

# Over many calls huge pages leave up to a gigabyte in the heap, which a small run must not pay.
HUGE_PAGES_MEGABYTES = 2000


class Connection:
    """A worker for one sector, which starts in the background. Close it after use.

    Past `deadline`, a value of `time.monotonic()`, a call raises OutOfTime and ends the worker.
    `seconds` adds up the time by phase, and `on_site` hears how far a DMRG run has come.
    `on_wait` is called again and again while a reply is awaited.
    """

    def __init__(self, sector: Sector, resources: Resources) -> None:
        self.sector = sector
        self.deadline: float | None = None
        self.seconds: dict[str, float] = defaultdict(float)
        self.on_site: Callable[[Position], None] = lambda _: None
        self.on_wait: Callable[[], None] = lambda: None
        self._has_single: bool | None = None
        self._announcements: list[Callable[[str], None]] = []
        self.restart(resources)

    def restart(self, resources: Resources) -> None:
        """Start a worker. The last one must have been closed."""
        self.resources = resources
        self.blas = ""  # known once the worker has begun
        self._loaded: tuple[Hamiltonian, bool, bool, bool] | None = None  # the arguments of `_load`
        self._mpo_pending = False  # whether the worker may still be building or freeing one
        self._second: Connection | None = None
        where = resources.scratch_root, resources.threads, resources.launcher
        self.worker = WorkerProcess(*where, bool(resources.megabytes > HUGE_PAGES_MEGABYTES))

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
        plan = self.resources
        ways = plan.in_memory, plan.internals, plan.throttle
        sector = pad_sector(self.sector)
        ranks, self._has_single = self._call("begin", sector, plan.stack_bytes, *ways)
        if ranks != (wanted := self.resources.ranks):
            self.close()
            raise InputError(f"ranks={wanted}, but the launcher joined {ranks} in one job")

    def close(self) -> None:
        self.worker.close()
        if self._second is not None:
            self._second.close()

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Count the time in the block as `phase`, less what other phases count meanwhile."""
        began = time.perf_counter() - sum(self.seconds.values())
        yield
        self.seconds[phase] += time.perf_counter() - sum(self.seconds.values()) - began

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
            with self.timed("mpo"):  # only what other work has not hidden
                self.worker.collect(self.deadline)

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

    def start_second_worker(self) -> None:
        """Start a second worker in the background, where the resources allow one."""
        if self._second is None and (threads := self.resources.second_worker_threads):
            resources = self.resources._replace(threads=threads, second_worker_threads=0)
            self._second = Connection(self.sector, resources)
