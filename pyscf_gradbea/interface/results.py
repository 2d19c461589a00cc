"""What a run shows of its results, whether an optimizer or a checkpoint file holds it."""

import os
from dataclasses import astuple, dataclass, field

import numpy as np

from .. import checkpoint
from ..dmrg.ensemble import Ensemble, lowest
from ..dmrg.extrapolation import Extrapolation, mean_of
from ..errors import InputError
from ..method.estimates import estimates
from ..method.records import Cycle, Progress, RunState, count_cycles
from ..method.settings import Settings
from ..system.files import PathLike
from .observables import StateObservables, public_rotation
from .state import DMRGState


@dataclass(frozen=True)
class DMRGResult:
    """The result of DMRG at one bond dimension. Energies are in hartree, or in a model's own unit.

    Attributes:
        bond_dim: The D that was asked for.
        energy: The state's expectation value, or the weighted mean of several.
        sweep_energy: The last two-site sweep's eigenvalue, which belongs to no state of this D.
        discarded_weight: The largest of that sweep.
        state: The root that has all the weight, or else the lowest.
        states: Every root, in rising order.
    """

    bond_dim: int
    energy: float
    sweep_energy: float
    discarded_weight: float
    state: DMRGState = field(repr=False, compare=False)
    states: list[DMRGState] = field(repr=False, compare=False)

    @property
    def e_states(self) -> np.ndarray:
        """The expectation value of each root, shape (nroots,)."""
        return np.array([state.energy for state in self.states])


class Results:
    """The results of a run. They describe its lowest states, and are None until there are any."""

    @property
    def _state(self) -> RunState:
        raise NotImplementedError

    @property
    def _accuracy(self) -> float | None:
        raise NotImplementedError

    @property
    def _best(self) -> Ensemble:
        if self._state.progress is None:
            raise InputError("there is no result yet: call run() or restore() first")
        return self._state.best

    @property
    def u(self) -> np.ndarray | None:
        """The new orbitals as columns, in chain order, so that `h_new = u.T @ h @ u`.

        The shape is (n, n), or (2, n, n) with `unrestricted`.
        """
        return self._state.progress and public_rotation(self._best.u)

    @property
    def e_tot(self) -> float | None:
        """The state's expectation value with the core energy, or the weighted mean of several.

        It is in hartree, or in a model's own unit. The state's bond dimension is at most D.
        """
        return self._state.progress and self._best.energy

    @property
    def e_states(self) -> np.ndarray | None:
        """The expectation value of each root in rising order, shape (nroots,)."""
        return self._state.progress and np.array(self._best.energies)

    @property
    def extrapolation(self) -> Extrapolation | None:
        """The estimate of the exact `e_tot`, or None where the run supports none.

        At a fixed D it is measured when the run ends, unless `max_time` is up, and is not checked.
        """
        return mean_of(fits, self._best.weights) if (fits := self.extrapolations) else None

    @property
    def extrapolations(self) -> list[Extrapolation] | None:
        """The same for each root, in the order of `e_states`. `accuracy` holds for every one."""
        return estimates(self._best) if self.history else None

    @property
    def e_start(self) -> float | None:
        """The energy before the first rotation step, in the orbitals that `start` chose."""
        starts = self._state.cycles if self._state.started else self.history[-1:]
        return starts[0].energy if starts else None

    @property
    def history(self) -> list[Cycle]:
        """A `Cycle` for the first DMRG, and one for each later step of the orbitals or of D."""
        return list(self._state.history)

    @property
    def cycles(self) -> int:
        """The number of cycles that have moved the orbitals."""
        return count_cycles(self.history)

    @property
    def stop_reason(self) -> str | None:
        """Why the run ended.

        It is `"converged"`, `"max_cycle"`, `"max_time"`, `"interrupted"` or `"failed"`. With
        `accuracy` it may be `"max_bond_dim"`, where `bond_dim` or the memory ends the growth of D.
        """
        return self._state.stop_reason

    @property
    def converged(self) -> bool:
        """Whether `stop_reason` is `"converged"`.

        With `accuracy`, the estimated error is then below it, and the check has passed.
        """
        return self.stop_reason == "converged"


class Checkpoint(Results):
    """The results in a checkpoint file, read without the Hamiltonian.

    Args:
        path: The `chkfile` of an optimizer or of a solver.
        group: Its `chkgroup`.

    Attributes:
        options: The options that define the calculation, by name.
        norb: The number of orbitals.
        nelec: The numbers of alpha and of beta electrons.
        bond_dims: The values of D that `GradBEAOrbitalOptimizer.dmrg` has begun.

    Raises:
        InputError: The file is damaged, of a newer format, or holds no checkpoint.

    Example:
        >>> Checkpoint("run.h5").e_tot
    """

    def __init__(self, path: PathLike, group: str = Settings.chkgroup) -> None:
        self._saved = checkpoint.load(path, group)
        self.options, (_, self.norb, self.nelec) = self._saved.options, astuple(self._best.sector)
        self.bond_dims = [entry.bond_dim for entry in self._state.schedule]

    @staticmethod
    def exists(path: PathLike, group: str = Settings.chkgroup) -> bool:
        """Return whether `path` holds a checkpoint. A file that is not HDF5 is an `InputError`."""
        return checkpoint.holds_checkpoint(path, group)

    @property
    def _state(self) -> RunState:
        return self._saved.state

    @property
    def _accuracy(self) -> float | None:
        return self.options["accuracy"]

    @property
    def lowest_state(self) -> StateObservables:
        """The lowest root in the file, which may be one that `dmrg` has left."""
        best, finished = self._best, (x.swept for x in self._state.schedule if x.finished)
        ensemble = lowest(best, *(Ensemble.after(best.u, x, best.weights) for x in finished))
        return StateObservables(ensemble.singles()[0])


def results_of(run: Results | PathLike) -> Results:
    results = Checkpoint(run) if isinstance(run, (str, os.PathLike)) else run
    if not isinstance(results, Results) or not results.history:
        raise InputError("expected an optimizer that has run, or the path of a checkpoint")
    return results


def progress_of(run: Results | PathLike) -> Progress:
    """Return the history and the states of an optimizer or a checkpoint, for pictures."""
    progress = results_of(run)._state.progress
    assert progress
    return progress
