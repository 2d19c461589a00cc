"""What the worker can do. States come and go as arrays; only the Hamiltonian's MPO stays."""

import math
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import block2
import numpy as np
from pyblock2.driver.core import DMRGDriver, SymmetryTypes

from ...mps.correlations import mutual_information
from ...mps.pair_density import leftmost_elements
from ...mps.products import DensityTerms
from ...mps.roots import root_weights, split_roots
from ...mps.schmidt import SchmidtForm
from ...mps.state import MPS, Sector
from ..messages import POSITION, Integrals, Position, Sweep, Swept
from .convert import from_block2, to_block2
from .mpo import HamiltonianBuilder, generator_mpo
from .sweeps import bond_stacks, sweep_by_driver, sweep_by_sites
from .throttle import Throttle
from .triple_density import annihilated, triple_density

SYMMETRIES = {"su2": SymmetryTypes.SU2, "sz": SymmetryTypes.SZ, "spinless": SymmetryTypes.SGF}
REPORT_SECONDS = 0.5  # between two words to the caller, each of which wakes it
KRYLOV_ERROR = 1e-4  # as a share of the distance moved: far below TDVP's own error
FIT_SWEEPS = 2  # from a random state: one finds the directions, and one refines them


def krylov_size(generator: np.ndarray) -> int:
    """How many vectors cover a half step of TDVP, whose length is about half the norm of K."""
    length, size = np.linalg.norm(generator, axis=(1, 2)).max() / 2, 2
    while length**size > KRYLOV_ERROR * math.sqrt(math.factorial(size + 1)):
        size += 1
    return size


def _use_threads(threads: int) -> None:
    threading = block2.Global.threading
    threading.n_threads_op = threading.n_threads_global = threads


class Session:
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
        self, sector: Sector, stack_bytes: int, in_memory: bool, internals: bool, throttle: bool
    ) -> int:
        """Sets up the driver, and returns the number of ranks.

        `internals` allows what rests on undocumented behaviour of block2.
        """
        self.in_memory, self.internals = in_memory, internals
        self._next_report = 0.0
        self.sector: Any = None
        self.mpo: Any = None
        self.stacks: list[Any] = []
        self.check_crowding = self.throttle.check if throttle else lambda: None
        self.driver = DMRGDriver(
            scratch=str(self.scratch / "block2"),
            symm_type=SYMMETRIES[sector.symmetry],
            n_threads=self.throttle.threads,
            stack_mem=stack_bytes,
            fp_codec_cutoff=-1,
            mpi=self.communicator is not None,
        )
        self._enter(sector)
        self.builder = HamiltonianBuilder(self.driver, sector)
        return self.communicator.size if self.communicator else 1

    def _enter(self, sector: Sector) -> None:
        """The irreps along the chain change with the order of the orbitals."""
        if sector != self.sector:
            orbsym, irrep = getattr(sector, "orbsym", None), getattr(sector, "wfnsym", 0)
            self.driver.initialize_system(
                sector.norb, sum(sector.nelec), sector.twos, irrep, orbsym
            )
            self.sector = sector

    def _load(self, state: MPS, sites: int = 1) -> Any:
        self._enter(state.sector)
        block2.Random.rand_seed(1)  # so that no result depends on the calls before it
        with self._timed("transfer"):
            return self.driver.adjust_mps(to_block2(self.driver, state, "KET"), dot=sites)[0]

    def _export(self, ket: Any) -> MPS:
        with self._timed("transfer"):
            return from_block2(self.driver, self.sector, ket)

    def set_hamiltonian(self, integrals: Integrals | None) -> None:
        self.mpo = None  # frees the old one first
        if integrals is not None:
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

    def sweep(self, state: MPS, sweeps: list[Sweep]) -> Swept:
        """Two-site sweeps come first. If the last is one-site, with no noise, its last eigenvalue
        is the energy of the state that it leaves."""
        ket = self._load(state, sweeps[0].sites)
        with self._timed("dmrg"):
            problem = self.driver, self.mpo, ket, sweeps
            self.throttle.watch()
            if self.internals:
                stacks = (self.stacks or bond_stacks(self.driver)) if self.in_memory else None
                outcome = sweep_by_sites(*problem, stacks, self._after_site)
            else:
                outcome = sweep_by_driver(*problem)
                self.check_crowding()
        found = self._export(ket)
        energies = outcome.energies or tuple(map(self.expectation, split_roots(found)))
        mean = (
            float(np.average(energies, weights=root_weights(found)))
            if energies[1:]
            else energies[0]
        )
        return Swept(found, mean, *outcome[1:], energies if energies[1:] else ())

    def expectation(self, state: MPS) -> float:
        ket = self._load(state)
        with self._timed("dmrg"):
            return float(self.driver.expectation(ket, self.mpo, ket))

    def residual(self, state: MPS, energy: float, guess: MPS, bond_dim: int) -> tuple[MPS, float]:
        """(H − energy)|state>, fitted at `bond_dim` and normalized, and the norm that it had."""
        ket, driver = self._load(state, 2), self.driver
        bra = driver.adjust_mps(to_block2(driver, guess, "RESIDUAL"), dot=2)[0]
        self.mpo.const_e = -energy
        with self._timed("residual"):
            norm = driver.multiply(bra, self.mpo, ket, FIT_SWEEPS, 0, bra_bond_dims=[bond_dim])
        self.mpo.const_e = 0.0
        return self._export(bra), abs(float(norm))

    def evolve(
        self, state: MPS, generator: np.ndarray, steps: int, sites: int, bond_dim: int
    ) -> MPS:
        """exp(Σ K_kl E_kl)|state>, by `steps` steps of projector-splitting TDVP."""
        ket = self._load(state, sites)
        with self._timed("tdvp"):
            ket = self.driver.td_dmrg(
                generator_mpo(self.driver, self.sector, generator),
                ket,
                delta_t=-1 / steps,
                n_steps=steps,
                te_type="tdvp",
                bond_dims=[bond_dim],
                final_mps_tag="EVOLVED",
                hermitian=False,
                normalize_mps=True,
                krylov_subspace_size=krylov_size(generator / steps),
                krylov_conv_thrd=1e3,  # no step control, which would build each space twice or more
            )
        return self._export(ket)

    def leftmost_elements(self, form: SchmidtForm, half: int) -> np.ndarray:
        return leftmost_elements(form, self.throttle.threads, half)

    def mutual_information(self, state: MPS) -> np.ndarray:
        return mutual_information(state, self.throttle.threads)

    def triple_density(self, state: MPS) -> np.ndarray:
        return triple_density(self.driver, state.symmetry, ket := self._load(state), ket)

    def contracted_density(
        self, state: MPS, one: np.ndarray, two: np.ndarray, bond_dim: int
    ) -> np.ndarray:
        with self._timed("fit"):
            moved = annihilated(
                self.driver, state.symmetry, self._load(state, 2), one, two, bond_dim
            )
        with self._timed("density"):
            return triple_density(self.driver, state.symmetry, self._load(state), moved)[..., 0]

    def save(self, state: MPS, folder: str, tag: str) -> None:
        """Writes the files that `DMRGDriver.load_mps(tag)` reads."""
        self._enter(state.sector)
        source = Path(self.driver.scratch)
        before = set(source.iterdir())
        self.driver.adjust_mps(to_block2(self.driver, state, tag), dot=2)
        for path in set(source.iterdir()) - before:
            shutil.copyfile(path, Path(folder) / path.name)
