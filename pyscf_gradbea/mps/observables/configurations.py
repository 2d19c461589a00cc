"""The leading determinants, or configuration state functions, of a state of any size."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np

from ..schmidt import schmidt_form
from ..spin import coupling
from ..state import MPS, Key, Label, Sector

DETERMINANT_LETTERS = {(0, 0): "0", (1, 1): "a", (1, 0): "a", (1, -1): "b", (2, 0): "2"}


@cache
def _uncoupled(fictitious: int, before: int, after: int, key: Key) -> float:
    """Return a 6j symbol, for the block `key` to take the real orbitals' spin from `before` to
    `after`.
    """
    left, local, right = (label[1] for label in key)
    stored = coupling(fictitious, before, left), coupling(left, local, right)[:, :, 0]
    wanted = coupling(before, local, after), coupling(fictitious, after, right)[:, :, 0]
    return float(np.einsum("abc,cd,bde,ae->", *stored, *wanted, optimize=True))


def _letters(sector: Sector, string: str, key: Key) -> Iterator[tuple[str, float]]:
    if sector.symmetry != "su2":
        yield DETERMINANT_LETTERS[key[1]], 1.0
        return
    twos = string.count("+") - string.count("-")
    for letter, step in (("+", 1), ("-", -1)) if key[1][1] else ((str(key[1][0]), 0),):
        if twos + step >= 0:
            yield letter, _uncoupled(sector.twos, twos, twos + step, key)


def leading_configurations(state: MPS, least: float) -> list[tuple[float, str]]:
    """Return all whose coefficient exceeds `least` in size, the largest first.

    In canonical form the norm of a string's beginning bounds every coefficient that follows from
    it, so at most 1 / least² are ever held.
    """
    sector = state.sector
    begun: dict[str, dict[Label, np.ndarray]] = {"": {sector.first_label: np.ones(1)}}
    for site in schmidt_form(state).state.sites:
        grown: dict[str, dict[Label, np.ndarray]] = defaultdict(dict)
        for string, amplitudes in begun.items():
            for key in (key for key in site if key[0] in amplitudes):
                moved = amplitudes[key[0]] @ site[key]
                for letter, factor in _letters(sector, string, key):
                    result = grown[string + letter]
                    result[key[2]] = result.get(key[2], 0) + factor * moved
        begun = {s: x for s, x in grown.items() if sum(v @ v for v in x.values()) > least**2}
    leading = [(x[sector.last_label].item(), string) for string, x in begun.items()]
    return sorted(leading, key=lambda entry: -abs(entry[0]))
