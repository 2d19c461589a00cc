"""What PySCF asks a solver about a state that it has found."""

from typing import Any, NoReturn

import numpy as np
from pyscf import fci

from ..errors import InputError, Unsupported
from ..options import Configurable
from ..state import NO_VECTOR, DMRGState
from . import callers, nevpt2


def _not_normal_ordered(dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """<p† q r† s>, which PySCF gives for reorder=False."""
    return dm2 + np.einsum("ps,qr->pqrs", dm1, np.eye(len(dm1)))


class Observables(Configurable):
    def make_rdm1s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The alpha and beta density matrices."""
        return self._checked(ci, norb).make_rdm1s()

    def make_rdm1(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> np.ndarray:
        return self._checked(ci, norb).make_rdm1()

    def make_rdm12(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Summed over spins, with dm2[p,q,r,s] = <p† r† s q> as in PySCF."""
        dm1, dm2 = self._checked(ci, norb).make_rdm12()
        return dm1, dm2 if reorder else _not_normal_ordered(dm1, dm2)

    def make_rdm2(self, ci: Any, *arguments: Any, **options: Any) -> np.ndarray:
        return self.make_rdm12(ci, *arguments, **options)[1]

    def make_rdm12s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[Any, Any]:
        """(alpha, beta) and (aa, ab, bb)."""
        (alpha, beta), (aa, ab, bb) = self._checked(ci, norb).make_rdm12s()
        if not reorder:
            aa, bb = _not_normal_ordered(alpha, aa), _not_normal_ordered(beta, bb)
        return (alpha, beta), (aa, ab, bb)

    def spin_square(self, ci: Any, norb: int, nelec: Any, **_: Any) -> tuple[float, float]:
        """<S²> and the multiplicity."""
        return self._checked(ci, norb).spin_square()

    def states_transform_ci_for_orbital_rotation(
        self, ci: Any, norb: int, nelec: Any, u: Any
    ) -> Any:
        """`natorb` calls this name for a `ci` that is no array; given the usual one, it would
        solve again and keep the old energy."""
        callers.shield_roots_from_nevpt2()
        if isinstance(ci, (list, tuple)):
            return [self._checked(root, norb)._in_orbitals(np.asarray(u)) for root in ci]
        return self._checked(ci, norb)._in_orbitals(np.asarray(u))

    def trans_rdm1s(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._checked(bra, norb).trans_rdm1s(ket)

    def trans_rdm1(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> np.ndarray:
        """dm[p,q] = <bra| q† p |ket>."""
        return self._checked(bra, norb).trans_rdm1(ket)

    @property
    def trans_rdm12(self) -> NoReturn:
        """Multi-state MC-PDFT asks through `super`, which passes `__getattr__` by."""
        raise callers.missing_attribute("trans_rdm12")

    def large_ci(
        self, ci: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[Any]:
        """The leading determinants in the caller's orbitals, as PySCF lists them."""
        if not self._checked(ci, norb)._has_vector:
            message = (
                "this state is too large for determinants in the caller's orbitals. "
                "mc.ci.large_ci(tol) lists its leading configurations in its own, mc.ci.u"
            )
            if not callers.is_analyzing():
                raise Unsupported(message)
            self._log().note("%s", message)  # and the rest of the analysis goes on
            return []
        return fci.addons.large_ci(np.asarray(ci), norb, ci._sector.nelec, tol, return_strs)

    def _make_dm123(self, ci: Any, norb: int, *_: Any) -> tuple[np.ndarray, ...]:
        """For `mrpt.NEVPT`: the expectation values of E_pq, E_pq E_rs and E_pq E_rs E_tu."""
        return nevpt2.densities(self._checked(ci, norb), self._settings())

    def nevpt_intermediate(self, name: str, norb: int, nelec: Any, ci: Any) -> np.ndarray:
        """For `mrpt.NEVPT`: "A16", then "A22"."""
        integrals = callers.nevpt2_integrals()
        return nevpt2.intermediate(name, self._checked(ci, norb), self._settings(), integrals)

    @staticmethod
    def _checked(ci: Any, norb: int) -> DMRGState:
        if isinstance(ci, list) and all(isinstance(root, DMRGState) for root in ci):
            raise InputError(f"expected one state, got {len(ci)}; choose a root, as in mc.ci[0]")
        if isinstance(ci, (np.ndarray, list)):
            raise Unsupported(f"an array was given as the state: GradBEASolver {NO_VECTOR}")
        if not isinstance(ci, DMRGState) or ci._sector.norb != norb:
            raise InputError(
                f"expected the state of {norb} orbitals that kernel returned, got {ci!r:.80}"
            )
        return ci
