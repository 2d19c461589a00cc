"""What the stages of one run share: the problem, the engine, the clock and the history."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..backend.engine import Engine
from ..backend.messages import Sweep, Swept
from ..backend.resources import Resources, plan_resources
from ..hamiltonian.hamiltonian import Hamiltonian
from ..mps.entropy import Renyi, bond_entropies, significant_form
from ..mps.gradient import bea_gradient
from ..mps.pair_density import THREADED_BLAS_BOND_DIM
from ..mps.schmidt import SchmidtForm
from ..mps.state import MPS
from ..settings import Settings
from .records import Cycle, Point, Progress
from .schedules import truncation_cost

# With conv_tol=None, a cycle must gain this share of what the truncation costs.
RELATIVE_TOLERANCE = 0.005
SMALLEST_TOLERANCE = 1e-7
RECENT_CYCLES = 4


def plan(hamiltonian: Hamiltonian, settings: Settings) -> Resources:
    """Raises InputError for settings that do not fit the Hamiltonian or the machine."""
    limits = settings.bond_dim, settings.threads, settings.ranks, settings.max_memory
    return plan_resources(hamiltonian, settings.sector(hamiltonian), *limits)


def caller_threads(settings: Settings) -> threadpool_limits:
    """For a `with` block. A BLAS that shares out small blocks crawls once a core is busy."""
    blas = settings.threads if settings.bond_dim >= THREADED_BLAS_BOND_DIM else 1
    return threadpool_limits({"blas": blas, "openmp": settings.threads})


def start_engine(hamiltonian: Hamiltonian, settings: Settings) -> Engine:
    engine = Engine(settings.sector(hamiltonian), plan(hamiltonian, settings), settings.seed)
    if settings.ranks > 1:  # a launcher that does not work must show before any other work
        engine.wait_until_idle()
    return engine


def _cost_of_first(cycles: Iterable[Cycle]) -> float:
    """The larger of the first two estimates of the truncation's cost, since one alone is noisy."""
    two_site = [cycle for cycle in cycles if cycle.sweep_energy != cycle.energy]
    return max((truncation_cost(cycle) for cycle in two_site[:2]), default=0.0)


@dataclass
class Run:
    """`report` receives the progress after each cycle, and `note` a line for the log."""

    hamiltonian: Hamiltonian
    settings: Settings
    engine: Engine
    report: Callable[[Progress], None] = lambda _: None
    note: Callable[[str], None] = lambda _: None
    progress: Progress | None = None
    began: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng([self.settings.seed, len(self.history)])
        self._earlier_seconds = self.history[-1].seconds if self.history else 0.0
        self._rotated: tuple[np.ndarray, Hamiltonian] | None = None

    @property
    def history(self) -> tuple[Cycle, ...]:
        return self.progress.history if self.progress else ()

    @property
    def best(self) -> Point:
        assert self.progress
        return self.progress.best

    @property
    def current(self) -> Point:
        assert self.progress
        return self.progress.current

    @property
    def cycles(self) -> tuple[Cycle, ...]:
        """The history from its latest first DMRG on; a new D or Hamiltonian brings a new one."""
        starts = [i for i, cycle in enumerate(self.history) if cycle.stage == "start"]
        return self.history[starts[-1] :] if starts else ()

    @property
    def attempt(self) -> tuple[Cycle, ...]:
        """The cycles that descend from one start. A descent after the energy stage is a new one."""
        stages = [cycle.stage for cycle in self.cycles]
        turns = [i for i in range(1, len(stages)) if stages[i - 1 : i + 1] == ["refine", "descent"]]
        return self.cycles[max(turns, default=0) :]

    @property
    def leading(self) -> bool:
        """Whether the best state is from this attempt."""
        earlier = self.cycles[: len(self.cycles) - len(self.attempt)]
        return all(self.best.energy < cycle.energy for cycle in earlier)

    @property
    def objective(self) -> Renyi:
        """The entropy to minimize. D counts multiplets, so a high spin at a bond costs nothing."""
        return Renyi(self.settings.renyi, whole_multiplets=self.settings.method == "gradbea")

    def return_to_best(self) -> None:
        assert self.progress
        self.progress = replace(self.progress, current=self.best)

    def time_used(self) -> float:
        """The share of `max_time` that has passed."""
        return (time.monotonic() - self.began) / (self.settings.max_time or np.inf)

    def enforce_deadline(self) -> None:
        """Call this once there is a result to fall back on."""
        if self.settings.max_time is not None:
            self.engine.deadline = self.began + self.settings.max_time

    def truncation_cost(self) -> float:
        """Of the latest states, for the sweeps that go on from them."""
        return _cost_of_first(reversed(self.history))

    def settled_cost(self) -> float:
        """Of the attempt's lowest states, since a poor order on probation costs many times more."""
        return _cost_of_first(sorted(self.attempt, key=lambda cycle: cycle.energy))

    def energy_scale(self) -> float:
        """What DMRG must resolve: the truncation's cost, or the gain of a cycle if that is more."""
        energies = [cycle.energy for cycle in self.cycles[-RECENT_CYCLES - 1 :]]
        gain = (energies[0] - energies[-1]) / RECENT_CYCLES if energies else 0.0
        return max(self.truncation_cost(), gain)

    def tolerance(self) -> float:
        if self.settings.conv_tol is not None:
            return self.settings.conv_tol
        return max(RELATIVE_TOLERANCE * self.settled_cost(), SMALLEST_TOLERANCE)

    def rotated(self, u: np.ndarray) -> Hamiltonian:
        """The same object for the same orbitals, so that the engine keeps its MPO."""
        if self._rotated is None or not np.array_equal(self._rotated[0], u):
            self._rotated = u, self.hamiltonian.rotated(u)
        return self._rotated[1]

    def sweep(self, u: np.ndarray, state: MPS, sweeps: list[Sweep]) -> Swept:
        return self.engine.sweep(self.rotated(u), state, sweeps)

    def by_rotation(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient for each spin, summed where both spins share one rotation."""
        return gradient if self.settings.unrestricted else gradient.sum(0, keepdims=True)

    def record(
        self,
        stage: str,
        u: np.ndarray,
        swept: Swept,
        gradient: np.ndarray | None = None,
        form: SchmidtForm | None = None,
    ) -> None:
        """Ends a cycle. The gradient is the BEA's unless the stage gives its own."""
        form = form or significant_form(swept.state)
        if gradient is None:
            gradient = self.by_rotation(bea_gradient(form, Renyi(self.settings.renyi)))
        entropies = bond_entropies(form, Renyi(self.settings.renyi))
        discarded = self.history[-1].discarded_weight if self.history else 0.0
        cycle = Cycle(
            cycle=len(self.history),
            stage=stage,
            energy=swept.energy,
            sweep_energy=swept.energy if swept.sweep_energy is None else swept.sweep_energy,
            bea=float(entropies.sum()),
            entropies=entropies,
            von_neumann=bond_entropies(form, Renyi(1)),
            gradient_norm=float(np.linalg.norm(gradient) / np.sqrt(2)),
            discarded_weight=discarded
            if swept.discarded_weight is None
            else swept.discarded_weight,
            seconds=self._earlier_seconds + time.monotonic() - self.began,
        )
        point = Point(u, swept.state, swept.energy)
        best = point
        if self.progress and self.best.state.bond_dim <= self.settings.bond_dim:
            best = min(self.best, point, key=lambda candidate: candidate.energy)
        first = self.progress.first if self.progress and stage != "start" else point
        self.progress = Progress(first, best, point, (*self.history, cycle))
        self.report(self.progress)
