"""What the method needs of a program that sweeps. `block2_engine.py` and `gpu/` are two."""

from typing import NamedTuple, Protocol

import numpy as np

from ..hamiltonian.hamiltonian import Hamiltonian
from ..mps.schmidt import SchmidtForm
from ..mps.state import MPS, Sector
from .messages import Measurement, Residual, Sweep, Swept


class SweepPlan(NamedTuple):
    """All that an engine is told about one DMRG run.

    Attributes:
        hamiltonian: In the state's orbitals. It may be screened, and its point group is to be used.
        sweeps: With their D and thresholds. Two-site ones come first.
        template: Whether many more Hamiltonians of this shape will follow.
        single: Whether to sweep in single precision.
        free_step: Whether Davidson's method may take its last correction on trust.
    """

    hamiltonian: Hamiltonian
    sweeps: list[Sweep]
    template: bool = False
    single: bool = False
    free_step: bool = False

    def sweeps_for(self, state: MPS) -> list[Sweep]:
        """Return the sweeps, with one more if several roots would not end on the first site."""
        return self.sweeps + self.sweeps[-1:] * (state.nroots > 1 and len(self.sweeps) % 2)


class Engine(Protocol):
    """DMRG and TDVP in one `sector`. States come and go as arrays, and are never changed.

    Thresholds are in the energy `unit`. Past `deadline`, a value of `time.monotonic()`, every call
    raises OutOfTime. `prepare_sweep`, `prepare_residual` and `unload` are hints, which change no
    result. With a `slow_mpo`, it pays to screen the integrals, and to take energies from densities.
    """

    sector: Sector
    slow_mpo: bool
    unit: float
    deadline: float | None

    @property
    def threads(self) -> int:
        """The number of threads that the caller may use too, between calls."""

    @property
    def uses_products(self) -> bool:
        """Whether a lattice's interaction is kept as products of densities."""

    def has_single_precision(self) -> bool:
        """Return whether a plan may ask for it."""

    def reserve(self, state: MPS, plan: SweepPlan) -> list[str]:
        """Get the memory for a plan, or raise OutOfMemory. Return what that costs, for the log."""

    def check_deadline(self) -> None:
        """Raise OutOfTime past the deadline, for long work outside the engine."""

    def prepare_sweep(self, plan: SweepPlan) -> None:
        """Begin to build a plan's MPO, while the caller goes on."""

    def prepare_residual(self, hamiltonian: Hamiltonian, single: bool) -> None:
        """Begin to build the MPO for `residual`, while the caller goes on."""

    def unload(self) -> None:
        """Free the MPO, which no later call needs."""

    def sweep(self, state: MPS, plan: SweepPlan) -> Swept:
        """Run DMRG from a state."""

    def measure(self, state: MPS, plan: SweepPlan) -> Measurement:
        """Return one state's energy and two-site variance, under the plan's Hamiltonian."""

    def expectation(self, hamiltonian: Hamiltonian, state: MPS) -> float:
        """Return one state's energy, in double precision."""

    def residual(
        self,
        hamiltonian: Hamiltonian,
        state: MPS,
        energy: float,
        guess: MPS,
        bond_dim: int,
        single: bool = False,
    ) -> Residual:
        """Return the part of (H − energy)|state> that `bond_dim` holds, fitted from `guess`."""

    def evolve(
        self,
        state: MPS,
        generator: np.ndarray,
        bond_dim: int,
        sites: int = 1,
        meanwhile: Hamiltonian | None = None,
    ) -> MPS:
        """Return exp(Σ K_kl E_kl)|state> of one root by TDVP, for the orbitals u @ expm(−K).

        `meanwhile` is the Hamiltonian of the next sweep, if that is known.
        """

    def pair_density(self, form: SchmidtForm) -> np.ndarray:
        """Return <c†_i c†_k c_l c_j> at [block, i, j, k, l], with three blocks in `sz`."""

    def mutual_information(self, state: MPS) -> np.ndarray:
        """Return S_k + S_l − S_kl between the orbitals, shape (n, n)."""
