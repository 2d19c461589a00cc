"""A state's density matrices to another state."""

from typing import Any

import numpy as np
from pyscf import fci, lib

from ..errors import InputError
from ..mps.observables.transition import transition_density
from ..mps.projection import as_sz, to_sz
from ..mps.state import MPS
from .observables import StateObservables
from .transitions import carried, excitation_products


class StateTransitions(StateObservables):
    _last_carried: tuple[np.ndarray, int, MPS] | None = None

    def trans_rdm1s(self, ket: "StateTransitions") -> tuple[np.ndarray, np.ndarray]:
        """Return `dm[p,q] = <self| q† p |ket>` for alpha and for beta, each of shape (n, n).

        Args:
            ket: A state of the same source, in any optimized orbitals. In `su2` its total spin may
                differ. Both then have the S_z of the lower spin, with Condon and Shortley's phases.
        """
        alpha, beta = self._one_particle(ket, by_spin=True)
        return alpha, beta

    def trans_rdm1(self, ket: "StateTransitions") -> np.ndarray:
        """Return the sum of `trans_rdm1s` over the spins, shape (n, n)."""
        return np.add(*self._one_particle(ket, by_spin=False))

    def trans_rdm12(self, ket: "StateTransitions") -> tuple[np.ndarray, np.ndarray]:
        """Return `trans_rdm1`, and `dm2[p,q,r,s] = <self| p† r† s q |ket>` summed over spins."""
        excess, norb = self._common_excess(ket), self._sector.norb
        if self._is_small and ket._is_small:
            return fci.direct_spin1.trans_rdm12(*self._for_pyscf(ket, excess))
        u, bra, other = self._in_common_orbitals(ket, excess, by_spin=False)
        products = excitation_products(
            u, bra, other, 2, self._threads or lib.num_threads(), self._log
        )
        dm1 = np.einsum("pqrr->qp", products) / (sum(self._sector.nelec) or 1)
        return dm1, products - np.einsum("sp,qr->pqrs", dm1, np.eye(norb))

    def _common_excess(self, ket: Any) -> int:
        """Return the 2 S_z that both states can have. Raises InputError if there is none."""
        own, theirs = self._sector, getattr(ket, "_sector", None)
        if theirs and (own.norb, sum(own.nelec)) == (theirs.norb, sum(theirs.nelec)):
            sectors = sorted((own, theirs), key=lambda x: (x.symmetry == "su2", x.twos))
            excess, other = (x.nelec[0] - x.nelec[1] for x in sectors)
            if excess == other or sectors[1].symmetry == "su2" and abs(excess) <= abs(other):
                return excess
        raise InputError(
            f"a transition needs a state of {own}, or in su2 of another spin; got {ket!r:.120}"
        )

    def _for_pyscf(self, ket: "StateTransitions", excess: int) -> tuple[Any, ...]:
        count = sum(self._sector.nelec)
        return (
            self._vector(excess),
            ket._vector(excess),
            self._sector.norb,
            ((count + excess) // 2, (count - excess) // 2),
        )

    def _in_common_orbitals(
        self, ket: "StateTransitions", excess: int, by_spin: bool
    ) -> tuple[np.ndarray, MPS, MPS]:
        u = np.broadcast_to(
            ket._ensemble.u, np.broadcast_shapes(self._ensemble.u.shape, ket._ensemble.u.shape)
        )
        if self._last_carried is None or not (
            np.array_equal(self._last_carried[0], u) and self._last_carried[1] == excess
        ):
            self._last_carried = u, excess, carried(self._ensemble, u, excess, self._log)
        bra, other = self._last_carried[2], ket._ensemble.mps
        if by_spin or bra.sector != other.sector:
            bra, other = (as_sz(to_sz(x, excess)) for x in (bra, other))
        return u, bra, other

    def _one_particle(self, ket: "StateTransitions", by_spin: bool) -> np.ndarray:
        excess = self._common_excess(ket)
        if self._has_vector and ket._has_vector and not np.array_equal(self.u, ket.u):
            return np.array(fci.direct_spin1.trans_rdm1s(*self._for_pyscf(ket, excess)))
        u, bra, other = self._in_common_orbitals(ket, excess, by_spin)
        own = transition_density(bra, other)
        return np.pad(u @ own @ u.swapaxes(1, 2), [(0, 2 - len(own)), (0, 0), (0, 0)]).swapaxes(
            1, 2
        )
