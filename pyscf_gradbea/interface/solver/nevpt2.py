"""What PySCF's NEVPT2 needs of a state, with no four-particle density.

That density enters only through W_cσ = Σ (cj|ki) E_ki a_jσ. So each W_c|ψ> is compressed into an
MPS, and a transition density of five indices takes its place. PySCF assembles the rest.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from pyscf.mrpt.nevpt2 import make_a16, make_a22

from ...backend.memory_model import density_megabytes
from ...errors import Unsupported
from ...hamiltonian.hamiltonian import energy_unit
from ...method.settings import Settings
from ...mps.state import exact_bond_dim, truncates
from ...system.memory import check_memory
from ..perturbers import NEVER_ZERO, with_further_site, workers
from ..state import DMRGState
from ..transitions import transformed

WIDENING = 2  # of D for W_c|ψ>, which is just enough for its one-particle part
COPIES = 8  # of an N⁶ array, at PySCF's peak

# In A17, which PySCF forms after it has asked for A16, and before it uses that.
ONE_BODY, TWO_BODY = "pi,cabi->abcp", "kpij,cabjki->abcp"

einsum = partial(np.einsum, optimize=True)


class _ByBLAS(np.ndarray):
    """PySCF contracts N⁸ terms with plain `einsum`, which this makes many times as fast."""

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        plain = [x.view(np.ndarray) if isinstance(x, _ByBLAS) else x for x in arguments]
        return (einsum if function is np.einsum else function)(*plain, **options)


class _Witness(np.ndarray):
    """A density matrix that notes in `seen` what `einsum` contracts it with, by the subscripts.

    PySCF gives a solver no integrals for A16 and A22. Its own differ from the state's if only one
    of them is density-fitted, or if it has mixed a full or empty active orbital with others.
    """

    seen: dict[str, np.ndarray] | None = None

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.einsum and self.seen is not None and arguments[0] in (ONE_BODY, TWO_BODY):
            self.seen[arguments[0]] = arguments[1]
        return super().__array_function__(function, (np.ndarray,), arguments, options)


class Deferred:
    """An array that is computed when NumPy first needs it."""

    def __init__(self, compute: Callable[[], np.ndarray]) -> None:
        self._array = cache(compute)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return function(*(self._array() if x is self else x for x in arguments), **options)


def _check(state: DMRGState, settings: Settings) -> None:
    norb, limit = state._sector.norb, settings.max_memory
    advice = "Most of it is for arrays of N⁶ numbers, which pyscf_gradbea.NEVPT2 does without"
    megabytes = density_megabytes(state._sector, state.bond_dim, 3, COPIES)
    check_memory(f"NEVPT2 on {norb} orbitals", megabytes, advice, limit)
    state._check_for_perturbation()


def densities(state: DMRGState, settings: Settings) -> tuple[np.ndarray, ...]:
    """Return the expectation values of E_pq, E_pq E_rs and E_pq E_rs E_tu."""
    _check(state, settings)
    state._for_nevpt2 = dict(zip("123", state._excitation_products()))
    witnesses = tuple(x.view(_Witness) for x in state._for_nevpt2.values())
    for witness in witnesses:
        witness.seen = state._for_nevpt2
    return witnesses


def _contracted(
    state: DMRGState, settings: Settings, one: np.ndarray, eri: np.ndarray
) -> np.ndarray:
    """Return <E_pq E_rs Σ_σ a†_aσ (W_cσ + Σ_j one_cj a_jσ)> at [p, q, r, s, a, c]."""
    u, norb = state._ensemble.u[0], len(one)
    mps = with_further_site(state._ensemble.mps, full=False)
    bond_dim = WIDENING * max(state.bond_dim, 32)
    if not truncates(state._sector, bond_dim):
        bond_dim = exact_bond_dim(mps.sector)
    if not any(mps.sector.nelec):
        return np.zeros((norb,) * 6)

    def density(engine: Any, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        return engine.contracted_density(mps, one, two, bond_dim)

    limits = min(settings.threads * settings.ranks, norb), settings.max_memory, state._log
    with workers(mps, density_megabytes(mps.sector, mps.bond_dim, 3, COPIES), *limits) as each:
        result = np.stack(each(density, u.T @ one @ u, transformed(eri, [u.T] * 4)), -1)
    return transformed(result, [u] * 6)


def _commutator(eri: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return [E_pq, X_ac] at [..., p, q, a, c], from the values of E E at the last indices of
    `pairs`.
    """
    result = einsum("ikqa,...pcik->...pqac", eri, pairs)
    result += einsum("qkja,...jcpk->...pqac", eri, pairs)
    result -= einsum("ipja,...jciq->...pqac", eri, pairs)
    closed = einsum("ikja,...jqik->...qa", eri, pairs)
    for p in range(len(eri)):
        result[..., p, :, :, p] -= closed
    return result


def _four_particle_terms(
    state: DMRGState, settings: Settings, h1: np.ndarray, eri: np.ndarray
) -> dict[str, np.ndarray]:
    """Return PySCF's f3ca = <E E Y_ac> and f3ac = <E E X_ac>, with Y_ac = Σ (cj|ki) E_aj E_ki and
    X_ac = Σ (aj|ki) E_jc E_ik.

    The second follows from the first, with X moved to the left.
    """
    dm3, exchange = state._for_nevpt2["3"], np.einsum("cjji->ci", eri)
    # With h1, most of W cancels, and less is lost to the compression.
    one = h1 + NEVER_ZERO * energy_unit(state._hamiltonian)
    f3ca = _contracted(state, settings, one, eri)
    f3ca += dm3 @ (exchange - one).T
    # X†_ac = Y_ca + Σ (aj|ki) [E_ki, E_cj]
    adjoint = f3ca.swapaxes(4, 5) + einsum("ajkc,pqrskj->pqrsac", eri, dm3)
    adjoint -= (dm3 @ exchange.T).swapaxes(4, 5)
    f3ac = adjoint.transpose(3, 2, 1, 0, 4, 5)
    f3ac += _commutator(eri, dm3)
    f3ac += _commutator(eri, dm3.transpose(4, 5, 0, 1, 2, 3)).transpose(2, 3, 0, 1, 4, 5)
    return {"f3ca": f3ca, "f3ac": f3ac}


def intermediate(name: str, state: DMRGState, settings: Settings) -> np.ndarray:
    """Return A16 or A22 of Angeli, Cimiraglia and Malrieu (2002).

    The arrays are let go after A22.
    """
    if not state._for_nevpt2.keys() >= {ONE_BODY, TWO_BODY}:
        raise Unsupported("this version of PySCF's NEVPT2 does not show its active integrals")
    own, eri = state._hamiltonian, state._for_nevpt2[TWO_BODY].transpose(0, 2, 1, 3)
    h1 = state._for_nevpt2[ONE_BODY] + np.einsum("mjjn->mn", eri)
    arrays, vector = state._for_nevpt2, state._vector() if state._is_small else None
    if vector is None and "f3ca" not in arrays:
        arrays |= _four_particle_terms(state, settings, h1, eri)
    state._for_nevpt2 = arrays if name == "A16" else {}
    assemble = {"A16": make_a16, "A22": make_a22}[name]
    h1, h2 = h1.view(_ByBLAS), eri.transpose(0, 2, 1, 3).view(_ByBLAS)
    return assemble(h1, h2, arrays, vector, own.norb, own.nelec)
