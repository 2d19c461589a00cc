"""The state of a run, as plain data. A checkpoint holds all of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..backend.messages import Swept
from ..dmrg.ensemble import Ensemble
from ..dmrg.extrapolation import Extrapolation
from ..dmrg.growth import Pace
from ..dmrg.schedules import Rounds
from ..hamiltonian.hamiltonian import Hamiltonian
from ..mps.state import MPS
from ..orbitals.mean_field import MeanField


@dataclass(frozen=True, eq=False)
class Cycle:
    """One entry of a run's `history`. Energies are in hartree, or in a model's own unit.

    Attributes:
        cycle: Its place in the list.
        stage: `"start"`, `"descent"`, `"refine"`, `"above"` for sweeps that came down from twice
            the D, or `"growth"` for a larger D. A lower state that the check finds adds its own
            `"start"`. A `"trial"` is not yet converged at D, and the next entry replaces it.
        energy: The expectation value of this cycle's state, or the weighted mean of several.
        sweep_energy: The eigenvalue of the two-site sweep, which belongs to no state of bond
            dimension D. In a cycle with no such sweep it is `energy`.
        bea: The block entropy area, in nats.
        entropies: The Rényi entropy of each bond, shape (n − 1,).
        von_neumann: The von Neumann entropy of each bond, shape (n − 1,).
        gradient_norm: The norm of the BEA's gradient, or in `"refine"` and `"above"` of the
            energy's. It is NaN in `"growth"`.
        discarded_weight: The largest of the latest two-site sweep.
        seconds: The time since the run began, earlier jobs included.
        bond_dim: The D of this cycle.
        e_states: The expectation value of each root, shape (nroots,).
        two_site: Whether this cycle had a two-site sweep that measures the truncation at its D.
    """

    cycle: int
    stage: str
    energy: float
    sweep_energy: float
    bea: float
    entropies: np.ndarray = field(repr=False)
    von_neumann: np.ndarray = field(repr=False)
    gradient_norm: float
    discarded_weight: float
    seconds: float
    bond_dim: int
    e_states: np.ndarray = field(repr=False)
    two_site: bool = field(default=True, repr=False)


def orbital_cycles(history: Iterable[Cycle]) -> list[Cycle]:
    """Return the cycles that optimized the orbitals, as opposed to a first DMRG or a larger D."""
    return [cycle for cycle in history if cycle.stage in ("descent", "refine", "above")]


def count_cycles(history: Iterable[Cycle]) -> int:
    return len(orbital_cycles(history))


class Progress(NamedTuple):
    """The ensembles of the first DMRG, of the lowest energy and of the last record.

    Until the start is chosen, that record is a "trial", which the next one replaces.
    `given` is the lowest of those in the caller's own orbitals, if they were tried.
    """

    first: Ensemble
    best: Ensemble
    current: Ensemble
    history: tuple[Cycle, ...]
    given: Ensemble | None = None
    pace: Pace = Pace()


class SpareRoots(NamedTuple):
    """The joint state of the best roots and spare ones, whose last sweeps had `bond_dim`.

    `error` is what the next sweeps must resolve. `repeats` counts the steps at an exact D.
    `gap` is that of the lowest spare root, and `level` the mean energy of the wanted ones.
    """

    joint: MPS
    bond_dim: int
    error: float
    repeats: int = 0
    gap: float = 0.0
    level: float = -np.inf


class Check(NamedTuple):
    """How far the best state has come through the check behind `converged`.

    `expanding` says that each larger D needs the residual. `waiting` are the candidates' guesses,
    once they are sought.
    `spare` are the roots that are still too close to be dropped. `resolved` says that they have
    been told apart, and `lowest_root` that the `candidate` is the lowest of them.
    """

    expanding: bool = False
    waiting: tuple[MPS, ...] | None = None
    candidate: Progress | None = None
    passed: bool = False
    spare: SpareRoots | None = None
    resolved: bool = False
    lowest_root: bool = False


class ScheduleEntry(NamedTuple):
    """DMRG on its way to one of the bond dimensions that `dmrg` was given."""

    bond_dim: int
    reached: int
    swept: Swept
    gain: float  # of the last step in D
    rounds: Rounds | None = None  # once it has reached `bond_dim`

    @property
    def finished(self) -> bool:
        return self.rounds is not None and self.rounds.finished


class Tracking(NamedTuple):
    """What a solver knows of a state that it follows from one Hamiltonian to the next.

    `drift` is the relative change of the integrals in the last step, and `travelled` its sum since
    the last search from scratch. `accurate` says that this search reached the accuracy.
    `improved_at` holds the total and the active energy at the last change of orbitals. `before` is
    the last Hamiltonian, and `converged` says whether the state had converged under it.

    `fits` are the roots' extrapolations, measured from their own energies, and `size_error` is how
    far the mean lies above the exact one. `step_drift` is the drift since the caller's last own
    step, such as a geometry. `in_casscf` says that the last call was a micro iteration, and `moved`
    that this one has the orbitals of another geometry. `unchallenged` is about the most by which
    any level has moved since DMRG last started afresh.
    """

    truncation_error: float = 0.0
    improved_at: tuple[float, float] = (np.inf, np.inf)
    travelled: float = 0.0
    accurate: bool = False
    fits: tuple[Extrapolation, ...] = ()
    size_error: float = 0.0
    step_drift: float = np.inf
    in_casscf: bool = False
    moved: bool = False
    drift: float = 0.0
    new_options: bool = False
    before: Hamiltonian | None = None
    converged: bool = False
    unchallenged: float = 0.0


class RunState(NamedTuple):
    """It is replaced whole, so an interrupt never splits it.

    `stage` names a row of the recipe, which has taken `steps` steps, has added `own_cycles` to the
    history, and carries `memory` from one step to the next. `first_dmrg_due` says that the current
    state is not yet converged at the full D, and `refined` that the energy stage has run.
    `rivals` are the densities of mean fields that the check is to race, or None if the run has had
    no start of its own. `schedule` is how far `dmrg` has come from the best state. `fallback` is
    the result if time ends before there is another.
    """

    stage: str = ""
    steps: int = 0
    memory: Any = None
    mean_field: MeanField | None = None
    first_dmrg_due: bool = True
    progress: Progress | None = None
    seconds: float = 0.0
    stop_reason: str | None = None
    schedule: tuple[ScheduleEntry, ...] = ()
    fallback: Progress | None = None
    tracking: Tracking = Tracking()
    own_cycles: int = 0
    refined: bool = False
    rivals: tuple[np.ndarray, ...] | None = None

    def entering(self, stage: str) -> "RunState":
        return self._replace(stage=stage, steps=0, own_cycles=0, memory=None)

    def with_ensemble(self, ensemble: Ensemble, **tracking: Any) -> "RunState":
        """Return the state with this ensemble, no history, and these changes to `tracking`."""
        progress = Progress(ensemble, ensemble, ensemble, ())
        return self._replace(progress=progress, tracking=self.tracking._replace(**tracking))

    def with_best(self, best: Ensemble) -> "RunState":
        assert self.progress
        return self._replace(progress=self.progress._replace(best=best))

    def with_pace(self, pace: Pace) -> "RunState":
        assert self.progress
        return self._replace(progress=self.progress._replace(pace=pace))

    def moved(self, turn: np.ndarray, shift: float) -> "RunState":
        """Return the state for the same Hamiltonian in other orbitals. The stage begins anew.

        Among those orbitals the old ones are `turn`, and their rounding adds `shift` to energies.
        """
        assert self.progress

        def moved(old: Ensemble) -> Ensemble:
            return old.with_energies(x + shift for x in old.energies)._replace(u=turn @ old.u)

        first, best, current, history, given, pace = self.progress
        energies = "energy", "sweep_energy", "e_states"
        history = tuple(replace(x, **{k: getattr(x, k) + shift for k in energies}) for x in history)
        pace = pace._replace(limit=pace.limit + shift)
        progress = Progress(
            moved(first), moved(best), moved(current), history, given and moved(given), pace
        )
        if mean_field := self.mean_field:
            density, fock = (turn @ x @ turn.transpose(0, 2, 1) for x in mean_field[1:])
            mean_field = MeanField(mean_field.energy + shift, density, fock)
        rivals = self.rivals and tuple(turn @ x @ turn.transpose(0, 2, 1) for x in self.rivals)
        return self._replace(progress=progress, mean_field=mean_field, memory=None, rivals=rivals)

    @property
    def history(self) -> tuple[Cycle, ...]:
        return self.progress.history if self.progress else ()

    @property
    def best(self) -> Ensemble:
        assert self.progress
        return self.progress.best

    @property
    def current(self) -> Ensemble:
        assert self.progress
        return self.progress.current

    @property
    def pace(self) -> Pace:
        assert self.progress
        return self.progress.pace

    @property
    def fitted_at(self) -> int:
        """The largest D at which the orbitals were optimized, or 0."""
        return max((cycle.bond_dim for cycle in orbital_cycles(self.history)), default=0)

    @property
    def started(self) -> bool:
        return bool(self.history) and self.history[-1].stage != "trial"

    @property
    def cycles(self) -> tuple[Cycle, ...]:
        """The history from its latest first DMRG on; a new D brings a new one."""
        starts = [i for i, cycle in enumerate(self.history) if cycle.stage == "start"]
        return self.history[starts[-1] :] if starts else ()
