"""The PySCF-style object that optimizes orbitals."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from pyscf import lib

from .. import checkpoint
from ..backend.resources import plan_resources
from ..checkpoint.chkfile import Chkfile
from ..dmrg.ensemble import Ensemble
from ..dmrg.error import bound
from ..dmrg.workers import Workers, gpu_engine
from ..errors import InputError
from ..hamiltonian import fcidump
from ..hamiltonian.active_space import from_pyscf
from ..hamiltonian.fingerprint import ROUNDED, distance
from ..hamiltonian.hamiltonian import Hamiltonian, group_of, natural_symmetry
from ..hamiltonian.source import Source
from ..method.identity import changed_option, stored_options
from ..method.recorder import cycle_lines
from ..method.records import Cycle, RunState, ScheduleEntry
from ..method.run import Run
from ..method.settings import Settings
from ..mps.entropy import Renyi
from ..mps.roots import RootForms
from ..system.files import PathLike, same_file
from .options import Configurable
from .report import POINT_GROUP_NOTE, estimate_line, irreps_line, root_lines, sector_words
from .results import DMRGResult, Results
from .state import DMRGState, public_states


class GradBEAOrbitalOptimizer(Results, Configurable):
    """Find orbitals in which DMRG reaches a lower energy at the same bond dimension.

    `run`, `set`, `dump_flags` and `stdout` are as in PySCF.

    Args:
        source: A CASCI, CASSCF or UCASCI object, for its active space; an RHF, ROHF or UHF object,
            for all of its orbitals; or a `Hamiltonian`. It is read once, here, and never changed.
            Its solver says which state is wanted.
        **options: Those of `Settings`. Each is an attribute too, and a misspelt one is an error.

    Attributes:
        site_callback: A function that hears how far a sweep has come, in place of the log. Its
            argument prints as in "D = 64, sweep 1 of 2, site 5 of 19".

    Example:
        >>> opt = GradBEAOrbitalOptimizer(mcscf.CASCI(mf, 10, 10), accuracy=1e-3).run()
        >>> opt.e_tot, opt.extrapolation, opt.mo_coeff
    """

    _attributes = "stdout", "site_callback"
    site_callback: Callable[[Any], None] | None = None
    _run: Run
    _input: PathLike | None = None
    # Kept for the density matrices that they cache.
    _public: tuple[Ensemble, list[DMRGState]] | None = None
    _dmrg_results: tuple[DMRGResult, ...] = ()

    def __init__(self, source: Any, **options: Any) -> None:
        self.stdout = getattr(source, "stdout", sys.stdout)
        self._take_options(options)
        self._verbose, self._chkfile = getattr(source, "verbose", lib.logger.NOTE), Chkfile()
        given = source if isinstance(source, (Hamiltonian, Source)) else from_pyscf(source)
        self._source = own = given if isinstance(given, Source) else Source(given)
        if own.space is None:
            self._symmetry = natural_symmetry(own.hamiltonian)
        else:
            self._symmetry = "su2" if len(own.space.orbitals.coefficients) == 1 else "sz"
            if Run(own, self._settings()).fits_memory:  # else later options may make it fit
                self._symmetry = "su2" if own.hamiltonian.spin_free else "sz"
        self._run = Run(own, self._settings())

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
        """Return an optimizer for an FCIDUMP file.

        `path`, `nelec`, `spin` and `ecore` are as in `fcidump.read`, and `options` as above.
        """
        optimizer = cls(fcidump.read(path, nelec, spin, ecore), **options)
        optimizer._input = os.path.abspath(path)
        return optimizer

    @classmethod
    def from_integrals(
        cls, h1: Any, eri: Any, nelec: Any, ecore: float = 0.0, orbsym: Any = None, **options: Any
    ) -> "GradBEAOrbitalOptimizer":
        """Return an optimizer for arrays, as `Hamiltonian` takes them, with `options` as above."""
        if options.get("symmetry") == "spinless" and np.ndim(nelec) == 0:
            nelec = nelec, 0
        return cls(Hamiltonian(h1, eri, nelec, ecore, orbsym), **options)

    def for_spin(self, spin: int, **options: Any) -> "GradBEAOrbitalOptimizer":
        """Return a new optimizer for the same integrals and another spin, with no results yet.

        Args:
            spin: 2S, the number of alpha electrons less that of beta ones.
            **options: Changes to the options that were set on this optimizer.
        """
        other = type(self)(
            self._source.with_spin(spin), **{"stdout": self.stdout} | self._given | options
        )
        other._verbose, other._input = self._verbose, self._input
        return other

    def check_sanity(self) -> "GradBEAOrbitalOptimizer":
        """Raise `InputError` if the options do not fit the Hamiltonian or this machine's memory."""
        problem = Run(self._source, self._settings()).problem
        gpu_engine(problem.sector, problem.demand)
        plan_resources(problem.hamiltonian, problem.sector, problem.demand)
        return self

    def kernel(self) -> np.ndarray | None:
        """Optimize the orbitals, and return `mo_coeff`.

        The run goes on from the last result, or from the one in `chkfile`. It starts afresh if
        `symmetry`, `unrestricted`, `nroots`, `weights`, `point_group`, `wfnsym`, `method`, `start`,
        `guess`, `renyi` or `seed` has changed since this object last ran. A new `bond_dim` starts a
        new count of cycles. After Ctrl-C or a `WorkerError`, the results so far are kept.
        """
        with self._working("note") as workers:
            before, reason = self._run, "failed"
            run = before.continued(self._settings())
            self.dump_flags()
            try:
                reason = (
                    run.optimized(workers, self._keep, self._report_cycle).state.stop_reason or ""
                )
            except KeyboardInterrupt:
                reason = "interrupted"
                raise
            except InputError:
                reason = "" if self._run is before else reason  # refused before any work
                raise
            finally:
                if reason and (run.state.progress or self._run is not before):
                    self._keep(self._run.stopped(reason, run.settings))
                    self._report_end()
        return self.mo_coeff

    def restore(
        self, path: PathLike | None = None, strict: bool = True
    ) -> "GradBEAOrbitalOptimizer":
        """Load the options, the results and the state of a checkpoint, for `kernel` to go on from.

        Options that you set, before or after, win over the stored ones. But `symmetry`,
        `unrestricted`, `nroots`, `weights`, `point_group` and `wfnsym` cannot change.

        Args:
            path: The checkpoint, by default `chkfile`.
            strict: With False, the checkpoint may belong to another Hamiltonian with as many
                orbitals and electrons. The energy is then computed anew, and a new history begins.

        Returns:
            This optimizer.
        """
        saved = checkpoint.load(
            path := self._path_to_restore(path), group := self._settings().chkgroup
        )
        own = Run(self._source, self._settings(saved.options))
        own.check_takeover(stored := own.as_stored(saved), str(path))
        if (run := own.restored(saved)) is None and strict:
            raise InputError(
                f"{path} belongs to another Hamiltonian: the integrals differ by about "
                f"{distance(saved.fingerprint, self._source.fingerprint):.1e}. To start from its "
                "orbitals anyway, restore with strict=False"
            )
        self._take_over(
            run or stored.followed(self._source, stored.settings), saved.options, str(path)
        )
        self._chkfile.claim(path if run else None, group)
        return self

    def follow(self, previous: "GradBEAOrbitalOptimizer") -> "GradBEAOrbitalOptimizer":
        """Start from the orbitals, the state and the options of a nearby geometry or spin.

        Orbitals are matched by their overlap, so their signs and order may differ.

        Args:
            previous: An optimizer that has run, with the same basis set and active space. With one
                root in `su2`, its spin may be lower than this one's.

        Returns:
            This optimizer.
        """
        if not isinstance(previous, GradBEAOrbitalOptimizer) or not previous.history:
            raise InputError(
                f"follow needs an optimizer that has run; this {type(previous).__name__} has not"
            )
        options, name = stored_options(previous.settings), "the previous optimizer"
        own = Run(self._source, self._settings(options))
        twos, shape = previous._best.sector.twos, own
        if own.settings.symmetry == "su2" and own.settings.nroots == 1:
            higher = range(twos + 2, own.hamiltonian.norb + 1, 2)
            if own.problem.sector.twos in higher:
                shape = replace(own, source=own.source.with_spin(twos))
        shape.check_takeover(previous._run, name)
        self._take_over(previous._run.followed(own.source, own.settings), options, name)
        self._chkfile.claim(None)
        return self

    def dmrg(self, bond_dims: int | Iterable[int]) -> list[DMRGResult]:
        """Run DMRG in the new orbitals at each bond dimension in turn.

        This changes no other result. It saves to `chkfile` as it goes, and a call that begins with
        the same values of D goes on from there.

        Args:
            bond_dims: The values of D, best with a factor of 1.3 to 2 between them.

        Returns:
            A `DMRGResult` for each D, which `extrapolate` takes.
        """
        sizes = list(bond_dims) if isinstance(bond_dims, Iterable) else [bond_dims]
        sizes = [Settings(bond_dim=size).resolved("su2", 0).bond_dim for size in sizes]
        if not (self._best and sizes):
            raise InputError("bond_dims is empty")
        with self._working("info") as workers:
            settings = replace(self._settings(), **stored_options(self.settings))
            self._dmrg_results = ()
            for run in replace(self._run, settings=settings).at_bond_dims(workers, sizes):
                self._run = run
                for entry, size in list(zip(run.state.schedule, sizes))[len(self._dmrg_results) :]:
                    if not entry.finished or entry.bond_dim != size:
                        break
                    self._add_dmrg_result(entry)
                self._keep(run)
        return self.dmrg_results

    @property
    def _state(self) -> RunState:
        return self._run.state

    @property
    def _accuracy(self) -> float | None:
        return self._run.settings.accuracy

    @property
    def settings(self) -> Settings:
        """The options under which the results were found; before there are any, those in force."""
        return self._run.settings if self._state.progress else self._settings()

    @property
    def mo_coeff(self) -> np.ndarray | None:
        """The source's orbital coefficients with the active columns times `u`.

        The shape is (AOs, MOs), or a pair of those with `unrestricted`. Without a molecule this is
        `u`. With a point group the columns keep the source's order of irreps, as PySCF needs them.
        """
        if self._state.progress is None or (space := self._run.source.space) is None:
            return self.u
        u, placement = self._best.u, self._run.placement
        return space.orbitals.rotated(u if placement is None else u @ placement)

    @property
    def states(self) -> list[DMRGState] | None:
        """A `DMRGState` for each root, in the order of `e_states`."""
        if self._state.progress is None:
            return None
        if self._public is None or self._public[0] is not self._best:
            self._public = self._best, public_states(self._run, self._best, self._log())
        return list(self._public[1])

    @property
    def state(self) -> DMRGState | None:
        """The root that has all the weight, as after `state_specific_`, or else the lowest."""
        return states[self._root] if (states := self.states) else None

    @property
    def _root(self) -> int:
        return self._best.weights.index(1) if 1 in self._best.weights else 0

    @property
    def irrep(self) -> str | None:
        """The name of the states' irrep, or for a file its number. None without a point group."""
        group = group_of(self._run.hamiltonian) if self.history else None
        return group.name if group else None

    @property
    def bea(self) -> float | None:
        """The block entropy area in nats, or the weighted mean of several states' areas."""
        if self._state.progress is None:
            return None
        forms = RootForms.of(self._best.mps, self._best.weights)
        return float(forms.entropies(Renyi(self.settings.renyi)).sum())

    @property
    def dmrg_results(self) -> list[DMRGResult]:
        """What the last call of `dmrg` has finished, even if it was interrupted."""
        return list(self._dmrg_results)

    def to_fcidump(self, path: PathLike | BinaryIO, dialect: str = "molpro") -> None:
        """Write the Hamiltonian in the new orbitals `u`.

        Args:
            path: A file name, or a binary stream. It may be neither the input nor the `chkfile`.
            dialect: `"molpro"`, or `"psi4"` for Psi4 and Forte.
        """
        for other, role in ((self._input, "input"), (self._settings().chkfile, "chkfile")):
            if other and isinstance(path, (str, os.PathLike)) and same_file(path, other):
                raise InputError(f"{path} is the {role}, which would be lost; choose another name")
        u = self._best.u
        fcidump.write(path, self._run.hamiltonian.rotated(u), dialect)

    def save_mps(self, folder: PathLike, tag: str = "KET") -> None:
        """Write `state` for block2, as `DMRGState.save_mps` does."""
        public_states(self._run, self._best, self._log())[self._root].save_mps(folder, tag)

    def _settings(self, stored: dict[str, Any] | None = None) -> Settings:
        wishes: dict[str, Any] = {}
        if self._source.space is not None:
            request = self._source.space.request
            wishes = {"nroots": len(request.weights), "weights": request.weights}
            if self._given.get("point_group") is not False:
                wishes |= {"wfnsym": request.wfnsym, "point_group": request.symmetric or None}
        options = self._over(wishes | (stored or self._restored))
        return Settings(**options).resolved(self._symmetry, self._verbose)

    @contextmanager
    def _working(self, level: str) -> Iterator[Workers]:
        """Keep other jobs off the chkfile, and go on from an earlier job's checkpoint in it."""
        own, path = Run(self._source, self._settings()), self._settings().chkfile
        with (
            closing(Workers(self._log(), level, self.site_callback)) as workers,
            self._chkfile.using(own) as saved,
        ):
            if saved:  # unlike `restore`, this takes no option from the file
                if (run := own.restored(saved)) is None:
                    raise checkpoint.other_calculation(path, "another Hamiltonian or irrep")
                run = run.evaluated(workers)
                if self.history and self._best.energy < run.state.best.energy - ROUNDED:
                    raise checkpoint.other_calculation(
                        path, "a higher energy than this object's result"
                    )
                self._run = run
                self._chkfile.claim(path, own.settings.chkgroup)
                workers.log.note("going on from %s, at E = %.10f", path, self.e_tot)
            elif (
                self._chkfile.holds_own
                and not (self._run.taken_from or own.settings.overwrite)
                and (difference := changed_option(self._run.settings, own.settings))
            ):
                raise checkpoint.other_calculation(path, difference)
            yield workers

    def _take_over(self, run: Run, options: dict[str, Any], name: str) -> None:
        with closing(Workers(self._log())) as workers:
            self._run, self._restored = replace(run.evaluated(workers), taken_from=name), options

    def _keep(self, run: Run) -> None:
        if run.state.progress:
            self._run = run
            self._chkfile.save(self._settings(), run)

    def _add_dmrg_result(self, entry: ScheduleEntry) -> None:
        _, energy, two_site, weight, *_ = entry.swept
        assert two_site is not None and weight is not None
        ensemble = Ensemble.after(self._best.u, entry.swept, self._best.weights)
        states = public_states(self._run, ensemble, self._log())
        numbers = entry.bond_dim, energy, two_site, weight
        self._dmrg_results += (DMRGResult(*numbers, states[self._root], states),)
        self._log().note("D = %5d  E = %.10f  discarded %.2e", entry.bond_dim, energy, weight)
        if len(states) > 1:
            self._log().note("%s", root_lines(ensemble))

    def _report_cycle(self, cycle: Cycle) -> None:
        error = bound(self._best.errors) if self.settings.accuracy else None
        self._log().note("%s", cycle_lines(cycle, error))
        if callback := self.settings.callback:
            callback(
                {"optimizer": self, "cycle": cycle.cycle, "record": cycle, "e_tot": self.e_tot}
            )

    def _report_end(self) -> None:
        settings, log, reached = self.settings, self._log(), self.history[-1].bond_dim
        log.note(
            "gradBEA stopped (%s): E = %.10f at D = %d (%s), from %.10f",
            *(self.stop_reason, self.e_tot, reached, sector_words(self._run), self.e_start),
        )
        if settings.nroots > 1:
            log.note("%s", root_lines(self._best, self.extrapolations))
        if settings.accuracy is not None:
            figures = self.extrapolation, bound(self._best.errors), settings.accuracy
            log.note("%s", estimate_line(*figures, checked=self.converged))
        space = self._run.source.space
        if space and space.orbitals.mol.symmetry and not settings.point_group:
            if log.verbose >= lib.logger.NOTE:  # else nobody would read what takes a second
                log.note("%s", irreps_line([state.irrep for state in self.states or ()]))
            log.note(POINT_GROUP_NOTE)
