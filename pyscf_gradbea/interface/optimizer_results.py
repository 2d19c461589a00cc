"""What an optimizer shows beyond a checkpoint, since it knows the source."""

import os
from typing import BinaryIO

import numpy as np
from pyscf import lib

from ..dmrg.ensemble import Ensemble
from ..errors import InputError
from ..hamiltonian import fcidump
from ..hamiltonian.hamiltonian import group_of
from ..method.estimates import estimated_error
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


class OptimizerResults(Results, Configurable):
    _run: Run
    _input: PathLike | None = None
    # Kept for the density matrices that they cache.
    _public: tuple[Ensemble, list[DMRGState]] | None = None
    _dmrg_results: tuple[DMRGResult, ...] = ()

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
        error = estimated_error(self._state) if self.settings.accuracy else None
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
            figures = self.extrapolation, estimated_error(self._state), settings.accuracy
            log.note("%s", estimate_line(*figures, checked=self.converged))
        space = self._run.source.space
        if space and space.orbitals.mol.symmetry and not settings.point_group:
            if log.verbose >= lib.logger.NOTE:  # else nobody would read what takes a second
                log.note("%s", irreps_line([state.irrep for state in self.states or ()]))
            log.note(POINT_GROUP_NOTE)
