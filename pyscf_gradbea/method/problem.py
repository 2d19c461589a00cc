"""What every stage is given beside the run's state: the Hamiltonian, its engine and the clock."""

import copy
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from pyscf.lib.logger import Logger
from threadpoolctl import threadpool_limits

from ..backend.engine import Engine
from ..backend.messages import Sweep, Swept
from ..backend.resources import Resources, plan_resources, with_headroom
from ..dmrg import screening
from ..dmrg.schedules import Rounds, trial_sweeps
from ..errors import InputError, OutOfRoom
from ..hamiltonian.hamiltonian import Hamiltonian, energy_unit, group_of
from ..hamiltonian.point_group import PointGroup
from ..mps.entropy import Renyi, significant_form
from ..mps.pair_density import THREADED_BLAS_BOND_DIM
from ..mps.roots import RootForms, basis_weights, reweighted
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS, truncates
from ..settings import Settings
from .densities import compare, energy_and_gradient
from .random_states import most_roots, with_further_roots
from .records import Cycle, Ensemble, Progress, RunState, lowest
from .selection import too_few_states, wanted_roots, with_roots


def plan(hamiltonian: Hamiltonian, settings: Settings) -> Resources:
    """Raises InputError for settings that do not fit the Hamiltonian or the machine."""
    sector, bond_dim = settings.sector(hamiltonian), settings.first_bond_dim
    limits = settings.threads, settings.ranks, settings.max_memory
    resources = plan_resources(hamiltonian, sector, bond_dim, *limits)
    if settings.accuracy is None:
        return resources
    return with_headroom(hamiltonian, sector, resources, settings.bond_dim, settings.max_memory)


def caller_threads(settings: Settings) -> threadpool_limits:
    """For a `with` block. A BLAS that shares out small blocks crawls once a core is busy."""
    blas = settings.threads if settings.first_bond_dim >= THREADED_BLAS_BOND_DIM else 1
    return threadpool_limits({"blas": blas, "openmp": settings.threads})


def start_engine(hamiltonian: Hamiltonian, settings: Settings) -> Engine:
    engine = Engine(settings.sector(hamiltonian), plan(hamiltonian, settings))
    if settings.ranks > 1:  # a launcher that does not work must show before any other work
        engine.wait_until_idle()
    return engine


