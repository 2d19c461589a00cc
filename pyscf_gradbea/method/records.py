"""The state of a run, as plain data. A checkpoint holds all of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..backend.messages import Swept
from ..dmrg.schedules import Rounds
from ..mps.roots import basis_weights, join_roots, split_roots
from ..mps.state import MPS, Sector
from ..orbitals.mean_field import MeanField


class Root(NamedTuple):
    mps: MPS
    energy: float  # its expectation value
    weight: float = 1.0


class Ensemble(NamedTuple):
    """What is optimized: one rotation, (1, n, n) or (2, n, n), and states in those orbitals.

    `intruders` are lower states of another angular momentum, which DMRG must carry along.
    """

    u: np.ndarray
    roots: tuple[Root, ...]
    intruders: tuple[MPS, ...] = ()

    @classmethod
    def of(cls, u: np.ndarray, mps: MPS, energy: float) -> "Ensemble":
        # As a checkpoint gives it back, since a product's rounding depends on the layout.
        return cls(np.ascontiguousarray(u), (Root(mps, energy),))

    @classmethod
    def found(cls, u: np.ndarray, swept: Swept, weights: Sequence[float]) -> "Ensemble":
        states = split_roots(swept.state)
        roots = tuple(map(Root, states, swept.energies or [swept.energy], weights))
        return cls(np.ascontiguousarray(u), roots, tuple(states[len(roots) :]))

    def replacing(self, swept: Swept) -> Swept:
        """With these states in the place of what the sweeps have left."""
        energies = tuple(self.energies) if len(self.roots) > 1 else ()
        return swept._replace(state=self.mps, energy=self.energy, energies=energies)

    def singles(self) -> list["Ensemble"]:
        if len(self.roots) == 1 and not self.intruders:
            return [self]
        return [Ensemble.of(self.u, root.mps, root.energy) for root in self.roots]

    @property
    def energies(self) -> list[float]:
        return [root.energy for root in self.roots]

    @property
    def weights(self) -> list[float]:
        return [root.weight for root in self.roots]

    @property
    def sector(self) -> Sector:
        return self.roots[0].mps.sector

    @property
    def energy(self) -> float:
        return sum(root.weight * root.energy for root in self.roots)

    @property
    def mps(self) -> MPS:
        """The one state, or the joint state of several."""
        states = [*(root.mps for root in self.roots), *self.intruders]
        return join_roots(states, basis_weights(self.weights + [0.0] * len(self.intruders)))


def lowest(*ensembles: Ensemble) -> Ensemble:
    return min(ensembles, key=lambda ensemble: ensemble.energy)


@dataclass(frozen=True, eq=False)
class Cycle:
    """One entry of `history`; docs/reference.md describes the attributes."""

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
    two_site: bool = field(default=True, repr=False)  # whether it had such a sweep


def count_cycles(history: Iterable[Cycle]) -> int:
    """Those that moved the orbitals, as opposed to a first DMRG."""
    return sum(cycle.stage in ("descent", "refine") for cycle in history)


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


class Check(NamedTuple):
    """How far the best state has come through the check behind `converged`.

    `expanding` says that rungs need the residual, and `refuted` that none has had it since the
    check disproved the estimate. `waiting` are the rivals' guesses, or None before the search.
    """

    expanding: bool = False
    refuted: bool = False
    waiting: tuple[MPS, ...] | None = None
    rival: Progress | None = None
    passed: bool = False


class Climb(NamedTuple):
    """DMRG on its way to one of the bond dimensions that `dmrg` was given."""

    bond_dim: int
    reached: int
    found: Swept
    gain: float  # of the last rung
    rounds: Rounds | None = None  # once it has reached `bond_dim`

    @property
    def finished(self) -> bool:
        return self.rounds is not None and self.rounds.finished


class RunState(NamedTuple):
    """It is replaced whole, so an interrupt never splits it.

    `stage` names a row of the recipe, which has taken `steps` steps and carries `memory` from one
    to the next. `first_dmrg_due` says that the current state is not yet converged at the full D.
    `ladder` is how far `dmrg` has come from the best state.
    """

    stage: str = ""
    steps: int = 0
    memory: Any = None
    mean_field: MeanField | None = None
    first_dmrg_due: bool = True
    progress: Progress | None = None
    seconds: float = 0.0
    stop_reason: str | None = None
    ladder: tuple[Climb, ...] = ()

    def entering(self, stage: str) -> "RunState":
        return self._replace(stage=stage, steps=0, memory=None)

    def moved(self, turn: np.ndarray, shift: float) -> "RunState":
        """For the same Hamiltonian in other orbitals, among which the old ones are `turn`, and
        whose rounding adds `shift` to the energies. The stage begins anew."""
        assert self.progress

        def moved(held: Ensemble) -> Ensemble:
            roots = tuple(root._replace(energy=root.energy + shift) for root in held.roots)
            return held._replace(u=turn @ held.u, roots=roots)

        first, best, current, history, given = self.progress
        energies = "energy", "sweep_energy", "e_states"
        history = tuple(replace(x, **{k: getattr(x, k) + shift for k in energies}) for x in history)
        progress = Progress(
            moved(first), moved(best), moved(current), history, given and moved(given)
        )
        if mean_field := self.mean_field:
            density, fock = (turn @ x @ turn.transpose(0, 2, 1) for x in mean_field[1:])
            mean_field = MeanField(mean_field.energy + shift, density, fock)
        return self._replace(progress=progress, mean_field=mean_field, memory=None)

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
    def started(self) -> bool:
        return bool(self.history) and self.history[-1].stage != "trial"

    @property
    def cycles(self) -> tuple[Cycle, ...]:
        """The history from its latest first DMRG on; a new D brings a new one."""
        starts = [i for i, cycle in enumerate(self.history) if cycle.stage == "start"]
        return self.history[starts[-1] :] if starts else ()
