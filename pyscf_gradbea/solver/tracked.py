"""What a solver knows of a state between its calls."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of
from ..method.records import Ensemble, Root
from ..state import DMRGState


def landmarks(hamiltonian: Hamiltonian) -> np.ndarray:
    """Matrices that turn with the orbitals, at [kind, spin]: h1 less its mean level, and the
    potentials of a uniform spin and of a uniform charge."""
    h1, uniform = h1_by_spin(hamiltonian), np.eye(hamiltonian.norb)
    level = np.trace(h1.sum(0)) / (2 * hamiltonian.norb)
    potential = interaction_of(hamiltonian).potential
    spin, charge = (potential(np.array([uniform, sign * uniform])) for sign in (-1, 1))
    return np.array([h1 - level * uniform, spin, charge])


def as_states(hamiltonian: Hamiltonian, held: Ensemble, *rest: Any) -> list[DMRGState]:
    """The first keeps the intruders for the next call, for as long as it lives."""
    states = [DMRGState(hamiltonian, root, *rest) for root in held.singles()]
    states[0]._intruders = held.intruders
    return states


@dataclass(frozen=True, eq=False)
class Tracked:
    """`marks` are the landmarks of the Hamiltonian that it was found for.

    `travelled` adds up the drift since the last search from scratch. `improved_at` holds the total
    and active energies at the last change of orbitals. `accurate` says that the last search
    reached the accuracy, where one was asked for.
    """

    held: Ensemble
    marks: np.ndarray
    discarded_weight: float
    truncation_error: float = 0.0
    improved_at: tuple[float, float] = (np.inf, np.inf)
    travelled: float = 0.0
    accurate: bool = False
    converged: bool = False

    @classmethod
    def of(cls, states: Sequence[DMRGState], weights: Sequence[float]) -> "Tracked":
        first = states[0]
        roots = tuple(Root(x._held.mps, x.energy, weight) for x, weight in zip(states, weights))
        held, marks = (
            Ensemble(first._held.u, roots, first._intruders),
            landmarks(first._hamiltonian),
        )
        return cls(held, marks, first.discarded_weight, **first._track)

    def as_states(self, hamiltonian: Hamiltonian, threads: int) -> list[DMRGState]:
        names = "truncation_error", "improved_at", "travelled", "accurate"
        rest = self.discarded_weight, threads, {name: getattr(self, name) for name in names}
        return as_states(hamiltonian, self.held, *rest)

    def drift(self, marks: np.ndarray) -> float:
        """The largest relative change to these landmarks."""
        changes, sizes = (
            np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (marks - self.marks, self.marks)
        )
        return float(np.max(changes / (sizes + 1e-3 * sizes.max() + 1e-300)))
