"""One calculation as an immutable value, and the ways to go on from it.

The optimizer, the solver and the command line are fronts to this.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from pyscf import lib

from ..backend.gpu import cpu_bond_dim
from ..backend.resources import check_fit
from ..dmrg.ensemble import Ensemble
from ..dmrg.workers import Workers
from ..errors import InputError, OutOfTime, Unsupported
from ..hamiltonian.fingerprint import IDENTICAL, RECONVERGED, distance, fingerprint, level_shift
from ..hamiltonian.hamiltonian import Hamiltonian, energy_unit, group_of
from ..hamiltonian.origin import Origin
from ..hamiltonian.source import Source
from ..mps.state import Sector
from .estimates import error_line, with_measured_errors
from .further_dmrg import follow_schedule
from .goal import FixedD
from .identity import OF_THE_SEARCH, OF_THE_STATE, changed_option, stored_options
from .loop import FIRST_DMRG, START, Recipe, optimize
from .problem import Problem
from .recipes import ADOPTION, recipe_for
from .recorder import Recorder, deadline_after
from .records import Cycle, RunState
from .saved import SavedRun, precision_of, solved_anew, with_own_energies
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Run:
    """A source, the settings under which the state was found, and that state.

    `taken_from` names the origin of a state that has not been run here yet. With `stale`, its
    energies belong to other integrals, or to these with other rounding, whose levels may differ by
    `mismatch`.
    """

    source: Source
    settings: Settings
    state: RunState = RunState()
    taken_from: str = ""
    stale: bool = False
    mismatch: float = 0.0

    def check_memory(self) -> None:
        """Raise InputError before a molecule's integrals are transformed in vain."""
        if (space := self.source.untransformed) and not space.is_model:
            sector = Sector(self.settings.symmetry, space.mc.ncas, space.request.nelec)
            settings = self.settings  # irreps are not known yet, so D2h's sparsity is assumed
            sparsity = 8.0 if settings.point_group else 1.0
            bond_dim = cpu_bond_dim(settings.device, sector, settings.first_bond_dim)
            check_fit(sector, bond_dim, np.inf, settings.max_memory, sparsity)

    @property
    def fits_memory(self) -> bool:
        with suppress(InputError):
            self.check_memory()
            return True
        return False

    @property
    def hamiltonian(self) -> Hamiltonian:
        self.check_memory()
        source, settings = self.source, self.settings
        return source.in_group(settings.wfnsym) if settings.point_group else source.hamiltonian

    @cached_property
    def problem(self) -> Problem:
        space = self.source.space
        if space and space.request.fixed_spin and self.settings.symmetry == "sz":
            raise Unsupported(
                "the source fixes the total spin, which symmetry 'sz' cannot do. Use 'su2', with "
                "restricted orbitals, or a source without fix_spin_"
            )
        return Problem.of(self.hamiltonian, self.settings)

    @property
    def placement(self) -> np.ndarray | None:
        """The signed permutation from the best orbitals' chain to the columns of `mo_coeff`."""
        best, group = self.state.best, self.source.space and group_of(self.hamiltonian)
        return group.placement(best.u, bool(best.other_roots)) if group else None

    def saved(self, origin: Origin | None = None) -> SavedRun:
        """Return what a checkpoint stores. The calculation began here, unless there is `origin`."""
        origin = origin or self.source.origin(self.hamiltonian)
        return SavedRun(stored_options(self.settings), self.source.fingerprint, self.state, origin)

    def other_shape(self, state: RunState) -> str | None:
        """Return words for the orbitals and electrons of `state`, if they are not this run's."""
        own, theirs = self.hamiltonian, state.best.sector
        same = (theirs.norb, theirs.nelec) == (own.norb, own.nelec)
        return None if same else f"{theirs.norb} orbitals and nelec = {theirs.nelec}"

    def check_takeover(
        self, other: "Run", name: str, options: Iterable[str] = OF_THE_STATE
    ) -> None:
        """Raise InputError unless this run can take over the state of `other`, known as `name`."""
        if shape := self.other_shape(other.state):
            raise InputError(
                f"{name} belongs to another Hamiltonian, with {shape}; this one has "
                f"{self.hamiltonian.norb} and {self.hamiltonian.nelec}"
            )
        if difference := changed_option(other.settings, self.settings, options):
            raise InputError(f"{name} has {difference}, and that cannot be changed")

    def continued(self, settings: Settings) -> "Run":
        """Return this run under new settings, or a new run if they ask for another calculation."""
        old, state = self.settings, self.state._replace(stop_reason=None)
        fresh = Run(self.source, settings)
        if self.taken_from:  # so that it is the same whether options were set before or after
            fresh.check_takeover(self, self.taken_from)
        elif not state.progress or changed_option(old, settings):
            return fresh
        if isinstance(goal := settings.goal, FixedD):
            resized = goal != old.goal
        else:
            resized = goal.most < state.history[-1].bond_dim
            if state.started and goal.error < (old.accuracy or 0):  # its check and its plans lapse
                state = state.entering(START)
        if resized:
            state = state.entering(FIRST_DMRG)._replace(first_dmrg_due=True)
        return replace(fresh, state=state)

    def stopped(self, reason: str, settings: Settings) -> "Run":
        """Return this run, ended for `reason` under the new `settings`.

        The old settings stay if the new ones name another D, since the state is not of that D.
        """
        resized = self.settings.bond_dim != settings.bond_dim
        if resized and not (settings.accuracy and self.settings.accuracy):
            settings = self.settings
        return Run(self.source, settings, self.state._replace(stop_reason=reason))

    def as_stored(self, saved: SavedRun) -> "Run":
        """Return a saved run on this source, whatever Hamiltonian it belongs to."""
        return Run(self.source, replace(self.settings, **saved.options), saved.state, stale=True)

    def restored(self, saved: SavedRun) -> "Run | None":
        """Return a saved run in this source's orbitals, or None if it is of another Hamiltonian."""
        run, origin = self.as_stored(saved), saved.origin
        if run.other_shape(saved.state) or not origin.has_irrep_of(run.hamiltonian):
            return None
        unit = energy_unit(run.hamiltonian)
        if distance(saved.fingerprint, self.source.fingerprint) <= IDENTICAL * unit:
            return replace(run, stale=False)
        if distance(saved.fingerprint, origin.fingerprint) > RECONVERGED * unit:
            origin = origin._replace(fingerprint=saved.fingerprint)  # a solver has moved on
        return run.in_orbitals(origin.rotation_from(run.hamiltonian), saved.fingerprint)

    def in_orbitals(
        self, turn: np.ndarray | None, stored: np.ndarray | None = None
    ) -> "Run | None":
        """Return this run for a source in whose orbitals its own are `turn`, if that can be.

        `stored` is the fingerprint of the Hamiltonian under which its state was found.
        """
        if turn is None or len(turn) > len(self.state.best.u):
            return None
        run = replace(self, state=self.state.moved(turn, 0.0))
        if stored is None:
            return run
        own = fingerprint(self.source.hamiltonian.rotated(turn))
        return replace(run, mismatch=level_shift(stored, own, turn.shape[-1]))

    def followed(self, source: Source, settings: Settings) -> "Run":
        """Return a run on another Hamiltonian that starts from the best state of this one."""
        best, tracking = self.state.best, self.state.tracking
        drift, shift = self.source.drift_to(source)
        roots = tuple(x._replace(weight=weight) for x, weight in zip(best.roots, settings.weights))
        state = RunState(tracking=tracking).with_ensemble(
            best._replace(
                u=source.matching(self.source, best.u), roots=roots, checked=False, errors=None
            ),
            drift=drift,
            step_drift=tracking.step_drift + drift,
            travelled=tracking.travelled + drift,
            unchallenged=tracking.unchallenged + shift + self.mismatch,
            new_options=tracking.new_options
            or bool(changed_option(self.settings, settings, OF_THE_SEARCH)),
            before=self.hamiltonian,
            converged=self.state.stop_reason == "converged",
        )
        return Run(source, settings, state, stale=True)

    def evaluated(self, workers: Workers) -> "Run":
        """Return this run with energies that belong to its own Hamiltonian."""
        if not self.stale:
            return self
        if not self.state.history:
            return self.advanced(workers, ADOPTION)
        problem = self.problem.side_run(FixedD(self.state.history[-1].bond_dim))
        with problem.running(workers) as runner:
            state = with_own_energies(problem, runner, self.state)
            if self.mismatch > precision_of(self.problem, self.state):
                state = solved_anew(problem, runner, state)
        return replace(self, state=state, stale=False, mismatch=0.0)

    def advanced(self, workers: Workers, recipe: Recipe) -> "Run":
        """Return this run after the stages of `recipe`."""
        with self.problem.running(workers) as runner:
            state = optimize(self.problem, runner, recipe, Recorder(self.state))
        return Run(self.source, self.settings, state)

    def optimized(
        self, workers: Workers, keep: Callable[["Run"], None], on_cycle: Callable[[Cycle], None]
    ) -> "Run":
        """Return this run at its end, or at its limits. `keep` gets the run after every step."""
        at = partial(Run, self.source, self.settings)
        deadline = deadline_after(self.settings.max_time)
        recorder = Recorder(self.state, deadline, lambda state: keep(at(state)), on_cycle)
        with self.problem.running(workers) as runner:
            state = optimize(self.problem, runner, recipe_for(self.settings), recorder)
            with suppress(OutOfTime):  # at a large D this guard against a broken block2 takes long
                runner.check(state.best)
                if isinstance(goal := self.settings.goal, FixedD):
                    if (best := state.best).errors is None:
                        sizes = goal.bond_dim, state.fitted_at
                        best = with_measured_errors(self.problem, runner, best, *sizes)
                        state = recorder.record(state.with_best(best))
                    runner.log.note("%s", error_line(best))
        return at(state)

    def at_bond_dims(self, workers: Workers, sizes: Sequence[int]) -> Iterator["Run"]:
        """Yield this run after each DMRG run on the way through `sizes`, in the best orbitals."""
        problem, state = self.problem.side_run(FixedD(max(sizes))), self.state
        with problem.running(workers) as runner:
            for entries in follow_schedule(problem, runner, state.best, sizes, state.schedule):
                yield replace(self, state=state._replace(schedule=entries))
            # Several are extrapolated instead, and only the log has a place for this estimate.
            if len(set(sizes)) == 1 and runner.log.verbose >= lib.logger.NOTE:
                last = Ensemble.after(state.best.u, entries[0].swept, runner.weights)
                last = with_measured_errors(problem, runner, last, sizes[0], state.fitted_at)
                runner.log.note("%s", error_line(last))
