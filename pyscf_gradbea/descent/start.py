"""Cycle 0: the starting orbitals and the first state, chosen by short, cheap DMRG runs.

Descent finds a local minimum, and DMRG sticks in the quantum numbers it starts from, so both
choices matter more than anything that follows.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..backend.messages import Swept
from ..backend.resources import TRIAL_BOND_DIM
from ..mps.algebra import superpose
from ..mps.determinant import determinant_state
from ..mps.gradient import one_particle_density
from ..mps.guess import spread_state, state_near
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS, exact_bond_dim, exact_dims
from .bases import Bases
from .lanes import Job, side_by_side
from .mean_field import MeanField, mean_fields
from .records import Point
from .run import Run
from .schedules import converge, trial_sweeps

TIME_SHARE = 0.15  # of max_time, after which no further trial begins
BLUR = 0.1
ADMIXTURE = 0.2
OPEN_SHELL = "open-shell orbitals"

Candidate = tuple[str, np.ndarray, MPS]


class Trial(NamedTuple):
    name: str
    u: np.ndarray
    swept: Swept


class Trials:
    """Runs the trials and keeps the lowest."""

    def __init__(self, run: Run) -> None:
        self.run, self.sector = run, run.engine.sector
        self.bond_dim = min(run.settings.bond_dim, TRIAL_BOND_DIM)
        self.done: list[Trial] = []

    @cached_property
    def mean_fields(self) -> list[MeanField]:
        return mean_fields(self.run.hamiltonian, self.run.rng)

    @cached_property
    def bases(self) -> Bases | None:
        """None if the caller has chosen the orbitals."""
        run, start = self.run, self.run.settings.start
        automatic = isinstance(start, str) and start == "auto"
        return Bases(run.hamiltonian, run.settings.unrestricted, run.rng) if automatic else None

    @property
    def best(self) -> Trial:
        return min(self.done, key=lambda trial: trial.swept.energy)

    def near(self, u: np.ndarray, mean_field: MeanField) -> MPS:
        occupations = np.sum(u * (mean_field.density @ u), axis=1)
        noise = state_near(self.sector, occupations, BLUR, self.bond_dim, self.run.rng)
        density = u.transpose(0, 2, 1) @ mean_field.density @ u
        determinant = determinant_state(self.sector, density, self.bond_dim)
        return noise if determinant is None else superpose(determinant, noise, ADMIXTURE)

    def first_orbitals(self, lowest: MeanField) -> Iterator[Candidate]:
        u = self.run.settings.given_rotation(self.sector.norb)
        yield "given orbitals", u, self.near(u, lowest)
        if bases := self.bases:
            if (opened := bases.open_shell(lowest)) is not None:
                yield OPEN_SHELL, opened, self.near(opened, lowest)
            u = bases.localized()
            yield "localized orbitals", u, self.near(u, lowest)
            u = bases.split_localized(lowest)
            yield "split-localized orbitals", u, self.near(u, lowest)

    def compact_orbitals(self, lowest: MeanField) -> Iterator[Candidate]:
        name, u, _ = self.best
        if self.bases and (compact := self.bases.compacted(u)) is not None:
            yield f"{name} in a compact order", compact, self.near(compact, lowest)

    def natural_orbitals(self, lowest: MeanField) -> Iterator[Candidate]:
        if self.bases:
            _, u, swept = self.best
            u = self.bases.natural(u, one_particle_density(schmidt_form(swept.state)))
            yield "natural orbitals", u, self.near(u, lowest)

    def other_states(self, others: list[MeanField]) -> Iterator[Candidate]:
        name, u, _ = self.best
        # On a large lattice the sectors are so many that one state in each would far exceed D.
        if max(map(len, exact_dims(self.sector))) < 10 * self.bond_dim:
            spread = spread_state(self.sector, self.bond_dim, self.run.rng)
            yield f"{name}, a state in all sectors", u, spread
        for other in others[:2]:
            if self.bases and name == OPEN_SHELL:
                opened = self.bases.open_shell(other)
                u = u if opened is None else opened
            yield f"{name}, another mean field", u, self.near(u, other)

    def attempt(self, name: str, u: np.ndarray, state: MPS, lane: Run) -> None:
        swept = lane.sweep(u, state, trial_sweeps(self.bond_dim))
        self.done.append(Trial(name, u, swept))
        self.run.note(f"trial at D = {self.bond_dim}: E = {swept.energy:.8f} from {name}")
        self.run.enforce_deadline()

    def while_time_allows(self, candidates: Iterator[Candidate]) -> Iterator[Job]:
        while not self.done or self.run.time_used() <= TIME_SHARE:
            if (candidate := next(candidates, None)) is None:
                return
            yield partial(self.attempt, *candidate)

    def try_all(self) -> None:
        """Each round builds on the best so far. The likeliest come first, in case time is short."""
        if self.run.engine.resources.lanes > 1:
            self.run.engine.start_assistant()
        lowest, *others = self.mean_fields
        for candidates in (
            self.first_orbitals(lowest),
            self.compact_orbitals(lowest),
            self.natural_orbitals(lowest),
            self.other_states(others),
        ):
            side_by_side(self.run, self.while_time_allows(candidates))

    def rescue(self, energy: float) -> bool:
        """Tries paired orbitals if `energy` is above the mean field, and says whether they beat it.

        They hold the mean field at any D, but gain least from a larger D and from the descent, so
        as an ordinary trial they would win where they end higher.
        """
        lowest = self.mean_fields[0]
        if energy <= lowest.energy or not self.bases or (u := self.bases.paired(lowest)) is None:
            return False
        self.attempt("paired orbitals", u, self.near(u, lowest), self.run)
        return self.best.swept.energy < energy


def converge_in(
    run: Run,
    u: np.ndarray,
    state: MPS,
    bond_dim: int,
    precision: float,
    hurried: Callable[[], bool] = lambda: False,
    negligible: float = 0.0,
) -> Swept:
    """DMRG in the orbitals u, from a state that may have a smaller bond dimension."""
    if bond_dim >= exact_bond_dim(state.sector):
        # With nothing to truncate, Davidson's method keeps the point-group symmetry it is given.
        state = superpose(state, spread_state(state.sector, bond_dim, run.rng), ADMIXTURE)
    return converge(partial(run.sweep, u), state, bond_dim, precision, hurried, negligible)


def _first_dmrg(run: Run, u: np.ndarray, state: MPS) -> Swept:
    def hurried() -> bool:
        return run.settings.max_cycle > 0 and run.time_used() > TIME_SHARE

    return converge_in(run, u, state, run.settings.bond_dim, 0.5, hurried)


def first_cycle_from(run: Run, point: Point) -> None:
    run.record("start", point.u, _first_dmrg(run, point.u, point.state))


def first_cycle(run: Run) -> list[Trial]:
    """Returns the best trial in each of the orbitals tried, lowest first."""
    trials = Trials(run)

    def converged_best() -> tuple[np.ndarray, Swept]:
        return trials.best.u, _first_dmrg(run, trials.best.u, trials.best.swept.state)

    try:
        trials.try_all()
        u, swept = converged_best()
        if trials.rescue(swept.energy):
            u, swept = converged_best()
        run.record("start", u, swept)
    finally:
        if trials.done and not run.progress:  # stopped early, so a trial is the best there is
            run.record("trial", trials.best.u, trials.best.swept)
    ranked = sorted(trials.done, key=lambda trial: trial.swept.energy)
    return [
        a for i, a in enumerate(ranked) if not any(np.array_equal(a.u, b.u) for b in ranked[:i])
    ]
