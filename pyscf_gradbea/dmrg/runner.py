"""Turns orbitals, a state and a schedule of sweeps into a DMRG result."""

from dataclasses import dataclass, field

import numpy as np
from pyscf.lib.logger import Logger

from ..backend.engine import Engine, SweepPlan
from ..backend.gpu import takes_over
from ..backend.messages import Measurement, Sweep, Swept
from ..backend.resources import Demand
from ..hamiltonian.hamiltonian import Hamiltonian, adapted, energy_unit, group_of, sparsity_of
from ..mps.entropy import significant_form
from ..mps.observables.pair_density import pair_density
from ..mps.roots import basis_weights, join_roots, reweighted, root_weights, split_roots
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from . import screening
from .densities import WrongEnergy, check_energy, compare, energy_and_gradient, with_exact_energies
from .ensemble import Ensemble, Root
from .error import spans_a_line
from .random_states import most_roots, seeded, with_further_roots
from .schedules import Rounds, trial_sweeps
from .selection import too_few_states, wanted_roots, with_roots
from .shortcuts import ANY_NORB, USUAL, Shortcuts, free_step_pays, single_pays

CHECKED_BOND_DIM = 256


def _measured(
    engine: Engine, swept: Swept, plan: SweepPlan, bond_dim: int
) -> tuple[Measurement, ...]:
    """Measure the wanted roots of a result. For a smaller D they are cut, and settled."""
    if bond_dim < (last := plan.sweeps[-1]).bond_dim:
        weights = root_weights(swept.state)
        cut = reweighted(schmidt_form(swept.state, bond_dim).state, weights)
        swept = engine.sweep(cut, plan._replace(sweeps=[last._replace(bond_dim=bond_dim)] * 2))
    swept, wanted = wanted_roots(swept, group_of(plan.hamiltonian))
    roots = split_roots(swept.state)
    return tuple(engine.measure(roots[k], plan) for k in wanted)


