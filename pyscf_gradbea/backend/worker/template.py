"""A saved MPO with blanks for its integrals. block2 loads one far faster than it builds it.

Each number in the file is a constant, or a short sum over integrals that all lie on the same set
of orbitals. Two MPOs of marked integrals reveal which sum stands where, so nothing here depends on
block2's formulas or on the layout of its files.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..messages import Blocks

if TYPE_CHECKING:
    from scipy import sparse

SMALL_NORB = 8  # four on each side of the middle, so that every kind of sum occurs
HEADER_BYTES = 64  # block2 leaves some of these unset
TOP_BYTE_UNIT = 2.0**16  # a number times the unit differs in its last byte alone
SETS_PER_OCTAVE = 2**15  # single precision tells so many apart, and has octaves for 95 orbitals
ROUNDINGS = 200  # by which block2's sum may differ from ours, in units of the last place

Save = Callable[[np.ndarray, Blocks], np.ndarray]  # from h1 and blocks to the bytes of their MPO


def _numbers(data: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the number that begins at each byte."""
    return np.ndarray(len(data) - dtype.itemsize + 1, dtype, data, strides=(1,))


def _differences(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return HEADER_BYTES + np.flatnonzero(a[HEADER_BYTES:] != b[HEADER_BYTES:])


def _flat(h1: np.ndarray, blocks: Blocks) -> np.ndarray:
    rows, columns = np.tril_indices(h1.shape[-1])
    return np.concatenate([h1[:, rows, columns], *blocks], axis=None)


class Layout:
    """Numbers each flat integral by its set of orbitals (`sets`), and within that (`places`)."""

    def __init__(self, norb: int, symmetry: str) -> None:
        self.norb, pairs = norb, np.array(np.tril_indices(norb), np.int16)
        same = np.array(np.tril_indices(pairs.shape[1]))
        couples = [same, np.indices([pairs.shape[1]] * 2), same] if symmetry == "sz" else [same]
        self.shapes = [(2, pairs.shape[1]), *(couple.shape[1:] for couple in couples)]
        two_body = (pairs[:, couple].reshape(4, -1) for couple in couples)
        orbitals = np.sort(np.hstack([np.tile(pairs, (2, 2)), *two_body]), axis=0)
        orbitals[1:] = np.where(orbitals[1:] == orbitals[:-1], orbitals[0], orbitals[1:])
        keys = np.ravel_multi_index(tuple(np.sort(orbitals, axis=0)), (norb,) * 4)
        _, self.sets, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        self._by_set, self._starts = np.argsort(self.sets, kind="stable"), np.cumsum(sizes) - sizes
        self.places = np.argsort(self._by_set) - self._starts[self.sets]

    def find(self, sets: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self._by_set[self._starts[sets] + places]

    def integrals(self, flat: np.ndarray) -> tuple[np.ndarray, Blocks]:
        parts = np.split(flat, np.cumsum([np.prod(shape) for shape in self.shapes[:-1]]))
        lower, *blocks = (part.reshape(shape) for part, shape in zip(parts, self.shapes))
        h1, (rows, columns) = np.empty((2, self.norb, self.norb)), np.tril_indices(self.norb)
        h1[:, rows, columns] = h1[:, columns, rows] = lower
        return h1, tuple(blocks)


class Template(NamedTuple):
    data: np.ndarray
    blanks: np.ndarray  # their first bytes
    sums: "sparse.csr_array"  # [blank, flat integral]
    dtype: np.dtype

    def filled(self, h1: np.ndarray, blocks: Blocks) -> np.ndarray:
        """Return the MPO's bytes for these integrals. They are valid until the next call."""
        _numbers(self.data, self.dtype)[self.blanks] = self.sums @ _flat(h1, blocks)
        return self.data


def _kinds_of_sum(
    save: Save, layout: Layout, marks: np.ndarray, dtype: np.dtype
) -> np.ndarray | None:
    """Return the coefficients at [kind, place], by rising total.

    They show when one mark is doubled.
    """
    factors = [1, TOP_BYTE_UNIT, *(1 + (layout.places == place) for place in range(len(marks)))]
    plain, scaled, *doubled = (save(*layout.integrals(x * marks[layout.places])) for x in factors)
    if any(len(other) != len(plain) for other in (scaled, *doubled)):
        return None
    blanks = _differences(plain, scaled) - dtype.itemsize + 1
    totals, examples = np.unique(_numbers(plain, dtype)[blanks].astype(float), return_index=True)
    changes = np.array([_numbers(other, dtype)[blanks[examples]] - totals for other in doubled])
    return changes.T / marks


def learn_template(save: Save, norb: int, symmetry: str, dtype: np.dtype) -> Template | None:
    """Return the MPO's template, or None if a byte that depends on the integrals is left
    unexplained.
    """
    from scipy import sparse  # not at the start of every worker, many of which never get here

    small, layout = Layout(SMALL_NORB, symmetry), Layout(norb, symmetry)
    marks = np.random.default_rng(0).uniform(1, 2, small.places.max() + 1)
    if (kinds := _kinds_of_sum(save, small, marks, dtype)) is None:
        return None

    # A blank's value in the first file tells its kind, and its ratio to the second's its set.
    flat, totals = marks[layout.places], kinds @ marks
    factors = 1, TOP_BYTE_UNIT * np.exp2(layout.sets / SETS_PER_OCTAVE)
    data, scaled = (save(*layout.integrals(x * flat)) for x in factors)
    if len(data) != len(scaled):
        return None
    top, rounding = dtype.itemsize - 1, ROUNDINGS * np.finfo(dtype).eps
    usual = np.isin(np.arange(256), totals.astype(dtype).view(np.uint8)[top :: top + 1])
    blanks = np.flatnonzero((usual[data] & (data != scaled))[top:])  # spares most candidates
    values = _numbers(data, dtype)[blanks]
    kind = np.searchsorted((totals[1:] + totals[:-1]) / 2, values)
    known = abs(values - totals[kind]) < rounding
    blanks, kind, values = blanks[known], kind[known], values[known]
    with np.errstate(invalid="ignore", divide="ignore"):
        octaves = np.log2(_numbers(scaled, dtype)[blanks].astype(float) / values / TOP_BYTE_UNIT)
    _numbers(scaled, dtype)[blanks] = values
    sets = (octaves * SETS_PER_OCTAVE).round()
    if len(_differences(data, scaled)) or not (abs(octaves * SETS_PER_OCTAVE - sets) < 0.3).all():
        return None

    sets = sets.astype(int)
    terms = sparse.csr_array(kinds)[kind]
    columns = layout.find(np.repeat(sets, np.diff(terms.indptr)), terms.indices)
    sums = sparse.csr_array((terms.data, columns, terms.indptr), (len(blanks), len(flat)))
    return Template(data, blanks, sums, dtype)
