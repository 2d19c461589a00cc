"""What the worker can do. States come and go as arrays; only the Hamiltonian's MPO stays."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import block2
import numpy as np
from pyblock2.driver.core import DMRGDriver

from ...mps.algebra import overlap
from ...mps.observables.correlations import mutual_information
from ...mps.products import DensityTerms
from ...mps.roots import root_weights, split_roots
from ...mps.state import MPS, Sector
from ...system.memory import release_free_pages
from ..davidson import Meter
from ..messages import NULL_WEIGHT, POSITION, Integrals, Measurement, Position, Sweep, Swept
from .convert import from_block2, to_block2
from .mpo import HamiltonianBuilder
from .precision import HAS_SINGLE, is_double, symmetry_type
from .sweeps import Outcome, bond_stacks, sweep_by_driver, sweep_by_sites
from .tdvp import evolved
from .throttle import Throttle
from .triple_density import PERTURBER_TOLERANCE, applied, excitation_products

REPORT_SECONDS = 0.5  # between two words to the caller, each of which wakes it


def _use_threads(threads: int) -> None:
    threading = block2.Global.threading
    threading.n_threads_op = threading.n_threads_global = threads


class Session:
    def __init__(self, scratch: Path, on_disk: Path, threads: int, mpi: bool) -> None:
        self.scratch, self.on_disk = scratch, on_disk
        self.throttle = Throttle(threads, _use_threads)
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
        self._may_hold, self.internals, self.sparing = in_memory, internals, False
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

    @property
    def in_memory(self) -> bool:
        """Whether a sweep's environments stay there."""
        return self._may_hold and not self.sparing

    def spare_memory(self, sparing: bool) -> None:
        """Keep environments on disk and no spare pages from now on, or no longer."""
        self.sparing = sparing
        if sparing:
            self.on_disk.mkdir(0o700, exist_ok=True)
            (folder := self.on_disk / "block2").mkdir(exist_ok=True)
            self.driver.scratch = str(folder)
            self.stacks = []
            release_free_pages()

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

    def set_hamiltonian(self, integrals: Integrals | None) -> None:
        self.mpo = None  # frees the old one first
        if integrals is not None:
            if integrals.single != self.single:
                self.single, self.stacks = integrals.single, []
            self.mpo_in_files = integrals.in_files
            self._use_precision(self.single)
            self.mpo = self.builder.build(integrals)
            # Fresh pages cost a tenth of a sweep, so the stacks are kept. Not so with a product
            # MPO: the caller's gradient then needs that memory for environments of its own.
            if self.in_memory and not isinstance(integrals.interaction, DensityTerms):
                self.stacks = self.stacks or bond_stacks(self.driver)

    def _after_site(self, position: Position) -> None:
        self.check_crowding()
        if self.rank == 0 and time.monotonic() > self._next_report:
            self._next_report = time.monotonic() + REPORT_SECONDS
            os.write(1, POSITION % position)

    def sweep(self, state: MPS, sweeps: list[Sweep], free_step: bool = False) -> Swept:
        """Run DMRG.

        Two-site sweeps come first. The very last site has no noise and no cutoff, and no bond is
        full there. So its eigenvalue is the energy of the state that is left.
        """
        ket = self._load(state, sweeps[0].sites, single=self.single)
        # Ranks must agree on every product, which the free step does not see to.
        outcome = self._sweep(ket, sweeps, free_step and not self.communicator)
        result = self._export(ket)
        energies = outcome.energies or tuple(map(self.expectation, split_roots(result)))
        mean = (
            float(np.average(energies, weights=root_weights(result)))
            if energies[1:]
            else energies[0]
        )
        each = energies if energies[1:] else ()
        return Swept(result, mean, *outcome[1:3], each, gains=outcome.gains)

    def _sweep(
        self, ket: Any, sweeps: list[Sweep], free_step: bool, meter: Meter | None = None
    ) -> Outcome:
        with self._timed("dmrg"):
            problem = self.driver, self.mpo, ket, sweeps
            self.throttle.watch()
            if self.internals:
                stacks = (self.stacks or bond_stacks(self.driver)) if self.in_memory else None
                outcome = sweep_by_sites(*problem, stacks, self._after_site, free_step, meter)
            else:
                outcome = sweep_by_driver(*problem, meter)
                self.check_crowding()
            if self.sparing:  # the caller's density matrices come next
                release_free_pages()
            return outcome

    def measure(self, state: MPS) -> Measurement:
        """Measure one state, by a two-site sweep that leaves it as it is."""
        sweep, meter = Sweep(2, state.bond_dim, 0, 1.0, NULL_WEIGHT, own_dims=True), Meter()
        self._sweep(self._load(state, 2, single=self.single), [sweep], False, meter)
        return meter.result

    def expectation(self, state: MPS) -> float:
        ket = self._load(state, single=self.single)
        with self._timed("dmrg"):
            return float(self.driver.expectation(ket, self.mpo, ket))

    def residual(self, state: MPS, energy: float, guess: MPS, bond_dim: int) -> tuple[MPS, float]:
        """Return (H − energy)|state>, fitted by one sweep at `bond_dim`, and its norm."""
        ket, driver = self._load(state, 2, single=self.single), self.driver
        bra = driver.adjust_mps(to_block2(driver, guess, "RESIDUAL"), dot=2)[0]
        self.mpo.const_e = -energy
        with self._timed("residual"):
            driver.multiply(bra, self.mpo, ket, 1, 0, bra_bond_dims=[bond_dim])
        self.mpo.const_e = 0.0
        fitted = self._export(bra)  # what `multiply` returns is the least norm along the sweep
        norm = overlap(fitted, fitted) ** 0.5
        return (fitted, norm) if norm > 0 else (guess, 0.0)  # an exact eigenstate has no residual

    def evolve(self, state: MPS, generator: np.ndarray, sites: int, bond_dim: int) -> MPS:
        """Return exp(Σ K_kl E_kl)|state>, by one step of projector-splitting TDVP."""
        ket = self._load(state, sites)
        with self._timed("tdvp"):
            ket = evolved(self.driver, self.sector, ket, generator, bond_dim)
        return self._export(ket)

    def mutual_information(self, state: MPS) -> np.ndarray:
        return mutual_information(state, self.throttle.threads)

    def excitation_products(self, bra: MPS | None, state: MPS, count: int) -> np.ndarray:
        ket = self._load(state)
        other = self._load(bra, tag="BRA") if bra else ket
        return excitation_products(self.driver, state.symmetry, other, ket, count)

    def applied(self, state: MPS, operator: Any, bond_dim: int) -> MPS:
        ket = self._load(state, 2)
        with self._timed("fit"):
            bra = applied(self.driver, state.symmetry, ket, operator, bond_dim, PERTURBER_TOLERANCE)
        return self._export(bra)

    def contracted_density(
        self, state: MPS, operator: Any, bond_dim: int, count: int
    ) -> np.ndarray:
        with self._timed("fit"):
            moved = applied(self.driver, state.symmetry, self._load(state, 2), operator, bond_dim)
        with self._timed("density"):
            sites = list(range(self.driver.n_sites))
            masks = [sites[:-1]] * (2 * count - 1) + [
                sites[-1:]
            ]  # the last index is the further site's
            return excitation_products(
                self.driver, state.symmetry, self._load(state), moved, count, masks
            ).sum(0)[..., 0]

    def save(self, state: MPS, folder: str, tag: str) -> None:
        """Write the files that `DMRGDriver.load_mps(tag)` reads."""
        self._use_precision(single=False)
        self._enter(state.sector)
        source = Path(self.driver.scratch)
        before = set(source.iterdir())
        self.driver.adjust_mps(to_block2(self.driver, state, tag), dot=2)
        for path in set(source.iterdir()) - before:
            shutil.copyfile(path, Path(folder) / path.name)
