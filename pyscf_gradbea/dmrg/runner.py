"""Turns orbitals, a state and a schedule of sweeps into a DMRG result."""

from dataclasses import dataclass, field

import numpy as np
from pyscf.lib.logger import Logger

from ..backend.engine import Engine, SweepPlan
from ..backend.messages import Sweep, Swept
from ..backend.resources import Demand
from ..hamiltonian.hamiltonian import Hamiltonian, adapted, energy_unit, group_of, sparsity_of
from ..mps.entropy import significant_form
from ..mps.observables.pair_density import pair_density
from ..mps.roots import basis_weights, reweighted, split_roots
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from . import screening
from .densities import WrongEnergy, check_energy, compare, energy_and_gradient, with_exact_energies
from .ensemble import Ensemble, Root
from .random_states import most_roots, seeded, with_further_roots
from .schedules import Rounds, trial_sweeps
from .selection import too_few_states, wanted_roots, with_roots
from .shortcuts import ANY_NORB, USUAL, Shortcuts, free_step_pays, single_pays

CHECKED_BOND_DIM = 256


@dataclass(eq=False)
class Runner:
    """DMRG for one Hamiltonian, in any orbitals u of shape (1, n, n) or (2, n, n).

    A `smooth` one follows integrals that keep changing, as in CASSCF. It takes no shortcut that
    would make the energy rough, and every MPO from the template.
    """

    hamiltonian: Hamiltonian
    engine: Engine
    demand: Demand
    weights: tuple[float, ...]
    seed: int
    log: Logger
    smooth: bool = False
    _last_rotation: tuple[np.ndarray, Hamiltonian] | None = field(default=None, init=False)
    _screener: screening.Screener | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.engine.unit = energy_unit(self.hamiltonian)

    def reserve_memory(self, bond_dim: int, shortcuts: Shortcuts = USUAL) -> None:
        """Get the memory for sweeps at this D with these shortcuts, or raise OutOfReach."""
        sparsity = 1.0 if self.smooth else shortcuts.sparsity
        if sparsity > 1 and not (shortcuts.group or self.engine.has_single_precision()):
            sparsity = 1.0
        demand = self.demand._replace(
            bond_dim=bond_dim, sparsity=max(self.demand.sparsity, sparsity)
        )
        for line in self.engine.reserve(self.hamiltonian, demand):
            self.log.note("%s", line)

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
        if full.norb <= shortcuts.screen_above or several or sparse:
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
            single_pays(mps, sweeps, is_screened, sparsity) and self.engine.has_single_precision()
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
        return self.engine.expectation(self.rotated(u), mps)

    def sweep(
        self, u: np.ndarray, mps: MPS, sweeps: list[Sweep], shortcuts: Shortcuts = USUAL
    ) -> Swept:
        """Return the lowest states that are wanted, one for each weight.

        Spare roots take part evenly, and are then dropped. Lower states of another angular
        momentum stay on, as the last roots.
        """
        group, sector, bond_dim = group_of(self.rotated(u)), self.engine.sector, sweeps[-1].bond_dim
        while True:
            swept, wanted = self.sweep_all(u, mps, sweeps, shortcuts)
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
        measure: bool = False,
    ) -> tuple[Swept, list[int]]:
        """Return every root, and the numbers of those that have the wanted angular momentum.

        Energies are those of the whole Hamiltonian in double precision, whatever block2 was given.
        With `measure`, the result has each root's variance too.
        """
        full, (plan, is_screened) = self.rotated(u), self.plan(u, mps, sweeps, shortcuts)
        screened, single = plan.hamiltonian, plan.single
        if mps.nroots > 1:
            weights = self.weights if mps.nroots == len(self.weights) else np.ones(mps.nroots)
            mps = reweighted(schmidt_form(mps).state, basis_weights(weights))
        swept = self.engine.sweep(mps, plan)
        self._screener = None
        if single and not group_of(screened):  # orthogonal to double precision
            swept = swept._replace(state=schmidt_form(swept.state).state)
        if is_screened and not group_of(screened) and shortcuts.next_bond_dim:
            self._prepare_next(u, swept.state, sweeps[-1], shortcuts)
        elif is_screened and not measure:
            self.engine.unload()
        try:
            if is_screened or single:
                reported = full if is_screened else screened
                swept = with_exact_energies(self.engine, reported, screened, swept, single)
        except WrongEnergy:
            if not single:
                raise
            # Near its rounding, block2's Davidson method can find a root that does not exist.
            self.log.info("single precision has failed, so the sweeps are repeated in double")
            return self.sweep_all(u, mps, sweeps, shortcuts._replace(single=False), measure)
        swept, wanted = wanted_roots(swept, group_of(full))
        if measure:
            roots = (self.engine.measure(x, plan) for x in split_roots(swept.state))
            swept = swept._replace(variances=tuple(x.variance for x in roots))
        return swept, wanted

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
        energy, gradient = energy_and_gradient(self.engine, self.rotated(u), form)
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
