"""What an optimizer shows of the run that it holds."""

import numpy as np
from pyscf import lib

from .dmrg.extrapolation import DMRGResult, Extrapolation
from .errors import InputError
from .files import PathLike
from .hamiltonian.hamiltonian import Hamiltonian, group_of
from .hamiltonian.source import Source
from .method.records import Cycle, Ensemble, RunState
from .method.stages.growth import estimate
from .mps.entropy import Renyi
from .mps.roots import RootForms
from .options import Configurable
from .report import estimate_line, root_lines
from .settings import Settings
from .state import DMRGState


class Results(Configurable):
    """They describe the lowest-energy states met, and are None before there are any."""

    _state: RunState
    _held_under: Settings
    _source: Source | None
    _dmrg_results: list[DMRGResult]
    # Kept for the density matrices that they cache.
    _public: tuple[Ensemble, list[DMRGState]] | None = None

    def _hamiltonian_under(self, settings: Settings) -> Hamiltonian:
        raise NotImplementedError

    def _best(self) -> Ensemble:
        if self._state.progress is None:
            raise InputError("there is no result yet: call run() or restore() first")
        return self._state.best

    @property
    def u(self) -> np.ndarray | None:
        """The new orbitals as columns, in chain order: h_new = u.T @ h @ u."""
        if self._state.progress is None:
            return None
        u = self._best().u.copy()
        return u if len(u) == 2 else u[0]

    @property
    def mo_coeff(self) -> np.ndarray | None:
        """The source's orbitals with the active ones times `u`, or `u` if it has none.

        Where PySCF would misread them in chain order, they keep the source's order of irreps.
        """
        if self._state.progress is None or self._source is None:
            return self.u
        u, group = self._best().u, group_of(self._hamiltonian_under(self._held_under))
        if group and self._source.misreads(group, u[0], bool(self._best().intruders)):
            u = np.array([group.in_own_places(x) for x in u])
        return self._source.orbitals.rotated(u)

    @property
    def e_tot(self) -> float | None:
        """The expectation value of the state held, core energy included; of several, their mean."""
        return self._best().energy if self._state.progress else None

    @property
    def e_states(self) -> np.ndarray | None:
        """Each root's expectation value, in rising order."""
        return np.array(self._best().energies) if self._state.progress else None

    @property
    def states(self) -> list[DMRGState] | None:
        """Those of `e_states`."""
        if self._state.progress is None:
            return None
        if self._public is None or self._public[0] is not self._best():
            self._public = self._best(), self._public_states(self._best(), self._discarded_weight())
        return list(self._public[1])

    @property
    def state(self) -> DMRGState | None:
        """The root that has all the weight, as after `state_specific_`, or else the lowest."""
        return states[self._root()] if (states := self.states) else None

    def _root(self) -> int:
        weights = self._best().weights
        return weights.index(1) if 1 in weights else 0

    def _discarded_weight(self) -> float:
        energy = self._best().energy
        return min(self.history, key=lambda cycle: abs(cycle.energy - energy)).discarded_weight

    def _public_states(self, held: Ensemble, discarded_weight: float) -> list[DMRGState]:
        hamiltonian, threads = self._hamiltonian_under(self._held_under), self._settings().threads
        return [DMRGState(hamiltonian, x, discarded_weight, threads) for x in held.singles()]

    @property
    def extrapolation(self) -> Extrapolation | None:
        """With `accuracy`, the estimate of the exact energy, if the run supports one."""
        if self._state.progress is None or self._held_under.accuracy is None:
            return None
        return estimate(self._state)

    @property
    def e_start(self) -> float | None:
        """The energy before the first rotation step, in the orbitals that `start` chose."""
        starts = self._state.cycles if self._state.started else self.history[-1:]
        return starts[0].energy if starts else None

    @property
    def bea(self) -> float | None:
        if self._state.progress is None:
            return None
        forms = RootForms.of(self._best().mps, self._best().weights)
        return float(forms.entropies(Renyi(self._held_under.renyi)).sum())

    @property
    def history(self) -> list[Cycle]:
        return list(self._state.history)

    @property
    def stop_reason(self) -> str | None:
        """One of converged, max_cycle, max_time, max_bond_dim, interrupted and failed."""
        return self._state.stop_reason

    @property
    def converged(self) -> bool:
        return self.stop_reason == "converged"

    @property
    def dmrg_results(self) -> list[DMRGResult]:
        """What the last call of `dmrg` finished, even if it was interrupted."""
        return list(self._dmrg_results)

    def save_mps(self, folder: PathLike, tag: str = "KET") -> None:
        """Writes `state`, so that `DMRGDriver(scratch=folder).load_mps(tag)` reads it."""
        self._public_states(self._best(), 0.0)[self._root()].save_mps(folder, tag)

    def _report_end(self, log: lib.logger.Logger) -> None:
        under, reached = self._held_under, self.history[-1].bond_dim
        group = group_of(self._hamiltonian_under(under))
        symmetry = under.symmetry + (f", irrep {group.name}" if group else "")
        log.note(
            "gradBEA stopped (%s): E = %.10f at D = %d (%s), from %.10f",
            *(self.stop_reason, self.e_tot, reached, symmetry, self.e_start),
        )
        if under.nroots > 1:
            log.note("%s", root_lines(self._best()))
        if under.accuracy is not None:
            figures = self.extrapolation, self._best().energy, under.accuracy
            log.note("%s", estimate_line(*figures, checked=self.converged))
