"""Writes FCIDUMP files at full precision: 17 digits give back every double exactly."""

import gzip
import os
import warnings
from functools import cache
from typing import IO, BinaryIO

import numpy as np

from ...errors import InputError, Unsupported
from ...system.files import PathLike, atomic_output
from ..hamiltonian import Hamiltonian, group_of, h1_by_spin, interaction_of
from ..interaction import triangle

DIALECTS = "molpro", "psi4"
# PySCF would let each of Molpro's blocks overwrite the last. With so many blank lines the header
# passes its limit of ten, and it refuses the file instead.
PADDING = 6
CHUNK = 1 << 15
_LINE = np.dtype(
    [("lead", "S4"), ("digits", "S4", 4), ("power", "S4"), ("pairs", "S10", 2), ("end", "S1")]
)


@cache
def _tables() -> tuple[np.ndarray, ...]:
    leads = np.array([f" {sign}{digit}." for sign in " -" for digit in range(10)], "S4")
    quads = np.array([f"{number:04}" for number in range(10000)], "S4")
    exponents = np.array([f"E{power:+03}" for power in range(-99, 100)], "S4")
    return leads, quads, exponents, np.longdouble(10) ** (16 - np.arange(-99, 100))


def _lines(values: np.ndarray, left: np.ndarray, right: np.ndarray) -> bytes:
    """Return the records for `values`, with the text of their two index pairs."""
    size = abs(values)
    if np.finfo(np.longdouble).nmant < 63 or not 1e-97 < size.min() <= size.max() < 1e97:
        return b"".join(b"%24.16E%s%s\n" % fields for fields in zip(values, left, right))
    leads, quads, exponents, scales = _tables()
    power = np.floor(np.log10(size)).astype(int) + 99
    scaled = size * scales[power]
    if (
        off := (scaled < 1e16) | (scaled >= 1e17)
    ).any():  # the logarithm was rounded across a decade
        power[off] += np.where(scaled[off] < 1e16, -1, 1)
        scaled[off] = size[off] * scales[power[off]]
    digits = np.minimum((scaled + 0.5).astype(np.int64), 10**17 - 1)
    lines = np.empty(len(values), _LINE)
    for column in range(3, -1, -1):
        higher = digits // 10000
        lines["digits"][:, column], digits = quads[digits - 10000 * higher], higher
    lines["lead"], lines["power"] = leads[digits + 10 * (values < 0)], exponents[power]
    lines["pairs"][:, 0], lines["pairs"][:, 1], lines["end"] = left, right, b"\n"
    return lines.tobytes()


def _write_two_body(stream: IO[bytes], block: np.ndarray, labels: np.ndarray) -> None:
    rows = np.arange(len(labels))
    starts = rows * len(labels) if block.ndim == 2 else rows * (rows + 1) // 2
    flat = block.reshape(-1)
    for first in range(0, len(flat), CHUNK):
        places = first + np.flatnonzero(flat[first : first + CHUNK])
        if len(places):
            row = np.searchsorted(starts, places, side="right") - 1
            stream.write(_lines(flat[places], labels[row], labels[places - starts[row]]))


def check_dialect(dialect: str, spin_free: bool) -> None:
    """Raise `InputError` unless `write` has this dialect for such integrals."""
    if dialect not in DIALECTS:
        raise InputError(
            f"dialect must be one of {', '.join(map(repr, DIALECTS))}, got {dialect!r}"
        )
    if dialect == "psi4" and not spin_free:
        raise Unsupported("dialect 'psi4' has no form for integrals that depend on spin")


def _header(hamiltonian: Hamiltonian, dialect: str) -> str:
    """Return the header.

    Many readers count on Molpro's four lines. Psi4 and Forte want one key on each line.
    """
    norb, (alpha, beta), group = hamiltonian.norb, hamiltonian.nelec, group_of(hamiltonian)
    counts = f"NORB={norb},", f"NELEC={alpha + beta},", f"MS2={alpha - beta},"
    orbsym = "ORBSYM=" + "".join(f"{x + 1}," for x in (group.orbsym if group else [0] * norb))
    isym = f"ISYM={group.wfnsym + 1 if group else 1},"
    if dialect == "psi4":
        return "\n".join(["&FCI", *counts, "UHF=.FALSE.,", orbsym, isym, "&END\n"])
    blocks = "" if hamiltonian.spin_free else "  IUHF=1,\n" + "\n" * PADDING
    return f" &FCI {''.join(counts)}\n  {orbsym}\n  {isym}\n{blocks} &END\n"


def write_stream(stream: IO[bytes], hamiltonian: Hamiltonian, dialect: str = "molpro") -> None:
    check_dialect(dialect, hamiltonian.spin_free)
    norb = hamiltonian.norb
    i, j = np.tril_indices(norb)
    labels = np.array([f"{a + 1:5}{b + 1:5}" for a, b in zip(i, j)], "S10")
    zeros = np.full(triangle(norb), b"    0    0")
    restricted, interaction = hamiltonian.spin_free, interaction_of(hamiltonian)
    separator = b"" if restricted else _lines(np.zeros(1), zeros, zeros)
    stream.write(_header(hamiltonian, dialect).encode())
    if not restricted:
        warnings.warn(
            "these integrals depend on spin, so the FCIDUMP has Molpro's blocks (IUHF=1). block2 "
            "and Molpro read those. PySCF and Dice cannot: the first refuses the file, and the "
            "second lets each block overwrite the last",
            stacklevel=3,
        )
    blocks = interaction.packed() if restricted else interaction.spin_blocks()
    for block in blocks[::2] + blocks[1:2]:  # aa, bb, ab
        _write_two_body(stream, block, labels)
        stream.write(separator)
    for h1 in h1_by_spin(hamiltonian)[: 1 if restricted else 2]:
        kept = (h1[i, j] != 0) | (i == j)  # a file without these would look cut off
        stream.write(_lines(h1[i, j][kept], labels[kept], zeros[kept]) + separator)
    stream.write(_lines(np.array([hamiltonian.ecore]), zeros[:1], zeros[:1]))


def write(path: PathLike | BinaryIO, hamiltonian: Hamiltonian, dialect: str = "molpro") -> None:
    """Write a Hamiltonian as an FCIDUMP file, with every digit of its integrals.

    Args:
        path: A binary stream, or the name of a file, which appears whole or not at all. A name that
            ends in `.gz` gives gzip.
        hamiltonian: If its integrals depend on spin, they go in Molpro's blocks.
        dialect: `"molpro"` for the standard header, or `"psi4"` for Psi4 and Forte.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise InputError(f"expected a Hamiltonian to write, got {type(hamiltonian).__name__}")
    if not isinstance(path, (str, os.PathLike)):
        return write_stream(path, hamiltonian, dialect)
    with atomic_output(path) as file:
        if os.fspath(path).endswith(".gz"):
            with gzip.open(file, "wb", compresslevel=1) as packed:
                write_stream(packed, hamiltonian, dialect)  # type: ignore[arg-type]
        else:
            write_stream(file, hamiltonian, dialect)
