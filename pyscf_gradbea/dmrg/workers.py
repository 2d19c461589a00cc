"""Starts block2's worker with room for a run, and keeps it for the next run that it fits."""

import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from pyscf.lib.logger import Logger

from ..backend import gpu
from ..backend.block2_engine import Block2Engine
from ..backend.engine import Engine
from ..backend.messages import Position
from ..backend.resources import Demand, plan_resources, prefers_products
from ..hamiltonian.hamiltonian import Hamiltonian
from ..mps.state import Sector

if TYPE_CHECKING:
    from ..backend.gpu.engine import GpuEngine

REPORT_SECONDS = 60  # between two lines from within sweeps


def site_reporter(log: Logger) -> Callable[[Position], None]:
    """Return a function that logs where DMRG is, but only within sweeps that take long."""
    last, said = Position(0, 0, 0, 0, 0), 0.0

    def report(position: Position) -> None:
        nonlocal last, said
        if position.bond_dim != last.bond_dim or position < last:
            said = time.monotonic()
        elif time.monotonic() - said >= REPORT_SECONDS:
            log.note("  at %s", position)
            said = time.monotonic()
        last = position

    return report


def gpu_engine(sector: Sector, demand: Demand) -> "GpuEngine | None":
    """Return the engine of the demand's device, if that is a GPU.

    Raises InputError if it cannot be used, or has no room for the demand's D.
    """
    if demand.device == "cpu":
        return None
    device = gpu.open_device(demand.device)
    from ..backend.gpu.engine import GpuEngine

    engine = GpuEngine(sector, device, demand)
    if gpu.takes_over(demand.device, sector, demand.bond_dim):
        engine.check_room(demand.bond_dim, demand.sparsity)
    return engine


class Workers:
    """The worker of one optimizer or solver. It is started when a run first needs it.

    `level` is that of the log's lines about it. `on_site` hears how far a sweep has come, in place
    of the log.
    """

    def __init__(
        self, log: Logger, level: str = "info", on_site: Callable[[Position], None] | None = None
    ) -> None:
        self.log, self._level, self._on_site = log, level, on_site
        self._engine: Block2Engine | None = None
        self._planned_for: tuple[Sector, Demand, bool] | None = None

    def engine_for(self, hamiltonian: Hamiltonian, sector: Sector, demand: Demand) -> Block2Engine:
        wanted, engine = (sector, demand, prefers_products(hamiltonian, sector)), self._engine
        if engine is None or not engine.worker.alive or wanted != self._planned_for:
            self.close()
            engine = self._engine = Block2Engine(
                sector, plan_resources(hamiltonian, sector, demand)
            )
            self._planned_for = wanted
            if demand.ranks > 1:  # a launcher that does not work must show before any other work
                engine.wait_until_idle()
            self._describe(engine)
        engine.deadline, engine.on_site = None, self._on_site or site_reporter(self.log)
        return engine

    def gpu_for(self, sector: Sector, demand: Demand) -> Engine | None:
        """Return a GPU's engine, if one is demanded. It holds nothing between runs."""
        if engine := gpu_engine(sector, demand):
            engine.on_site = self._on_site or site_reporter(self.log)
            say, card = getattr(self.log, self._level), engine.device.description
            say("%s takes over from D = %d", card, gpu.LEAST_BOND_DIM)
        return engine

    def close(self) -> None:
        if self._engine is not None:
            self._engine.close()

    def _describe(self, engine: Block2Engine) -> None:
        resources, say = engine.resources, getattr(self.log, self._level)
        say(
            f"block2: {resources.ranks} x {resources.threads} threads, "
            f"{'product' if resources.product_mpo else 'conventional'} MPO, "
            f"up to {resources.free:.0f} MB, scratch in %s",
            resources.scratch_root,
        )
        for line in resources.skipped:
            self.log.note("%s", line)
        engine.announce_blas(partial(say, "BLAS: %s"))
