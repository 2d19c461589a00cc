"""The PySCF-style object that optimizes orbitals."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyscf import lib

from . import checkpoint
from .backend.messages import Position, Swept
from .backend.resources import check_fit
from .dmrg.extrapolation import DMRGResult
from .dmrg.schedules import ROUNDING, RUNG_RATIO, TIGHTEST, relaxing_sweeps
from .errors import InputError, OutOfTime, Unsupported
from .files import PathLike, same_file
from .hamiltonian import fcidump
from .hamiltonian.fingerprint import IDENTICAL, RECONVERGED, ROUNDED, distance, fingerprint
from .hamiltonian.hamiltonian import (
    Hamiltonian,
    energy_unit,
    group_of,
    with_point_group,
)
from .hamiltonian.source import Source, from_pyscf
from .method.energy_gradient import check_energy
from .method.ladder import climb_ladder
from .method.loop import FIRST_DMRG, optimize
from .method.problem import Problem, open_problem
from .method.recipes import recipe_for
from .method.records import Climb, Ensemble, RunState
from .method.stages.growth import estimated_error
from .mps.schmidt import schmidt_form
from .mps.state import MPS, Sector
from .report import POINT_GROUP_NOTE, cycle_lines, describe_engine, root_lines, site_reporter
from .results import Results
from .settings import Settings, natural_symmetry


def _to_start_from(mps: MPS, settings: Settings) -> MPS:
    """An estimate needs three rungs. From the full state, D would grow at each point of a scan."""
    if settings.accuracy is None:
        return mps
    return schmidt_form(
        mps, max(round(mps.bond_dim / RUNG_RATIO**3), settings.trial_bond_dim)
    ).state


class GradBEAOrbitalOptimizer(Results):
    """Finds orbitals in which DMRG reaches a lower energy at the same bond dimension.

    Args:
        source: A CASCI or CASSCF object (its active space), an SCF object (all orbitals), or a
            `Hamiltonian`. It is read once, here, and never changed.
        **options: See docs/reference.md. Each is an attribute too.

    Example:
        >>> opt = GradBEAOrbitalOptimizer(mc, bond_dim=64).run()
        >>> mc.kernel(opt.mo_coeff)
    """

    def __init__(self, source: Any, **options: Any) -> None:
        self.stdout = getattr(source, "stdout", sys.stdout)
        self._take_options(options)
        self._verbose = getattr(source, "verbose", lib.logger.NOTE)
        self._input: PathLike | None = None
        self._restored: dict[str, Any] = {}
        self._taken_from: str | None = None  # the origin of a state that has not been run here yet
        self._state, self._dmrg_results = RunState(), list[DMRGResult]()
        self._in_group: dict[Any, Hamiltonian] = {}  # by wfnsym
        self._on_site: Callable[[Position], None] | None = None  # in place of the log
        self._digest: bytes | None = None  # of the checkpoint that holds this object's state
        self._origin: tuple[Hamiltonian, checkpoint.Origin] | None = None
        self._seconds: dict[str, float] = {}
        self._source: Source | None = None
        if isinstance(source, Hamiltonian):
            self._hamiltonian, self._symmetry = source, natural_symmetry(source)
        else:
            self._source = from_pyscf(source)
            self._symmetry = "su2" if len(self._source.orbitals.coefficients) == 1 else "sz"
            if self._fits():  # else a run is refused, unless other options make it fit by then
                self._symmetry = "su2" if self._hamiltonian.spin_free else "sz"
        self._held_under = self._settings()

    def _check_fit(self) -> None:
        if self._source is not None and not self._source.is_model:
            settings = self._settings()
            sector = Sector(settings.symmetry, self._source.mc.ncas, self._source.request.nelec)
            check_fit(sector, settings.first_bond_dim, np.inf, settings.max_memory)

    def _fits(self) -> bool:
        try:
            self._check_fit()
        except InputError:
            return False
        return True

    @cached_property
    def _hamiltonian(self) -> Hamiltonian:
        assert self._source
        self._check_fit()
        return self._source.hamiltonian()

    def _hamiltonian_under(self, settings: Settings) -> Hamiltonian:
        if not settings.point_group:
            return self._hamiltonian
        if settings.wfnsym not in self._in_group:
            self._in_group = {settings.wfnsym: with_point_group(self._hamiltonian, settings.wfnsym)}
        return self._in_group[settings.wfnsym]

    @cached_property
    def _fingerprint(self) -> np.ndarray:
        return fingerprint(self._hamiltonian)

    @classmethod
    def from_fcidump(
        cls,
        path: PathLike,
        *,
        nelec: Any = None,
        spin: int | None = None,
        ecore: float | None = None,
        **options: Any,
    ) -> "GradBEAOrbitalOptimizer":
        """From a file. `nelec` and `spin` (2S) overrule its header, and `ecore` is the constant of
        one that states none."""
        optimizer = cls(fcidump.read(path, nelec, spin, ecore), **options)
        optimizer._input = os.path.abspath(path)
        return optimizer

    @classmethod
    def from_integrals(
        cls, h1: Any, eri: Any, nelec: Any, ecore: float = 0.0, **options: Any
    ) -> "GradBEAOrbitalOptimizer":
        """From arrays, and perhaps `orbsym`, as `Hamiltonian` takes them."""
        if options.get("symmetry") == "spinless" and np.ndim(nelec) == 0:
            nelec = nelec, 0
        orbsym = options.pop("orbsym", None)
        return cls(Hamiltonian(h1, eri, nelec, ecore, orbsym), **options)

    def kernel(self) -> np.ndarray | None:
        """Optimizes, and returns `mo_coeff`. It goes on from the state held, or from `chkfile`.

        On Ctrl-C, or a `WorkerError`, the exception is raised and the results so far are kept.
        """
        with self._using_chkfile():
            self._run()
        return self.mo_coeff

    def _run(self) -> None:
        settings, log, before = self._settings(), self._log(), self._state
        state, reason = self._state_to_go_on_from(settings), "failed"
        self.dump_flags()
        try:
            reason = self._optimize(settings, state)
        except KeyboardInterrupt:
            reason = "interrupted"
            raise
        except InputError:
            if self._state is before:  # refused before any work, so nothing has changed
                reason = ""
            raise
        finally:
            if reason and (state.progress or self._state is not before):
                resized = self._held_under.bond_dim != settings.bond_dim  # and no step was made
                stale = resized and not (settings.accuracy and self._held_under.accuracy)
                self._keep(
                    self._state._replace(stop_reason=reason),
                    self._held_under if stale else settings,
                )
                self._report_end(log)
        if self._source and self._source.orbitals.mol.symmetry and not settings.point_group:
            log.note(POINT_GROUP_NOTE)

    @contextmanager
    def _using_chkfile(self) -> Iterator[None]:
        """Keeps other jobs off it. Raises InputError if saving would lose what it holds."""
        if (path := (settings := self._settings()).chkfile) is None:
            yield
            return
        checkpoint.check_chkfile(path)
        with checkpoint.lock(path).running():
            digest = None if settings.overwrite else checkpoint.stored_digest(path)
            if digest is not None and digest != self._digest:
                self._resume(path, settings)
            elif digest is not None and not self._taken_from:
                held = checkpoint.stored_options(self._held_under)
                if difference := checkpoint.changed_option(held, settings):
                    raise checkpoint.other_calculation(path, difference)
            yield

    def _resume(self, path: PathLike, settings: Settings) -> None:
        """Unlike `restore`, it takes no option from the file."""
        saved = checkpoint.load(path)
        reached, sector, own = saved.state.history[-1].bond_dim, saved.sector, self._hamiltonian
        if (sector.norb, sector.nelec) != (own.norb, own.nelec):
            difference = f"{sector.norb} orbitals and nelec = {sector.nelec}"
            raise checkpoint.other_calculation(path, difference)
        checkpoint.check_options(path, saved.options, reached, settings)
        stored = replace(settings, **saved.options)
        if (state := self._in_own_orbitals(saved, stored)) is None:
            raise checkpoint.other_calculation(path, "another Hamiltonian or irrep")
        if self._state.progress and self._best().energy < state.best.energy - ROUNDED:
            raise checkpoint.other_calculation(path, "a higher energy than the state that is held")
        self._state, self._held_under, self._taken_from = state, stored, None
        self._digest = checkpoint.stored_digest(path)
        self._log().note("going on from %s, at E = %.10f", path, state.best.energy)

    def _in_own_orbitals(self, saved: checkpoint.Checkpoint, settings: Settings) -> RunState | None:
        """The run in a checkpoint, or None if it is of another Hamiltonian."""
        hamiltonian, state = self._hamiltonian_under(settings), saved.state
        unit, best, group = energy_unit(hamiltonian), state.best, group_of(hamiltonian)
        if group and saved.origin.irrep not in ("", group.name):
            return None
        if distance(saved.fingerprint, self._fingerprint) <= IDENTICAL * unit:
            return state
        if distance(saved.fingerprint, saved.origin.fingerprint) > RECONVERGED * unit:
            saved = saved._replace(origin=saved.origin._replace(fingerprint=saved.fingerprint))
        if (turn := saved.origin.rotation_from(hamiltonian)) is None or len(turn) > len(best.u):
            return None
        reached = state.history[-1].bond_dim
        u, at_d = turn @ best.u, replace(settings, accuracy=None, bond_dim=reached)
        with self._running(at_d) as problem:  # energies must be this Hamiltonian's
            energy = partial(problem.engine.expectation, problem.rotated(u))
            roots = tuple(x._replace(energy=energy(schmidt_form(x.mps).state)) for x in best.roots)
        best = best._replace(u=u, roots=roots)
        state = state.moved(turn, shift := best.energy - state.best.energy)
        assert state.progress
        progress = state.progress._replace(best=best, current=best)
        return state._replace(
            progress=progress, ladder=state.ladder * (abs(shift) < ROUNDING * unit)
        )

    def _state_to_go_on_from(self, settings: Settings) -> RunState:
        held, state = self._held_under, self._state._replace(stop_reason=None)
        if self._taken_from:  # so that it is the same whether options were set before or after
            self._check_takeover(self._restored, self._best().mps, self._taken_from)
        elif checkpoint.changed_option(checkpoint.stored_options(held), settings):
            return RunState()
        if not state.progress:
            return state
        if settings.accuracy is None:
            resized = (settings.bond_dim, None) != (held.bond_dim, held.accuracy)
        else:
            resized = settings.bond_dim < state.history[-1].bond_dim
        return state.entering(FIRST_DMRG)._replace(first_dmrg_due=True) if resized else state

    def _optimize(self, settings: Settings, state: RunState) -> str:
        began, log, reported = time.monotonic(), self._log(), state.history[-1:]

        def keep(state: RunState) -> None:
            nonlocal reported
            if state.progress:
                self._keep(state, settings)
            if state.started and state.history[-1:] != reported:
                (cycle,) = reported = state.history[-1:]
                error = estimated_error(state) if settings.accuracy else None
                log.note("%s", cycle_lines(cycle, error))
                if settings.callback:
                    envs = {"optimizer": self, "cycle": cycle.cycle, "record": cycle}
                    settings.callback(envs | {"e_tot": self.e_tot})

        with self._running(settings) as problem:
            describe_engine(problem.engine, log)
            problem.engine.on_site = self._on_site or site_reporter(log)
            problem.began, self._seconds = began, problem.engine.seconds
            reason = optimize(problem, recipe_for(settings), state, keep)
            with suppress(OutOfTime):  # at a large D this guard against a broken block2 takes long
                self._check_result(problem)
        return reason

    def _check_result(self, problem: Problem) -> None:
        best = self._best()
        if not any(x.stage == "refine" and x.energy == best.energy for x in self.history):
            check_energy(problem, best)  # which the energy stage does in every cycle

    def restore(
        self, path: PathLike | None = None, strict: bool = True
    ) -> "GradBEAOrbitalOptimizer":
        """Loads settings, results and state from a checkpoint; `kernel()` then goes on from there.

        Options that were set on this object win over the stored ones. With `strict=False` the
        checkpoint may belong to another Hamiltonian of the same shape, and the energy is
        computed anew.
        """
        path = self._settings().chkfile if path is None else path
        if path is None:
            raise InputError("restore needs a path, or the option chkfile")
        options, best = (saved := checkpoint.load(path)).options, saved.state.best
        settings = replace(self._check_takeover(options, best.mps, str(path)), **options)
        if (state := self._in_own_orbitals(saved, settings)) is not None:
            self._digest = checkpoint.stored_digest(path)
        elif strict:
            raise InputError(
                f"{path} belongs to another Hamiltonian: the integrals differ by about "
                f"{distance(saved.fingerprint, self._fingerprint):.1e}. To start from its orbitals "
                "anyway, restore with strict=False"
            )
        else:
            state = self._adopt(settings, best.u, _to_start_from(best.mps, settings))
            self._digest = None
        self._take_over(state, settings, options, str(path))
        return self

    def follow(self, previous: "GradBEAOrbitalOptimizer") -> "GradBEAOrbitalOptimizer":
        """Starts from the orbitals and state of `previous`, an optimizer at a nearby geometry.

        Orbitals are matched by their overlap, so signs and order in the two sources may differ.
        """
        if not isinstance(previous, GradBEAOrbitalOptimizer):
            raise InputError(
                f"follow needs an optimizer that has run, got {type(previous).__name__}"
            )
        u, mps, origin = previous._best().u, previous._best().mps, "the previous optimizer"
        options = checkpoint.stored_options(previous._held_under)
        settings = self._check_takeover(options, mps, origin)
        if self._source is not None and previous._source is not None:
            if len(u) < len(self._source.orbitals.coefficients):
                raise InputError("following spin-dependent orbitals needs unrestricted=True")
            u = self._source.orbitals.matching(previous._source.orbitals, u)
        self._digest = None
        self._take_over(
            self._adopt(settings, u, _to_start_from(mps, settings)), settings, options, origin
        )
        return self

    def dmrg(self, bond_dims: int | Iterable[int]) -> list[DMRGResult]:
        """DMRG in the new orbitals at each D in turn. It changes no other result.

        It goes on from what the last call has done for the same first D, which a `chkfile` keeps.
        """
        self._best()  # there must be one
        settings = replace(self._held_settings(), accuracy=None)
        sizes = list(bond_dims) if isinstance(bond_dims, Iterable) else [bond_dims]
        sizes = [replace(settings, bond_dim=size).resolved("", 0).bond_dim for size in sizes]
        if not sizes:
            raise InputError("bond_dims is empty")
        with self._using_chkfile():
            return self._climb(settings, sizes)

    def _climb(self, settings: Settings, sizes: list[int]) -> list[DMRGResult]:
        self._dmrg_results, best, weight = [], self._best(), self._discarded_weight()
        with self._running(replace(settings, bond_dim=max(sizes))) as problem:
            describe_engine(problem.engine, problem.log, "info")
            problem.engine.on_site = site_reporter(problem.log)
            for ladder in climb_ladder(problem, best, weight, sizes, self._state.ladder):
                self._state = self._state._replace(ladder=ladder)
                for climb in ladder[len(self._dmrg_results) : len(sizes)]:
                    if not climb.finished or climb.bond_dim != sizes[len(self._dmrg_results)]:
                        break
                    self._add_result(climb)
                self._save()
        return self.dmrg_results

    def _add_result(self, climb: Climb) -> None:
        _, energy, two_site, weight, _ = climb.found
        assert two_site is not None and weight is not None
        held = Ensemble.found(self._best().u, climb.found, self._best().weights)
        states = self._public_states(held, weight)
        numbers = climb.bond_dim, energy, two_site, weight
        self._dmrg_results.append(DMRGResult(*numbers, states[self._root()], states))
        self._log().note("D = %5d  E = %.10f  discarded %.2e", climb.bond_dim, energy, weight)
        if len(states) > 1:
            self._log().note("%s", root_lines(held))

    def to_fcidump(self, path: PathLike, dialect: str = "molpro") -> None:
        """Writes the Hamiltonian in the new orbitals, as `fcidump.write` does."""
        for other, role in ((self._input, "input"), (self._settings().chkfile, "chkfile")):
            if other is not None and same_file(path, other):
                raise InputError(f"{path} is the {role}, which would be lost; choose another name")
        fcidump.write(path, self._rotated_hamiltonian(), dialect)

    def _rotated_hamiltonian(self) -> Hamiltonian:
        return self._hamiltonian_under(self._held_under).rotated(self._best().u)

    def _settings(self) -> Settings:
        return self._settings_over(self._restored)

    def _settings_over(self, stored: dict[str, Any]) -> Settings:
        wishes: dict[str, Any] = {}
        if self._source is not None:
            request = self._source.request
            wishes = {"nroots": len(request.weights), "weights": request.weights}
            if self._given.get("point_group") is not False:
                wishes |= {"wfnsym": request.wfnsym, "point_group": request.symmetric or None}
        return Settings(**self._over(wishes | stored)).resolved(self._symmetry, self._verbose)

    def _held_settings(self) -> Settings:
        """Today's resources, with the options under which the held state was found."""
        return replace(self._settings(), **checkpoint.stored_options(self._held_under))

    def _check_takeover(self, options: dict[str, Any], state: MPS, origin: str) -> Settings:
        """The settings that taking over `state` would give, if it fits this object."""
        own, theirs = self._hamiltonian, state.sector
        if (theirs.norb, theirs.nelec) != (own.norb, own.nelec):
            raise InputError(
                f"{origin} belongs to another Hamiltonian, with {theirs.norb} orbitals and "
                f"nelec = {theirs.nelec}; this one has {own.norb} and {own.nelec}"
            )
        settings = self._settings_over(options)
        for name in checkpoint.OF_THE_STATE:
            if getattr(settings, name) != options[name]:
                raise InputError(
                    f"{origin} has {name}={options[name]!r}, which cannot be changed to "
                    f"{getattr(settings, name)!r}"
                )
        return settings

    def _take_over(
        self, state: RunState, settings: Settings, options: dict[str, Any], origin: str
    ) -> None:
        self._state, self._held_under = state, settings
        self._restored, self._taken_from = options, origin

    def _running(self, settings: Settings) -> AbstractContextManager[Problem]:
        if self._source and self._source.request.fixed_spin and settings.symmetry == "sz":
            raise Unsupported(
                "the source fixes the total spin, which symmetry 'sz' cannot do. Use 'su2', with "
                "restricted orbitals, or a source without fix_spin_"
            )
        return open_problem(self._hamiltonian_under(settings), settings, self._log())

    def _adopt(self, settings: Settings, u: np.ndarray, mps: MPS) -> RunState:
        """A new history that begins with this state, at its energy under our Hamiltonian."""
        mps = schmidt_form(mps, settings.bond_dim).state
        if settings.accuracy is not None:
            settings = replace(settings, accuracy=None, bond_dim=mps.bond_dim)
        with self._running(settings) as problem:
            if settings.point_group and not group_of(problem.rotated(u)):
                raise InputError("the orbitals to start from do not keep to these irreps")
            if mps.nroots > 1 or settings.point_group:  # must be made orthogonal, or symmetric
                problem.home = u
                found = problem.sweep(u, mps, relaxing_sweeps(settings.bond_dim, TIGHTEST))
            else:
                found = Swept(mps, problem.engine.expectation(problem.rotated(u), mps), None, None)
            return problem.record(RunState(), "trial", u, found)

    def _keep(self, state: RunState, settings: Settings) -> None:
        self._state, self._held_under, self._taken_from = state, settings, None
        self._save()

    def _save(self) -> None:
        if (path := self._settings().chkfile) is None:
            return
        if self._origin is None or self._origin[0] is not self._hamiltonian_under(self._held_under):
            hamiltonian = self._hamiltonian_under(self._held_under)
            self._origin = hamiltonian, checkpoint.Origin.of(hamiltonian)
        options, origin = checkpoint.stored_options(self._held_under), self._origin[1]
        saved = checkpoint.Checkpoint(options, self._fingerprint, self._state, origin)
        self._digest = checkpoint.save_or_warn(path, saved) or self._digest
