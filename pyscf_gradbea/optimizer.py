"""The PySCF-style object that optimizes orbitals."""

import os
import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lib

from . import checkpoint
from .backend.messages import Swept
from .backend.padding import MIN_SITES
from .descent.loop import optimize
from .descent.production import dmrg_ladder
from .descent.records import Cycle, DMRGResult, Point, Progress
from .descent.run import Run, caller_threads, start_engine
from .errors import InputError
from .files import PathLike, same_file
from .hamiltonian import fcidump
from .hamiltonian.fingerprint import IDENTICAL, ROUNDED, distance, fingerprint
from .hamiltonian.hamiltonian import Hamiltonian
from .hamiltonian.source import Orbitals, from_pyscf
from .mps.entropy import Renyi, block_entropy_area, significant_form
from .mps.schmidt import schmidt_form
from .mps.state import MPS
from .options import Configurable
from .report import CYCLE_HEADER, POINT_GROUP_NOTE, cycle_line, describe_engine
from .settings import Settings, natural_symmetry

# A change to one of these asks for another calculation; after any other, `kernel` goes on.
_DEFINING = "symmetry", "unrestricted", "method", "start", "renyi", "seed"


class GradBEAOrbitalOptimizer(Configurable):
    """Finds orbitals in which DMRG reaches a lower energy at the same bond dimension.

    Args:
        source: A CASCI or CASSCF object (its active space), an SCF object (all orbitals), or a
            `Hamiltonian`. It is read once, here, and never changed.
        **options: See docs/reference.md. Each is an attribute too.

    Results describe the lowest-energy state met, and are None before there is one.

    Example:
        >>> opt = GradBEAOrbitalOptimizer(mc, bond_dim=64).run()
        >>> mc.kernel(opt.mo_coeff)
    """

    def __init__(self, source: Any, **options: Any) -> None:
        self.stdout = getattr(source, "stdout", sys.stdout)
        self._take_options(options)
        self._orbitals: Orbitals | None = None
        if isinstance(source, Hamiltonian):
            self._hamiltonian, self._symmetry = source, natural_symmetry(source)
        else:
            self._hamiltonian, self._orbitals = from_pyscf(source)
            self._symmetry = "su2" if self._hamiltonian.spin_free else "sz"
        self._verbose = getattr(source, "verbose", lib.logger.NOTE)
        self._input: PathLike | None = None
        self._restored: dict[str, Any] = {}
        self._progress: Progress | None = None
        self._held_under = self._settings()
        self._seconds: dict[str, float] = {}

    @classmethod
    def from_fcidump(
        cls, path: PathLike, *, nelec: Any = None, spin: int | None = None, **options: Any
    ) -> "GradBEAOrbitalOptimizer":
        """From a file; `nelec` and `spin` (2S) overrule its header."""
        optimizer = cls(fcidump.read(path, nelec, spin), **options)
        optimizer._input = os.path.abspath(path)
        return optimizer

    @classmethod
    def from_integrals(
        cls, h1: Any, eri: Any, nelec: Any, ecore: float = 0.0, **options: Any
    ) -> "GradBEAOrbitalOptimizer":
        """From arrays, as `Hamiltonian` takes them."""
        if options.get("symmetry") == "spinless" and np.ndim(nelec) == 0:
            nelec = nelec, 0
        return cls(Hamiltonian(h1, eri, nelec, ecore), **options)

    @property
    def u(self) -> np.ndarray | None:
        """The new orbitals as columns, in chain order: h_new = u.T @ h @ u."""
        if self._progress is None:
            return None
        u = self._progress.best.u.copy()
        return u if len(u) == 2 else u[0]

    @property
    def mo_coeff(self) -> np.ndarray | None:
        """The source's orbitals with the active ones times `u`, or `u` if it has none."""
        if self._progress is None or self._orbitals is None:
            return self.u
        return self._orbitals.rotated(self._progress.best.u)

    @property
    def e_tot(self) -> float | None:
        """The expectation value of the state that is held, core energy included."""
        return self._progress.best.energy if self._progress else None

    @property
    def e_start(self) -> float | None:
        """The energy before the first rotation step, in the orbitals that `start` chose."""
        starts = [cycle for cycle in self.history if cycle.stage == "start"] or self.history[:1]
        return starts[-1].energy if starts else None

    @property
    def bea(self) -> float | None:
        if self._progress is None:
            return None
        form = significant_form(self._best().state)
        return block_entropy_area(form, Renyi(self._held_under.renyi))

    @property
    def history(self) -> list[Cycle]:
        return list(self._progress.history) if self._progress else []

    @property
    def stop_reason(self) -> str | None:
        """One of "converged", "max_cycle", "max_time", "interrupted" and "failed"."""
        return self._progress.stop_reason if self._progress else None

    @property
    def converged(self) -> bool:
        return self.stop_reason == "converged"

    def kernel(self) -> np.ndarray | None:
        """Optimizes, going on from the state that is held, and returns `mo_coeff`.

        On Ctrl-C, or a `WorkerError`, the exception is raised and the results so far are kept.
        """
        settings, began = self._settings(), time.monotonic()
        if settings.chkfile is not None:
            checkpoint.check_chkfile(settings.chkfile)
        same = all(
            np.array_equal(getattr(settings, k), getattr(self._held_under, k)) for k in _DEFINING
        )
        progress = self._progress if same else None
        restart = progress is not None and settings.bond_dim != self._held_under.bond_dim
        marks = fingerprint(self._hamiltonian) if settings.chkfile is not None else np.zeros(0)

        def report(progress: Progress) -> None:
            self._keep(progress, settings, marks)
            cycle = progress.history[-1]
            lib.logger.note(
                self, "%s%s", "" if cycle.cycle else CYCLE_HEADER + "\n", cycle_line(cycle)
            )
            if settings.callback:
                settings.callback(
                    {"optimizer": self, "cycle": cycle.cycle, "record": cycle, "e_tot": self.e_tot}
                )

        self.dump_flags()
        with self._running(settings, progress, began) as run:
            describe_engine(run.engine, lambda line: lib.logger.note(self, "%s", line))
            run.report, reason = report, "failed"
            try:
                reason = optimize(run, restart)
            except KeyboardInterrupt:
                reason = "interrupted"
                raise
            finally:
                self._seconds = dict(run.engine.seconds)
                if run.progress is not None:
                    under = (
                        settings
                        if not restart or run.progress is not progress
                        else self._held_under
                    )
                    self._keep(replace(run.progress, stop_reason=reason), under, marks)
                    lib.logger.note(
                        self,
                        "gradBEA stopped (%s): E = %.10f at D = %d (%s), from %.10f",
                        *(reason, self.e_tot, under.bond_dim, under.symmetry, self.e_start),
                    )
        if self._orbitals is not None and self._orbitals.mol.symmetry:
            lib.logger.note(self, POINT_GROUP_NOTE)
        return self.mo_coeff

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
        saved = checkpoint.load(path)
        settings = self._settings_after(saved.options, saved.progress.best.state, str(path))
        apart = distance(saved.fingerprint, fingerprint(self._hamiltonian))
        if apart > ROUNDED and strict:
            raise InputError(
                f"{path} belongs to another Hamiltonian: the integrals differ by about "
                f"{apart:.1e}. To start from its orbitals anyway, restore with strict=False"
            )
        progress, settings = saved.progress, replace(settings, bond_dim=saved.options["bond_dim"])
        if apart > ROUNDED:
            progress = self._adopt(settings, progress.best.u, progress.best.state)
        elif apart > IDENTICAL:  # rounded integrals: the energy must be this Hamiltonian's
            progress = replace(progress, best=self._adopt(settings, *progress.best[:2]).best)
        self._restored, self._progress, self._held_under = saved.options, progress, settings
        return self

    def follow(self, previous: "GradBEAOrbitalOptimizer") -> "GradBEAOrbitalOptimizer":
        """Starts from the orbitals and state of `previous`, an optimizer at a nearby geometry.

        Orbitals are matched by their overlap, so signs and order in the two sources may differ.
        """
        if not isinstance(previous, GradBEAOrbitalOptimizer):
            raise InputError(
                f"follow needs an optimizer that has run, got {type(previous).__name__}"
            )
        u, state, _ = previous._best()
        options = {name: getattr(previous._held_under, name) for name in checkpoint.STORED_OPTIONS}
        settings = self._settings_after(options, state, "the previous optimizer")
        if self._orbitals is not None and previous._orbitals is not None:
            if len(u) < len(self._orbitals.coefficients):
                raise InputError("following spin-dependent orbitals needs unrestricted=True")
            u = self._orbitals.matching(previous._orbitals, u)
        self._progress = self._adopt(settings, u, state)
        self._restored, self._held_under = options, settings
        return self

    def dmrg(self, bond_dims: int | Iterable[int]) -> list[DMRGResult]:
        """DMRG in the new orbitals at each D in turn. The object's own results do not change."""
        best, settings = self._best(), self._held_settings()
        sizes = list(bond_dims) if isinstance(bond_dims, Iterable) else [bond_dims]
        sizes = [replace(settings, bond_dim=size).bond_dim for size in sizes]
        if not sizes:
            raise InputError("bond_dims is empty")
        with self._running(replace(settings, bond_dim=max(sizes))) as run:
            run.note = lambda line: lib.logger.note(self, "%s", line)
            return dmrg_ladder(run, best, sizes)

    def to_fcidump(self, path: PathLike) -> None:
        """Writes the Hamiltonian in the new orbitals."""
        for other, role in ((self._input, "input"), (self._settings().chkfile, "chkfile")):
            if other is not None and same_file(path, other):
                raise InputError(f"{path} is the {role}, which would be lost; choose another name")
        fcidump.write(path, self._hamiltonian.rotated(self._best().u))

    def save_mps(self, folder: PathLike, tag: str = "KET") -> None:
        """Writes the state, so that `DMRGDriver(scratch=folder).load_mps(tag)` reads it."""
        state = self._best().state
        if state.sector.norb < MIN_SITES:
            raise InputError(
                f"block2 needs at least four orbitals, and there are {state.sector.norb}"
            )
        if not isinstance(tag, str) or not re.fullmatch(r"[\w@.+-]+", tag):
            raise InputError(f"tag must be a plain name such as 'KET', got {tag!r}")
        os.makedirs(folder, exist_ok=True)
        with self._running(replace(self._held_settings(), ranks=1)) as run:
            run.engine.save(state, os.path.abspath(folder), tag)

    def _settings(self) -> Settings:
        return Settings(**self._restored | self._given).resolved(self._symmetry, self._verbose)

    def _held_settings(self) -> Settings:
        """Today's resources, with the options under which the held state was found."""
        held = {name: getattr(self._held_under, name) for name in checkpoint.STORED_OPTIONS}
        return replace(self._settings(), **held)

    def _settings_after(self, options: dict[str, Any], state: MPS, origin: str) -> Settings:
        """The settings that taking over `state` would give, if it fits this object."""
        own, theirs = self._hamiltonian, state.sector
        if (theirs.norb, theirs.nelec) != (own.norb, own.nelec):
            raise InputError(
                f"{origin} belongs to another Hamiltonian, with {theirs.norb} orbitals and "
                f"nelec = {theirs.nelec}; this one has {own.norb} and {own.nelec}"
            )
        settings = Settings(**options | self._given).resolved(self._symmetry, self._verbose)
        for name in ("symmetry", "unrestricted"):
            if getattr(settings, name) != options[name]:
                raise InputError(
                    f"{origin} has {name}={options[name]!r}, which cannot be changed to "
                    f"{getattr(settings, name)!r}"
                )
        return settings

    def _mark_stopped(self, reason: str) -> None:
        """For a signal that came while a restored run was starting up."""
        if self._progress is not None:
            self._progress = replace(self._progress, stop_reason=reason)

    def _best(self) -> Point:
        if self._progress is None:
            raise InputError("there is no result yet: call run() or restore() first")
        return self._progress.best

    @contextmanager
    def _running(
        self, settings: Settings, progress: Progress | None = None, began: float | None = None
    ) -> Iterator[Run]:
        with start_engine(self._hamiltonian, settings) as engine, caller_threads(settings):
            run = Run(
                self._hamiltonian,
                settings,
                engine,
                progress=progress,
                began=began or time.monotonic(),
            )
            run.note = lambda line: lib.logger.info(self, "%s", line)
            yield run

    def _adopt(self, settings: Settings, u: np.ndarray, state: MPS) -> Progress:
        """A new history that begins with this state, at its energy under our Hamiltonian."""
        state = schmidt_form(state, settings.bond_dim).state
        with self._running(settings) as run:
            run.record(
                "trial", u, Swept(state, run.engine.expectation(run.rotated(u), state), None, None)
            )
        assert run.progress
        return run.progress

    def _keep(self, progress: Progress, settings: Settings, marks: np.ndarray) -> None:
        self._progress, self._held_under = progress, settings
        if (path := self._settings().chkfile) is not None and marks.size:
            try:
                checkpoint.save(path, settings, marks, progress)
            except OSError as error:  # the run is worth more than this one checkpoint
                message = f"cannot write the checkpoint; the last one is intact: {error}"
                warnings.warn(message, stacklevel=2)
