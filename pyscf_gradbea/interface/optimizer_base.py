"""How an optimizer keeps its run: the options in force, the worker and the checkpoint."""

import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from pyscf import lib

from .. import checkpoint
from ..checkpoint.chkfile import Chkfile
from ..dmrg.workers import Workers
from ..hamiltonian.active_space import from_pyscf
from ..hamiltonian.fingerprint import ROUNDED
from ..hamiltonian.hamiltonian import Hamiltonian, natural_symmetry
from ..hamiltonian.source import Source
from ..method.identity import changed_option
from ..method.run import Run
from ..method.settings import Settings
from .optimizer_results import OptimizerResults


class OptimizerBase(OptimizerResults):
    _attributes = "stdout", "site_callback"
    site_callback: Callable[[Any], None] | None = None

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
