"""Keeps a CASCI's roots in its own orbitals through PySCF's NEVPT2.

NEVPT2 turns one root into natural orbitals, and stores it in the list that it shares with the
CASCI. The CASCI's orbitals stay as they were, so the root is put back once NEVPT2 has read it.
"""

import numpy as np

from ...errors import InputError
from ..state import DMRGState


class NEVPT2Roots:
    """`roots` is the very list that the CASCI holds."""

    def __init__(self, roots: list[DMRGState]) -> None:
        self.roots = roots
        self._last: tuple[DMRGState, DMRGState, np.ndarray] | None = None  # old, new, the turn
        self._earlier_turns: list[np.ndarray] = []
        self._awaited = False

    def rotated_root(self, root: DMRGState, turn: np.ndarray) -> DMRGState | None:
        """Return the root in the orbitals `turn`.

        After a NEVPT2 on another root the result is None, which makes PySCF call `kernel`.
        """
        self._last = root, root._in_orbitals(turn), turn
        self._awaited = bool(self._earlier_turns)
        return None if self._awaited else self._last[1]

    def awaited_root(self, h1: np.ndarray) -> DMRGState | None:
        """Return the root that `rotated_root` has kept back, once `h1` confirms its orbitals."""
        if not (self._awaited and self._last):
            return None
        (old, new, turn), self._awaited = self._last, False
        candidates = turn, *(x @ turn for x in self._earlier_turns)
        right, *wrong = (abs(x.T @ old._hamiltonian.h1 @ x - h1).max() for x in candidates)
        if min(wrong) < right - 1e-6:
            raise InputError(
                "this NEVPT object has run, and is no longer in the orbitals of the CASCI's roots. "
                "Make a new one, with mrpt.NEVPT(mc, root)"
            )
        return new

    def put_back(self) -> None:
        if self._last and any(x is self._last[1] for x in self.roots):
            old, new, turn = self._last
            self.roots[:] = (old if x is new else x for x in self.roots)
            self._earlier_turns.append(turn)
