"""Rotations as text: one matrix row per line, with beta's rows below alpha's if they differ."""

import re

import numpy as np

from ..errors import InputError
from ..system.files import PathLike, atomic_output
from .checks import check_rotation
from .text import decode_line, line_chunks, parse_number, split_fields

FORMAT_VERSION = 1
MAX_NUMBERS = 2_000_000

_VERSION = re.compile(rb"#\s*pyscf-gradbea rotation, format (\d{1,9})")


def write_rotation(path: PathLike, u: np.ndarray) -> None:
    """Write an orbital rotation as text that `numpy.loadtxt` reads.

    Args:
        path: The file, which appears whole or not at all.
        u: The new orbitals as columns, shape (n, n) or for each spin (2, n, n).
    """
    header = f"pyscf-gradbea rotation, format {FORMAT_VERSION}\nh_new = u.T @ h @ u"
    with atomic_output(path) as file:
        np.savetxt(file, u.reshape(-1, u.shape[-1]), "%24.16e", header=header)


def _rows(path: PathLike) -> list[list[float]]:
    rows: list[list[float]] = []
    with open(path, "rb") as stream:
        lines = (line for chunk in line_chunks(stream) for line in chunk.splitlines())
        for number, line in enumerate(lines, 1):
            if (version := _VERSION.match(line)) and int(version[1]) > FORMAT_VERSION:
                raise InputError(f"format {int(version[1])} is newer than this version reads")
            fields = split_fields(decode_line(line, number))
            row = [value for value in map(parse_number, fields) if value is not None]
            if not fields or not rows and parse_number(fields[0]) is None:  # blank, or a title
                continue
            if len(row) != len(fields):
                raise InputError(f"line {number} holds something that is not a finite number")
            if rows and len(row) != len(rows[0]):
                raise InputError(f"line {number} has {len(row)} numbers, not {len(rows[0])}")
            rows.append(row)
            if len(rows) * len(row) > MAX_NUMBERS:
                raise InputError(f"the matrix is larger than the limit of {MAX_NUMBERS} numbers")
    return rows


def read_text_rotation(path: PathLike) -> np.ndarray:
    """Read a rotation from text, with shape (1, n, n) or (2, n, n)."""
    try:
        rows = _rows(path)
        if not rows or len(rows) not in (len(rows[0]), 2 * len(rows[0])):
            raise InputError(
                f"expected n or 2n rows of n numbers, got {len(rows)} rows of "
                f"{len(rows[0]) if rows else 0} (decimal commas would double the count)"
            )
        norb = len(rows[0])
        return check_rotation("the matrix", np.reshape(rows, (-1, norb, norb)), norb)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
