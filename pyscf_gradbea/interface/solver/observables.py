"""What PySCF asks a solver about a state that it has found."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import fci

from ...errors import InputError, Unsupported
from ..options import Configurable
from ..state import NO_VECTOR, DMRGState
from . import nevpt2
from .nevpt2_roots import NEVPT2Roots
from .refusals import missing_attribute


def _not_normal_ordered(dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """Return <p† q r† s>, which PySCF gives for reorder=False."""
    return dm2 + np.einsum("ps,qr->pqrs", dm1, np.eye(len(dm1)))


class SolverObservables(Configurable):
    """The methods have the arguments of PySCF's solvers, with a `DMRGState` as `ci`."""

    _nevpt2 = NEVPT2Roots([])

    def make_rdm1s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `ci.make_rdm1s()`: the alpha and beta density matrices, each of shape (n, n)."""
        return self._checked(ci, norb).make_rdm1s()

    def make_rdm1(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> np.ndarray:
        """Return `ci.make_rdm1()`: the density matrix summed over the spins, shape (n, n)."""
        return self._checked(ci, norb).make_rdm1()

    def make_rdm12(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `ci.make_rdm12()`, or with `reorder=False` `dm2[p,q,r,s] = <p† q r† s>`."""
        dm1, dm2 = self._checked(ci, norb).make_rdm12()
        return dm1, dm2 if reorder else _not_normal_ordered(dm1, dm2)

    def make_rdm2(self, ci: Any, *arguments: Any, **options: Any) -> np.ndarray:
        """Return the second array of `make_rdm12`, shape (n, n, n, n)."""
        return self.make_rdm12(ci, *arguments, **options)[1]

    def make_rdm12s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[Any, Any]:
        """Return `ci.make_rdm12s()`: (alpha, beta), and (aa, ab, bb) of two particles."""
        (alpha, beta), (aa, ab, bb) = self._checked(ci, norb).make_rdm12s()
        if not reorder:
            aa, bb = _not_normal_ordered(alpha, aa), _not_normal_ordered(beta, bb)
        return (alpha, beta), (aa, ab, bb)

    def spin_square(self, ci: Any, norb: int, nelec: Any, **_: Any) -> tuple[float, float]:
        """Return ⟨S²⟩ and the multiplicity 2S + 1 of `ci`."""
        return self._checked(ci, norb).spin_square()

    def states_transform_ci_for_orbital_rotation(
        self, ci: Any, norb: int, nelec: Any, u: Any
    ) -> Any:
        """Return the states for orbitals that have been multiplied by `u`, as `natorb` needs."""
        if not isinstance(ci, (list, tuple)):
            return self._nevpt2.turned(self._checked(ci, norb), np.asarray(u))
        roots = [self._checked(root, norb)._in_orbitals(np.asarray(u)) for root in ci]
        self._nevpt2 = NEVPT2Roots(roots)
        return roots

    def trans_rdm1s(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `bra.trans_rdm1s(ket)`: the alpha and beta transition density matrices."""
        return self._checked(bra, norb).trans_rdm1s(ket)

    def trans_rdm1(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> np.ndarray:
        """Return `dm[p,q] = <bra| q† p |ket>` summed over the spins, shape (n, n)."""
        return self._checked(bra, norb).trans_rdm1(ket)

    def trans_rdm12(
        self,
        bra: Any,
        ket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `bra.trans_rdm12(ket)`, or with `reorder=False` `dm2 = <bra| p† q r† s |ket>`."""
        dm1, dm2 = self._checked(bra, norb).trans_rdm12(self._checked(ket, norb))
        return dm1, dm2 if reorder else _not_normal_ordered(dm1.T, dm2)

    def make_rdm123(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `ci.make_rdm123()`, or with `reorder=False` `dm3 = <p† q r† s t† u>` and so on."""
        state = self._checked(ci, norb)
        return state.make_rdm123() if reorder else state._excitation_products()

    @property
    def large_ci(self) -> Callable[..., list[Any]]:
        """`large_ci(ci, norb, nelec, tol=0.1, return_strs=True)` lists determinants as PySCF does.

        They are in the caller's orbitals. Above a million determinants the solver lacks this
        method, so that `mc.analyze` leaves it out.
        """
        if any(not root._has_vector for root in self._nevpt2.roots):
            raise missing_attribute("large_ci")
        return self._large_ci

    def _large_ci(
        self, ci: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[Any]:
        vector = np.asarray(self._checked(ci, norb))
        return fci.addons.large_ci(vector, norb, ci._sector.nelec, tol, return_strs)

    def _make_dm123(self, ci: Any, norb: int, *_: Any) -> tuple[np.ndarray, ...]:
        """Return the expectation values of E_pq, E_pq E_rs and E_pq E_rs E_tu, for `mrpt.NEVPT`."""
        try:
            return nevpt2.densities(self._checked(ci, norb), self._settings())
        except BaseException:
            self._nevpt2.put_back()
            raise

    def nevpt_intermediate(self, name: str, norb: int, nelec: Any, ci: Any) -> Any:
        """Return the array "A16" or "A22", for which `mrpt.NEVPT` asks in this order."""

        def compute() -> np.ndarray:
            done = True
            try:
                array = nevpt2.intermediate(name, self._checked(ci, norb), self._settings())
                done = name == "A22"
                return array
            finally:
                if done:
                    self._nevpt2.put_back()

        return nevpt2.Deferred(compute) if name == "A16" else compute()

    @staticmethod
    def _checked(ci: Any, norb: int) -> DMRGState:
        if isinstance(ci, list) and all(isinstance(root, DMRGState) for root in ci):
            raise InputError(f"expected one state, got {len(ci)}; choose a root, as in mc.ci[0]")
        if isinstance(ci, (np.ndarray, list)):
            raise Unsupported(f"GradBEASolver {NO_VECTOR}")
        if not isinstance(ci, DMRGState) or ci._sector.norb != norb:
            raise InputError(
                f"expected the state of {norb} orbitals that kernel returned, got {ci!r:.80}"
            )
        return ci
