"""Refuses a file that was cut off, which nothing in the format itself would show.

A molecule's file has a constant, and nearly every writer puts it last. Files of lattice models are
often written by hand, and have none.
"""

import numpy as np

from ...errors import InputError
from .layouts import BLOCK_ORDER, Sorted
from .records import OpenEnd, Records

ONE_BODY, TWO_BODY = ("a", "b"), ("aa", "ab", "bb")
DECIMALS = 4  # the most that a parameter which someone chose has


def _records(contents: Sorted, names: tuple[str, ...]) -> list[Records]:
    return [records for name in names for records in contents.blocks[name]]


def _are_round(chunks: list[Records]) -> bool:
    return all(np.allclose(x.values, x.values.round(DECIMALS), 1e-14, 0) for x in chunks)


def _is_model(contents: Sorted) -> bool:
    """Return whether the interaction consists of parameters, or couples densities alone."""
    if not (two_body := _records(contents, TWO_BODY)):
        return _are_round(_records(contents, ONE_BODY))
    densities = all((x.indices[::2] == x.indices[1::2]).all() for x in two_body)
    reaches_last = max(x.indices.max() for x in two_body) == contents.norb
    return densities and reaches_last and contents.norb > 1 or _are_round(two_body)


def _lacking(contents: Sorted, model: bool) -> str | None:
    """Return what a whole file would have, if the constant is not there to mark its end."""
    last, restricted = contents.norb, contents.layout == "restricted"
    one_body = contents.blocks["a" if restricted else "b"]

    def has_diagonal(chunks: list[Records], width: int) -> bool:
        return any((x.indices[:width] == last).all(0).any() for x in chunks)

    if model and not any((x.indices[:2] == last).any() for x in one_body):
        return f"one-electron record for orbital {last}"
    if not model and not has_diagonal(one_body, 2):
        return f"one-electron diagonal for orbital {last}"
    if not model and not has_diagonal(_records(contents, TWO_BODY), 4):
        return f"repulsion within orbital {last}"
    return None


def check_whole(contents: Sorted, open_end: OpenEnd | None, constant_given: bool) -> bool:
    """Raise InputError unless it is. Returns whether the file states a constant."""
    marks, model = contents.constants, _is_model(contents)
    count = sum(len(x.lines) for x in marks)
    # In blocks, a lone record of value 0 only closes the last of them.
    stated = count > (contents.layout == "blocks") or any(x.values.any() for x in marks)
    end = max(x.lines[-1] for x in _records(contents, BLOCK_ORDER))
    closed = count > 0 and marks[-1].lines[-1] > end
    if not closed and (lacking := _lacking(contents, model)):
        raise InputError(
            f"line {end}: the file ends with no core energy and no {lacking}, so it was probably "
            "cut off. If it is whole, add the constant as its last line: 0.0 0 0 0 0"
        )
    if not (stated or model or constant_given):
        raise InputError(
            f"line {end}: the file ends without a core energy, so it was probably cut off. If it "
            "is whole, state the constant, even if it is 0: --ecore, or ecore= in Python"
        )
    if open_end and (10 * open_end.orbital <= contents.norb if open_end.orbital else not model):
        raise InputError(
            f"line {open_end.line} has no line end, so its last number may have been cut off. If "
            "the file is whole, add one"
        )
    return stated