@dataclass(eq=False)
class Runner:
    """DMRG for one Hamiltonian, in any orbitals u of shape (1, n, n) or (2, n, n).

    The `gpu` takes the work at a large D, under the deadline of the `engine`. A `smooth` runner
    follows integrals that keep changing, as in CASSCF. It takes no shortcut that would make the
    energy rough, and every MPO from the template.
    """

    hamiltonian: Hamiltonian
    engine: Engine
    demand: Demand
    weights: tuple[float, ...]
    seed: int
    log: Logger
    gpu: Engine | None = None
    smooth: bool = False
    # Orbitals and results of trials that ran side by side, until their rows ask for them.
    ahead: dict[str, tuple[np.ndarray, Swept]] = field(default_factory=dict, init=False)
    _last_rotation: tuple[np.ndarray, Hamiltonian] | None = field(default=None, init=False)
    _screener: screening.Screener | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.engine.unit = energy_unit(self.hamiltonian)

    def engine_at(self, mps: MPS | None, bond_dim: int = 0) -> Engine:
        """Return the engine for work on a state, which may grow to `bond_dim`."""
        bond_dim = max(mps.bond_dim if mps and self.gpu else 0, bond_dim)
        if self.gpu is None or not takes_over(self.demand.device, self.gpu.sector, bond_dim):
            return self.engine
        self.gpu.unit, self.gpu.deadline = self.engine.unit, self.engine.deadline
        return self.gpu

    def engine_for(self, mps: MPS, sweeps: list[Sweep]) -> Engine:
        return self.engine_at(mps, max(sweep.bond_dim for sweep in sweeps))

    def reserve(
        self, u: np.ndarray, mps: MPS, sweeps: list[Sweep], shortcuts: Shortcuts
    ) -> tuple[SweepPlan, bool]:
        """Do as `plan`, and get the memory for it, or raise OutOfMemory."""
        plan, is_screened = self.plan(u, mps, sweeps, shortcuts)
        for line in self.engine_for(mps, sweeps).reserve(mps, plan):
            self.log.note("%s", line)
        return plan, is_screened

    def rotated(self, u: np.ndarray) -> Hamiltonian:
        """Return the Hamiltonian in u: the same object again, so that the engine keeps its MPO."""
        if self._last_rotation is None or not np.array_equal(u, self._last_rotation[0]):
            self._last_rotation = None  # frees the old integrals first
            self._last_rotation = u.copy(), self.hamiltonian.rotated(np.ascontiguousarray(u))
        return self._last_rotation[1]

    def screened_hamiltonian(
        self, u: np.ndarray, mps: MPS, sweeps: list[Sweep], shortcuts: Shortcuts
    ) -> tuple[Hamiltonian, bool]:
        """Return what these sweeps need of the Hamiltonian, and whether that is screened.

        Several roots need all of it, or they would interact through what is dropped. Spare ones
        may.
        """
        full = self.rotated(u)
        if shortcuts.group:
            return adapted(full, shortcuts.group), False
        several = len(self.weights) > 1 or mps.nroots > 1 and group_of(full)
        sparse = self.engine.uses_products or group_of(full) and full.norb <= ANY_NORB
        pays = full.norb > shortcuts.screen_above and self.engine_for(mps, sweeps).slow_mpo
        if not pays or several or sparse:
            return full, False
        if not (last := self._screener) or last.full is not full or last.mps is not mps:
            last = self._screener = screening.Screener(full, mps, self.engine.unit)
        harmless = np.inf if shortcuts.rough else screening.harmless_budget(last.form, sweeps)
        screened = last.without(harmless and max(harmless, shortcuts.budget))
        return screened, screened is not full

    def in_single_precision(
        self, mps: MPS, sweeps: list[Sweep], is_screened: bool, sparsity: float = 1.0
    ) -> bool:
        """Return whether single precision pays for these sweeps, and block2 has it."""
        return (
            single_pays(mps, sweeps, is_screened, sparsity)
            and self.engine_for(mps, sweeps).has_single_precision()
        )

    def plan(
        self, u: np.ndarray, mps: MPS, sweeps: list[Sweep], shortcuts: Shortcuts
    ) -> tuple[SweepPlan, bool]:
        """Return the plan for sweeps from a state, and whether its Hamiltonian is screened."""
        screened, is_screened = self.screened_hamiltonian(u, mps, sweeps, shortcuts)
        template = (self.smooth or shortcuts.template) and screened is self.rotated(u)
        if self.smooth:
            return SweepPlan(screened, sweeps, template), is_screened
        pays = self.in_single_precision(mps, sweeps, is_screened, sparsity_of(screened))
        single = pays and shortcuts.single
        return SweepPlan(
            screened, sweeps, template, single, free_step_pays(mps, sweeps)
        ), is_screened

    def expectation(self, u: np.ndarray, mps: MPS) -> float:
        return self.engine_at(mps).expectation(self.rotated(u), mps)

    def evolve(
        self,
        mps: MPS,
        generator: np.ndarray,
        bond_dim: int,
        sites: int = 1,
        meanwhile: Hamiltonian | None = None,
    ) -> MPS:
        """Do `Engine.evolve` for each root."""
        engine, rest = self.engine_at(mps, bond_dim), (generator, bond_dim, sites, meanwhile)
        if mps.nroots == 1:
            return engine.evolve(mps, *rest)
        roots = [engine.evolve(schmidt_form(root).state, *rest) for root in split_roots(mps)]
        return join_roots([schmidt_form(x).state for x in roots], root_weights(mps), bond_dim)

    def sweep(
        self,
        u: np.ndarray,
        mps: MPS,
        sweeps: list[Sweep],
        shortcuts: Shortcuts = USUAL,
        measure_at: tuple[int, ...] = (),
    ) -> Swept:
        """Return the lowest states that are wanted, one for each weight.

        Spare roots take part evenly, and are then dropped. Lower states of another angular
        momentum stay on, as the last roots.
        """
        group, sector, bond_dim = group_of(self.rotated(u)), self.engine.sector, sweeps[-1].bond_dim
        while True:
            swept, wanted = self.sweep_all(u, mps, sweeps, shortcuts, measure_at)
            if len(wanted) >= len(self.weights):
                return with_roots(swept, wanted[: len(self.weights)], wanted, self.weights)
            assert group
            count = swept.state.nroots
            more = min(2 * count + 1, most_roots(sector, group, bond_dim))
            if more <= count:
                raise too_few_states(sector, group, bond_dim, len(wanted), count)
            rng = seeded(self.seed, "further roots", count)
            mps = with_further_roots(swept.state, group, more, rng)
            sweeps = [*trial_sweeps(bond_dim, thorough=True)[:-1], *sweeps[-2:]]

    def sweep_all(
        self,
        u: np.ndarray,
        mps: MPS,
        sweeps: list[Sweep],
        shortcuts: Shortcuts = USUAL,
        measure_at: tuple[int, ...] = (),
    ) -> tuple[Swept, list[int]]:
        """Return every root, and the numbers of those that have the wanted angular momentum.

        Energies are those of the whole Hamiltonian in double precision, whatever block2 was given.
        The wanted roots are also measured at the D of `measure_at`, which begins with their own,
        as far as a line needs them.
        """
        full, (plan, is_screened) = self.rotated(u), self.reserve(u, mps, sweeps, shortcuts)
        screened, single, engine = plan.hamiltonian, plan.single, self.engine_for(mps, sweeps)
        if mps.nroots > 1:
            weights = self.weights if mps.nroots == len(self.weights) else np.ones(mps.nroots)
            mps = reweighted(schmidt_form(mps).state, basis_weights(weights))
        swept = engine.sweep(mps, plan)
        self._screener = None
        if single and not group_of(screened):  # orthogonal to double precision
            swept = swept._replace(state=schmidt_form(swept.state).state)
        points: tuple[tuple[Measurement, ...], ...] = ()
        for size in measure_at:
            if not (points and spans_a_line(points)):
                points += (_measured(engine, swept, plan, size),)
        if is_screened and not group_of(screened) and shortcuts.next_bond_dim:
            self._prepare_next(u, swept.state, sweeps[-1], shortcuts)
        elif is_screened:
            self.engine.unload()
        try:
            if is_screened or single:
                reported = full if is_screened else screened
                swept = with_exact_energies(engine, reported, screened, swept, single)
        except WrongEnergy:
            if not single:
                raise
            # Near its rounding, block2's Davidson method can find a root that does not exist.
            self.log.info("single precision has failed, so the sweeps are repeated in double")
            return self.sweep_all(u, mps, sweeps, shortcuts._replace(single=False), measure_at)
        return wanted_roots(swept._replace(points=points), group_of(full))

    def _prepare_next(self, u: np.ndarray, mps: MPS, last: Sweep, shortcuts: Shortcuts) -> None:
        """Have the next sweep's MPO built while the density matrices give this one's energy."""
        if self.engine.threads > 1:
            sweeps = [last._replace(bond_dim=shortcuts.next_bond_dim)]
            plan, is_screened = self.plan(u, mps, sweeps, shortcuts)
            if is_screened:
                self.engine.prepare_sweep(plan)

    def converge(
        self, u: np.ndarray, mps: MPS, bond_dim: int, precision: float, negligible: float
    ) -> Swept:
        """Run rounds of sweeps until `Rounds.after` says that they have converged."""
        rounds = Rounds(mps)
        while not rounds.finished:
            swept = self.sweep(u, rounds.latest, rounds.sweeps(bond_dim, widen=True))
            rounds = rounds.after(swept, self.engine.unit, precision, negligible)
        assert rounds.lowest
        return rounds.lowest

    def with_gradient(self, u: np.ndarray, swept: Swept) -> Swept:
        """Add the energy's gradient. Raises WorkerError unless the state has that energy."""
        self.engine.unload()  # the orbitals move next
        if swept.gradient is not None:
            return swept
        form = significant_form(reweighted(swept.state, self.weights))
        energy, gradient = energy_and_gradient(self.engine_at(form.state), self.rotated(u), form)
        compare(swept.energy, energy, self.engine.unit)
        return swept._replace(gradient=gradient)

    def check(self, ensemble: Ensemble) -> None:
        """Raise WorkerError unless the states have the energy that block2 has reported.

        Density matrices gain nothing from a point group, so a large state is cut to size first.
        """
        if ensemble.checked:
            return
        self.engine.check_deadline()
        if ensemble.mps.bond_dim > CHECKED_BOND_DIM:
            small = schmidt_form(ensemble.roots[0].mps, CHECKED_BOND_DIM // 4).state
            ensemble = Ensemble(ensemble.u, (Root(small, self.expectation(ensemble.u, small)),))
        limits = self.demand.threads, self.engine.check_deadline
        check_energy(self.rotated(ensemble.u), ensemble, lambda x: pair_density(x, *limits))
