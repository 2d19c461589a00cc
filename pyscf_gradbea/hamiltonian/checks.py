"""Turns what a user passes as integrals, electrons or a rotation into checked arrays."""

from numbers import Real
from typing import Any

import numpy as np
from pyscf import lib

from ..errors import InputError
from .interaction import SAME_SPINS, Interaction, largest, simplest_form, triangle

MAX_ORBITALS = 1000
# Shares of the largest integral. In a nearly dependent basis, rounding costs a four-index
# transformation most of its digits. Hamiltonians that are not Hermitian differ by far more.
ONE_BODY_TOLERANCE, TWO_BODY_TOLERANCE = 1e-6, 1e-4


def real_array(name: str, value: Any) -> np.ndarray:
    """Return a finite, real copy of `value`."""
    try:
        array = np.asarray(value)
        if np.iscomplexobj(array) and largest(array.imag) <= 1e-10 * largest(array.real):
            array = array.real
        if array.dtype.kind in "biuf":
            array = np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers with a regular shape") from error
    if np.iscomplexobj(array):
        raise InputError(f"{name} is complex; only real values are supported")
    if array.dtype != float:
        raise InputError(f"{name} must be numeric, got {type(value).__name__}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite: it holds NaN or infinity")
    return array


def _symmetrized(name: str, array: np.ndarray, mirror: np.ndarray, rule: str) -> np.ndarray:
    tolerance = ONE_BODY_TOLERANCE if name == "h1" else TWO_BODY_TOLERANCE
    if (error := largest(array - mirror)) > tolerance * largest(array):
        raise InputError(f"{name} is not symmetric: {rule} fails by {error:.1e}")
    return (array + mirror) / 2


def check_h1(h1: Any) -> np.ndarray:
    """Return h1 with shape (n, n), or (2, n, n) only where the spins differ."""
    h1 = real_array("h1", h1)
    if h1.ndim < 2 or h1.shape[:-2] not in ((), (2,)) or not h1.shape[-1] == h1.shape[-2] > 0:
        raise InputError(f"h1 must have shape (n, n) or (2, n, n), got {h1.shape}")
    h1 = _symmetrized("h1", h1, h1.swapaxes(-1, -2), "h[i,j] = h[j,i]")
    return h1[0] if h1.ndim == 3 and largest(h1[0] - h1[1]) <= SAME_SPINS * largest(h1) else h1


def _check_block(name: str, block: Any, norb: int, mixed: bool) -> np.ndarray:
    eri, pairs = real_array(name, block), triangle(norb)
    if eri.shape in ((norb,) * 4, (norb**2,) * 2, (norb**4,)):
        eri = eri.reshape((norb,) * 4)
        hint = " (chemists' order and real orbitals are expected)"
        eri = _symmetrized(name, eri, eri.transpose(1, 0, 2, 3), "(ij|kl) = (ji|kl)" + hint)
        eri = _symmetrized(name, eri, eri.transpose(0, 1, 3, 2), "(ij|kl) = (ij|lk)" + hint)
        i, j = np.tril_indices(norb)
        eri = np.ascontiguousarray(eri[i, j][:, i, j])
    elif eri.shape in ((pairs, pairs), (pairs**2,)):
        eri = eri.reshape(pairs, pairs)
    elif eri.shape == (triangle(pairs),):
        return lib.unpack_tril(eri) if mixed else eri
    else:
        raise InputError(
            f"{name} has shape {eri.shape}, which does not fit the {norb} orbitals of h1: "
            f"expected {(norb,) * 4}, {(pairs, pairs)} or {(triangle(pairs),)}"
        )
    return eri if mixed else lib.pack_tril(_symmetrized(name, eri, eri.T, "(ij|kl) = (kl|ij)"))


def check_eri(eri: Any, norb: int) -> Interaction:
    """Return the interaction from one array in any of PySCF's packings, or three of them: (aa, ab,
    bb).
    """
    if isinstance(eri, (tuple, list)) and len(eri) == 3:
        by_spin = real_array("eri", eri[0]).shape not in ((), (3,), (3, 3, 3))
    else:
        shape = np.shape(eri) if isinstance(eri, np.ndarray) else ()
        by_spin = shape[:1] == (3,) and shape not in ((3,), (3, 3), (3, 3, 3, 3))
    if not by_spin:
        return simplest_form(norb, (_check_block("eri", eri, norb, mixed=False),))
    names = "aa", "ab", "bb"
    blocks = [_check_block(f"eri[{s}]", x, norb, mixed=s == "ab") for s, x in zip(names, eri)]
    return simplest_form(norb, tuple(blocks))


def whole_number(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise InputError(f"{name} must be a whole number, got {value!r}")
    return int(float(value))


def check_electrons(nelec: Any, norb: int, spin: Any = None) -> tuple[int, int]:
    """Return (alpha, beta), from that pair or from a count and 2S.

    The default spin is the lowest.
    """
    if isinstance(nelec, (tuple, list)) or np.ndim(nelec):
        if len(nelec) != 2:
            raise InputError(f"nelec must be a number or (alpha, beta), got {nelec!r}")
        alpha, beta = (whole_number("nelec", count) for count in nelec)
        if spin is not None and spin != alpha - beta:
            raise InputError(f"nelec={nelec} contradicts spin={spin}, which is alpha − beta")
    else:
        total = whole_number("nelec", nelec)
        spin = total % 2 if spin is None else whole_number("spin", spin)
        if (total + spin) % 2:
            raise InputError(f"{total} electrons cannot have spin 2S = {spin}: the parities differ")
        alpha, beta = (total + spin) // 2, (total - spin) // 2
    if not (0 <= alpha <= norb and 0 <= beta <= norb):
        raise InputError(
            f"impossible electron count or spin: nelec = {alpha + beta} with 2S = {alpha - beta} "
            f"puts {alpha} alpha and {beta} beta electrons in {norb} orbitals"
        )
    return alpha, beta


def check_rotation(name: str, value: Any, norb: int) -> np.ndarray:
    """Return the rotation with shape (1, n, n) or (2, n, n), made orthogonal to rounding, as text
    files need.
    """
    u = real_array(name, value)
    if u.shape not in ((norb, norb), (1, norb, norb), (2, norb, norb)):
        raise InputError(
            f"{name} must have shape ({norb}, {norb}) or (2, {norb}, {norb}), got {u.shape}"
        )
    u = u.reshape(-1, norb, norb)
    error = abs(u.transpose(0, 2, 1) @ u - np.eye(norb)).max()
    if not error <= 1e-5:
        raise InputError(f"{name} is not orthogonal: u.T @ u is off the identity by {error:.1e}")
    return u if error < 1e-13 else nearest_orthogonal(u)


def nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    return left @ right
