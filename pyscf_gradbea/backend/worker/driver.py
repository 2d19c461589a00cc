"""block2's driver in this process, and the states that go into it and come out."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import block2
from pyblock2.driver.core import DMRGDriver

from ...mps.state import MPS, Sector
from .convert import from_block2, to_block2
from .mpo import HamiltonianBuilder
from .precision import HAS_SINGLE, is_double, symmetry_type
from .throttle import Throttle


def _use_threads(threads: int) -> None:
    threading = block2.Global.threading
    threading.n_threads_op = threading.n_threads_global = threads


class Driver:
    def __init__(self, scratch: Path, threads: int, mpi: bool) -> None:
        self.scratch, self.throttle = scratch, Throttle(threads, _use_threads)
        self.seconds: dict[str, float] = {}
        self.driver: Any = None
        self.communicator: Any = None
        if mpi:
            if not hasattr(block2.su2, "MPICommunicator"):
                raise SystemExit(
                    "this block2 was built without MPI. Install the system's Open MPI, then run "
                    "`pip install --force-reinstall --no-deps block2-mpi==0.5.4`."
                )
            self.communicator = block2.su2.MPICommunicator()

    @property
    def rank(self) -> int:
        return self.communicator.rank if self.communicator else 0

    def barrier(self) -> None:
        if self.communicator:
            self.communicator.barrier()

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - began

    def begin(
        self,
        sector: Sector,
        stack_bytes: int,
        in_memory: bool,
        internals: bool,
        throttle: bool,
    ) -> tuple[int, bool]:
        """Set up the driver. Return the number of ranks, and whether there is single precision.

        `internals` allows what rests on undocumented behaviour of block2.
        """
        self.in_memory, self.internals = in_memory, internals
        self._next_report = 0.0
        self.sector: Any = None
        self.mpo: Any = None
        self.single = self.mpo_in_files = False  # of that MPO
        self.stacks: list[Any] = []
        self.check_crowding = self.throttle.check if throttle else lambda: None
        self.driver = DMRGDriver(
            scratch=str(self.scratch / "block2"),
            symm_type=symmetry_type(sector.symmetry, single=False),
            n_threads=self.throttle.threads,
            stack_mem=stack_bytes,
            fp_codec_cutoff=-1,
            mpi=self.communicator is not None,
        )
        self._enter(sector)
        self.builder = HamiltonianBuilder(self.driver, sector)
        return self.communicator.size if self.communicator else 1, HAS_SINGLE

    def _enter(self, sector: Sector) -> None:
        """Set up the driver for a sector.

        The irreps along the chain change with the order of the orbitals.
        """
        if sector != self.sector:
            orbsym, irrep = getattr(sector, "orbsym", None), getattr(sector, "wfnsym", 0)
            self.driver.initialize_system(
                sector.norb, sum(sector.nelec), sector.twos, irrep, orbsym
            )
            self.sector = sector

    def _use_precision(self, single: bool) -> None:
        """block2 works in one precision at a time. An MPO outlasts a spell in the other."""
        if single == is_double(self.driver):
            sector, self.sector = self.sector, None
            self.driver.symm_type = symmetry_type(sector.symmetry, single)
            self.driver.frame.activate(0)
            self.driver.frame.minimal_memory_usage = self.mpo_in_files
            self._enter(sector)

    def _load(self, state: MPS, sites: int = 1, tag: str = "KET", single: bool = False) -> Any:
        self._use_precision(single)
        self._enter(state.sector)
        block2.Random.rand_seed(1)  # so that no result depends on the calls before it
        with self._timed("transfer"):
            return self.driver.adjust_mps(to_block2(self.driver, state, tag), dot=sites)[0]

    def _export(self, ket: Any) -> MPS:
        with self._timed("transfer"):
            return from_block2(self.driver, self.sector, ket)
