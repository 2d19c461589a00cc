"""New orders of the orbitals for the energy stage, whose own small steps never exchange two."""

from typing import NamedTuple

import numpy as np

from ..mps.sifting import sifted_order
from ..mps.state import MPS
from .ordering import compact_order, compact_saving
from .records import Point
from .run import Run
from .two_mode import disentangle_bonds, sort_modes

GATE_SWEEPS = 3
# Shares of its own cost that an order must save. With none that does, gates alone propose one.
LEAST_COMPACT_SAVING, LEAST_SIFTED_SAVING = 0.1, 0.01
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
        self.least = {"compact": LEAST_COMPACT_SAVING} | dict.fromkeys(CUTS, LEAST_SIFTED_SAVING)

    def _after_gates(self, u: np.ndarray, state: MPS) -> tuple[np.ndarray, MPS]:
        for _ in range(GATE_SWEEPS):
            u, state = disentangle_bonds(self.run, u, state)
        return u, state

    def propose(self, held: Point) -> Proposal:
        """The first kind of order that promises enough."""
        run, (u, state, _) = self.run, held
        ties = run.engine.mutual_information(state)
        if (order := compact_order(ties, run.rng, self.least["compact"])) is not None:
            moved = self._after_gates(*sort_modes(run, u, state, order))
            return Proposal(*moved, "compact", compact_saving(ties, order))
        for kind, share in CUTS.items():
            kept = max(1, int(share * state.bond_dim))
            order, saving = sifted_order(state, kept, run.engine.check_deadline)
            if saving > self.least[kind]:  # no gates, which would push weak orbitals back out
                return Proposal(*sort_modes(run, u, state, order), kind, saving)
        return Proposal(*self._after_gates(u, state), "gates")

    def reject(self, proposal: Proposal) -> None:
        """The next of its kind must promise more, or it would be the same one again."""
        self.least[proposal.kind] += proposal.saving