class Problem:
    """Nothing in it that changes during a run has a bearing on the path that the run takes.

    The MPO for the orbitals `home` is built directly, since there may be no other. The rest come
    from the template, and so do all where the Hamiltonian is `drifting`.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, settings: Settings, engine: Engine, log: Logger
    ) -> None:
        self.hamiltonian, self.settings, self.engine, self.log = hamiltonian, settings, engine, log
        self.sector, self.bond_dim = engine.sector, settings.bond_dim
        self.unit = engine.unit = energy_unit(hamiltonian)
        self.home, self.drifting = settings.given_rotation(hamiltonian.norb), False
        self.measured: dict[float, np.ndarray] = {}  # gradients, by energies that were checked
        self.stopgap: RunState | None = None  # the result if time ends before there is another
        self.began, self.earlier_seconds = time.monotonic(), 0.0
        self._rotated: dict[bytes, Hamiltonian] = {}  # the last, shared with the copies

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + time.monotonic() - self.began

    @property
    def objective(self) -> Renyi:
        """The entropy to minimize. D counts multiplets, so a high spin at a bond costs nothing."""
        return Renyi(self.settings.renyi, whole_multiplets=self.settings.method == "gradbea")

    @property
    def truncates(self) -> bool:
        return truncates(self.sector, self.bond_dim, self.settings.nroots)

    @property
    def keeps_order(self) -> bool:
        """With nothing to truncate no order is better, and PySCF knows the irreps in their own."""
        settings = self.settings
        exact = not truncates(self.sector, settings.first_bond_dim, settings.nroots)
        return settings.point_group and exact

    def group(self, u: np.ndarray) -> PointGroup | None:
        """In the orbitals u."""
        group = group_of(self.hamiltonian)
        return group and group.rotated(u)

    def at(self, bond_dim: int) -> "Problem":
        """The same at another D, which the engine must have room for."""
        other = copy.copy(self)
        other.bond_dim, other.settings = bond_dim, replace(self.settings, bond_dim=bond_dim)
        return other

    def with_room_for(self, bond_dim: int) -> "Problem":
        """The same at a fixed, larger D, with a new worker if the last was planned for less."""
        other, engine, most = self.at(bond_dim), self.engine, self.bond_dim
        other.settings = replace(other.settings, accuracy=None)
        if bond_dim > engine.resources.bond_dim:
            engine.close()  # first, so that its memory counts as free
            try:
                resources = plan(self.hamiltonian, other.settings)
            except InputError as error:
                raise OutOfRoom(str(error).partition(". ")[0]) from None
            memory = self.settings.max_memory
            engine.restart(with_headroom(self.hamiltonian, self.sector, resources, most, memory))
            for line in engine.resources.skipped:
                self.log.note("%s", line)
        return other

    def rng(self, stage: str, step: int = 0) -> np.random.Generator:
        """One for each step, so that no step depends on what those before it have drawn."""
        return np.random.default_rng([self.settings.seed, zlib.crc32(stage.encode()), step])

    def enforce_deadline(self) -> None:
        """Call this once there is a result to fall back on."""
        if self.settings.max_time is not None:
            self.engine.deadline = self.began + self.settings.max_time

    def rotated(self, u: np.ndarray) -> Hamiltonian:
        """The same object for the same orbitals, so that the engine keeps its MPO."""
        if (key := u.tobytes()) not in self._rotated:
            self._rotated.clear()
            self._rotated[key] = self.hamiltonian.rotated(np.ascontiguousarray(u))
        return self._rotated[key]

    def screened(
        self, u: np.ndarray, mps: MPS, sweeps: list[Sweep], rough: bool = False
    ) -> Hamiltonian:
        """What these sweeps need of the Hamiltonian. Several roots need all of it, or they would
        interact through what is dropped."""
        whole = self.rotated(u)
        many = whole.norb > (screening.TRIAL_NORB if rough else screening.ANY_NORB)
        if not many or mps.nroots > 1 or self.engine.resources.product_mpo:
            return whole
        form = schmidt_form(mps)
        squares = np.inf if rough else screening.harmless_squares(form, sweeps)
        return screening.screened(whole, form, squares, self.unit)

    def sweep(self, u: np.ndarray, mps: MPS, sweeps: list[Sweep], rough: bool = False) -> Swept:
        """Gives the `nroots` lowest states that are wanted. Spare roots take part evenly, and are
        then dropped. Lower states of another angular momentum stay on, as the last roots."""
        weights, group = self.settings.weights, self.group(u)
        while True:
            found, wanted = self.sweep_all(u, mps, sweeps, rough)
            if len(wanted) >= len(weights):
                return with_roots(found, wanted[: len(weights)], wanted, weights)
            assert group
            count = found.state.nroots
            more = min(2 * count + 1, most_roots(self.sector, group, self.bond_dim))
            if more <= count:
                raise too_few_states(self.sector, group, self.bond_dim, len(wanted), count)
            mps = with_further_roots(found.state, group, more, self.rng("further roots", count))
            sweeps = [*trial_sweeps(self.bond_dim, thorough=True)[:-1], *sweeps[-2:]]

    def sweep_all(
        self, u: np.ndarray, mps: MPS, sweeps: list[Sweep], rough: bool = False
    ) -> tuple[Swept, list[int]]:
        """Every root, and the numbers of those that have the wanted angular momentum.

        Energies are those of the whole Hamiltonian, even if block2 was given a screened one.
        """
        whole, seen = self.rotated(u), self.screened(u, mps, sweeps, rough)
        template, weights = self.drifting or not np.array_equal(u, self.home), self.settings.weights
        if mps.nroots > 1:
            shares = basis_weights(weights if mps.nroots == len(weights) else np.ones(mps.nroots))
            mps = reweighted(schmidt_form(mps).state, shares)
        found = self.engine.sweep(seen, mps, sweeps, template and seen is whole)
        found = found if seen is whole else self._under(whole, seen, found)
        return wanted_roots(found, group_of(whole))

    def held(self, u: np.ndarray, swept: Swept) -> Ensemble:
        return Ensemble.found(u, swept, self.settings.weights)

    def _under(self, whole: Hamiltonian, seen: Hamiltonian, found: Swept) -> Swept:
        self.engine.unload()
        with self.engine.timed("density"):
            pairs = self.engine.pair_density(form := significant_form(found.state))
            own = energy_and_gradient(self.engine, seen, form, pairs)[0]
            energy, gradient = energy_and_gradient(self.engine, whole, form, pairs)
        compare(found.energy, own, self.unit)
        self.measured[energy] = gradient
        two_site = found.sweep_energy and found.sweep_energy + energy - own
        return found._replace(energy=energy, sweep_energy=two_site)

    def converge(
        self, u: np.ndarray, mps: MPS, precision: float, negligible: float, widen: bool = False
    ) -> Swept:
        """A whole DMRG run; `Rounds.after` says when it ends."""
        rounds = Rounds(mps)
        while not rounds.finished:
            found = self.sweep(u, rounds.latest, rounds.sweeps(self.bond_dim, widen))
            rounds = rounds.after(found, self.unit, precision, negligible)
        assert rounds.lowest
        return rounds.lowest

    def by_rotation(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Within the point group, and summed over the spins where both share one rotation."""
        summed = gradient if self.settings.unrestricted else gradient.sum(0, keepdims=True)
        group = group_of(self.hamiltonian)
        return group.symmetric_part(u, summed) if group else summed

    def record(
        self,
        state: RunState,
        stage: str,
        u: np.ndarray,
        swept: Swept,
        gradient: np.ndarray | None = None,
    ) -> RunState:
        """Ends a cycle. The gradient is the BEA's unless the stage gives its own."""
        forms, renyi = RootForms.of(swept.state, self.settings.weights), Renyi(self.settings.renyi)
        first = best = current = self.held(u, swept)
        if gradient is None:
            gradient = self.by_rotation(u, forms.gradient(renyi))
        earlier = state.history if state.started else state.history[:-1]
        discarded = state.history[-1].discarded_weight if state.history else 0.0
        entropies = forms.entropies(renyi)
        cycle = Cycle(
            cycle=len(earlier),
            stage=stage,
            energy=swept.energy,
            sweep_energy=swept.energy if swept.sweep_energy is None else swept.sweep_energy,
            bea=float(entropies.sum()),
            entropies=entropies,
            von_neumann=forms.entropies(Renyi(1)),
            gradient_norm=float(np.linalg.norm(gradient) / np.sqrt(2)),
            discarded_weight=discarded
            if swept.discarded_weight is None
            else swept.discarded_weight,
            seconds=self.seconds,
            bond_dim=self.bond_dim,
            e_states=np.array(current.energies),
            two_site=swept.sweep_energy is not None,
        )
        given = state.progress.given if state.progress else None
        if stage == "trial" and (u == np.eye(self.sector.norb)).all():
            given = current
        if state.progress and stage != "trial":
            first, best = state.progress.first, lowest(state.best, current)
        return state._replace(progress=Progress(first, best, current, (*earlier, cycle), given))


@contextmanager
def open_problem(hamiltonian: Hamiltonian, settings: Settings, log: Logger) -> Iterator[Problem]:
    """With a worker of its own, which ends with the block."""
    with start_engine(hamiltonian, settings) as engine, caller_threads(settings):
        yield Problem(hamiltonian, settings, engine, log)
