"""Fills the integral arrays from sorted records, and refuses those without real symmetry."""

from collections.abc import Callable

import numpy as np
from pyscf import lib

from ...errors import InputError
from ...system.memory import FEWER_ORBITALS, available_megabytes
from ..checks import ONE_BODY_TOLERANCE, TWO_BODY_TOLERANCE
from ..interaction import (
    DenseInteraction,
    Interaction,
    ProductInteraction,
    largest,
    pair_index,
    simplest_form,
    triangle,
)
from .layouts import Sorted
from .records import Records

SIGNIFICANT, SAME_CONSTANT = 1e-8, 1e-9  # shares of the largest record of a kind

Position = Callable[[np.ndarray], np.ndarray]  # from indices that count from 0


def _contradiction(chunks: list[Records], position: Position, place: int) -> InputError:
    same = [records.where(position(records.indices - 1) == place) for records in chunks]
    values, lines = (
        np.concatenate([getattr(x, name) for x in same]) for name in ("values", "lines")
    )
    a, b = sorted((values.argmin(), values.argmax()), key=lines.__getitem__)
    return InputError(
        f"line {lines[b]}: the value {values[b]:.10g} differs from {values[a]:.10g} on line "
        f"{lines[a]}, though symmetry makes them equal. Non-Hermitian (transcorrelated) "
        "Hamiltonians and complex orbitals are not supported"
    )


def _scale(chunks: list[Records]) -> float:
    return max((largest(records.values) for records in chunks), default=0.0)


def _fill(chunks: list[Records], size: int, position: Position, share: float) -> np.ndarray:
    """Return the packed array.

    Records for one place may differ by `share` of the largest, and are averaged.

    Pages of the array that no record touches cost no memory.
    """
    array, seen = np.zeros(size), np.zeros(size, bool)
    for records in chunks:
        places = position(records.indices - 1)
        array[places], seen[places] = records.values, True
    if np.count_nonzero(seen) == sum(len(records.values) for records in chunks):
        return array
    tolerance, shifts, counts = share * _scale(chunks), np.zeros(size), np.zeros(size, np.int32)
    for records in chunks:
        places = position(records.indices - 1)
        differences = records.values - array[places]
        if (clash := abs(differences) > tolerance).any():
            raise _contradiction(chunks, position, places[clash.argmax()])
        np.add.at(shifts, places, differences)
        np.add.at(counts, places, np.int32(1))
    places = np.flatnonzero(shifts)
    array[places] += shifts[places] / counts[places]
    return array


def _refuse_fourfold(chunks: list[Records], size: int, position: Position, same_spin: bool) -> None:
    """Refuse complex orbitals.

    Real orbitals make (ij|kl) = (ji|kl), so a sound file lists both for all or for none.
    """

    def crossed(records: Records) -> np.ndarray:
        i, j, k, l = records.indices
        return (i > j) != (k > l)

    def off_diagonal(records: Records) -> np.ndarray:
        i, j, k, l = records.indices
        chosen = (i != j) & (k != l)
        return chosen & ~((i == k) & (j == l) | (i == l) & (j == k)) if same_spin else chosen

    if not any((crossed(records) & off_diagonal(records)).any() for records in chunks):
        return
    significant = SIGNIFICANT * _scale(chunks)
    chunks = [records.where(off_diagonal(records)) for records in chunks]
    listed = np.zeros((2, size), bool)
    for records in chunks:
        listed[crossed(records).astype(int), position(records.indices - 1)] = True
    chunks = [records.where(abs(records.values) > significant) for records in chunks]
    both = [listed[:, position(records.indices - 1)].all(0) for records in chunks]
    if any(contents.any() for contents in both):
        for records, contents in zip(chunks, both):
            records.refuse(
                ~contents,
                "has no partner (ji|kl), though others have. That is the 4-fold symmetry of "
                "complex orbitals (Lz or momentum), which are not supported; use real orbitals",
            )


def _pair(indices: np.ndarray) -> np.ndarray:
    return pair_index(indices[0], indices[1])


def _two_body(contents: Sorted, name: str) -> np.ndarray:
    pairs = triangle(contents.norb)

    def position(indices: np.ndarray) -> np.ndarray:
        left, right = _pair(indices[:2]), _pair(indices[2:])
        return left * pairs + right if name == "ab" else pair_index(left, right)

    size = pairs**2 if name == "ab" else triangle(pairs)
    array = _fill(contents.blocks[name], size, position, TWO_BODY_TOLERANCE)
    same_spin = contents.layout != "restricted" and name != "ab"
    _refuse_fourfold(contents.blocks[name], size, position, same_spin)
    return array.reshape(pairs, pairs) if name == "ab" else array


def _between_densities(records: Records) -> np.ndarray:
    i, j, k, l = records.indices
    return (i == j) & (k == l)


def interaction_from(contents: Sorted) -> Interaction:
    norb, restricted, chunks = contents.norb, contents.layout == "restricted", contents.blocks["aa"]
    if restricted and all((_between_densities(x) | (x.values == 0)).all() for x in chunks):
        chunks = [records.where(_between_densities(records)) for records in chunks]
        couplings = _fill(chunks, triangle(norb), lambda x: _pair(x[::2]), TWO_BODY_TOLERANCE)
        return ProductInteraction.from_couplings(lib.unpack_tril(couplings))
    needed = (5 if restricted else 32) * triangle(norb) ** 2
    if needed > (free := 1e6 * available_megabytes()):
        raise InputError(
            f"the integrals of {norb} orbitals need {needed / 1e9:.1f} GB of memory, "
            f"but {free / 1e9:.1f} GB is free. {FEWER_ORBITALS}"
        )
    if restricted:
        return DenseInteraction(norb, (_two_body(contents, "aa"),))
    return simplest_form(norb, tuple(_two_body(contents, name) for name in ("aa", "ab", "bb")))


def one_body_from(contents: Sorted) -> np.ndarray:
    names = "a" if contents.layout == "restricted" else "ab"
    packed = [
        _fill(contents.blocks[name], triangle(contents.norb), _pair, ONE_BODY_TOLERANCE)
        for name in names
    ]
    return lib.unpack_tril(np.array([packed[0], packed[-1]]))


def constant_from(contents: Sorted) -> float:
    """Return the constant. Records of value 0 may be mere separators."""
    chunks = [records.where(records.values != 0) for records in contents.constants]
    try:
        return float(_fill(chunks, 1, lambda x: np.zeros(x.shape[1], int), SAME_CONSTANT)[0])
    except InputError as error:
        where = str(error).partition(", though")[0]
        raise InputError(f"{where}, though both are the core energy") from None
