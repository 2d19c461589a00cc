"""New orders of the orbitals for the energy stage, whose own small steps never exchange two."""

from typing import NamedTuple

import numpy as np

from ..mps.sifting import sifted_order
from ..mps.state import MPS
from .ordering import compact_cost, compact_order, reseated_cost, reseated_order, saving
from .records import Point
from .run import Run
from .two_mode import disentangle_bonds, sort_modes

GATE_SWEEPS = 3
# Shares of its own cost that an order must save. With none that does, gates alone propose one.
LEAST_SAVINGS = {"compact": 0.1, "reseated": 0.01, "shallow": 0.01, "deep": 0.01}
# A state knows nothing of what D has dropped, so sifting cuts it to these shares of D. The shallow
# cut is nearer the truth; the deep one depends less on the order that the state was made in.
CUTS = {"shallow": 3 / 4, "deep": 1 / 2}


class Proposal(NamedTuple):
    u: np.ndarray
    state: MPS
    kind: str
    saving: float = 0.0


class Proposer:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.least = dict(LEAST_SAVINGS)
        # These take turns, or one that always promises a little would shut out the others.
        self.queue = ["reseated", *CUTS]

    def _after_gates(self, u: np.ndarray, state: MPS) -> tuple[np.ndarray, MPS]:
        for _ in range(GATE_SWEEPS):
            u, state = disentangle_bonds(self.run, u, state)
        return u, state

    def _order(self, kind: str, state: MPS, ties: np.ndarray) -> tuple[np.ndarray | None, float]:
        """An order of this kind, if any promises enough, and the share of its cost it saves."""
        run, least = self.run, self.least[kind]
        if kind in CUTS:
            kept = max(1, int(CUTS[kind] * state.bond_dim))
            sifted, saved = sifted_order(state, kept, run.engine.check_deadline)
            return (sifted if saved > least else None), saved
        if kind == "compact":
            order, cost = compact_order(ties, run.rng, least), compact_cost
        else:
            order, cost = reseated_order(ties, least), reseated_cost
        return order, 0.0 if order is None else saving(cost, ties, order)

    def propose(self, held: Point) -> Proposal:
        """The first kind of order that promises enough."""
        u, state, _ = held
        ties = self.run.engine.mutual_information(state)
        for kind in ("compact", *self.queue):
            order, saved = self._order(kind, state, ties)
            if order is None:
                continue
            self.queue.sort(key=lambda waiting: waiting == kind)
            moved = sort_modes(self.run, u, state, order)
            if kind not in CUTS:  # after sifting, gates would push weak orbitals back out
                moved = self._after_gates(*moved)
            return Proposal(*moved, kind, saved)
        return Proposal(*self._after_gates(u, state), "gates")

    def reject(self, proposal: Proposal) -> None:
        """The next of its kind must promise more, or it would be the same one again."""
        self.least[proposal.kind] += proposal.saving
