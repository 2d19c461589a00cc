"""Writes FCIDUMP files at full precision: 17 digits give back every double exactly."""

import gzip
import os
import warnings
from functools import cache
from typing import IO

import numpy as np

from ...errors import InputError
from ...files import PathLike, atomic_output
from ..hamiltonian import Hamiltonian, group_of, h1_by_spin, interaction_of
from ..interaction import triangle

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
    """Records for `values`, with the text of their two index pairs."""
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


def _header(hamiltonian: Hamiltonian) -> str:
    """One namelist for readers with contrary demands.

    Psi4 and Forte want &FCI alone on its line, and then a bare key on each. Dice wants NORB and
    NELEC on the line of &FCI, and PySCF fails if the next line begins with a letter. So these two
    keys are given twice, first behind carriage returns, which end a line only for Python.
    """
    norb, (alpha, beta) = hamiltonian.norb, hamiltonian.nelec
    irreps, wfnsym, _ = group_of(hamiltonian) or ((0,) * norb, 0, "")
    orbsym = "".join(f"{irrep + 1}," for irrep in irreps)
    lines = [f"&FCI\r\tNORB={norb}\r NELEC={alpha + beta},", f"ORBSYM={orbsym}"]
    lines += [
        f"NORB={norb},",
        f"NELEC={alpha + beta},",
        f"MS2={alpha - beta},",
        f"ISYM={wfnsym + 1},",
    ]
    lines += ["UHF=.FALSE.," if hamiltonian.spin_free else "IUHF=1,", "&END"]
    return "\n".join(lines) + "\n"


def write_stream(stream: IO[bytes], hamiltonian: Hamiltonian) -> None:
    norb = hamiltonian.norb
    i, j = np.tril_indices(norb)
    labels = np.array([f"{a + 1:5}{b + 1:5}" for a, b in zip(i, j)], "S10")
    zeros = np.full(triangle(norb), b"    0    0")
    restricted, interaction = hamiltonian.spin_free, interaction_of(hamiltonian)
    separator = b"" if restricted else _lines(np.zeros(1), zeros, zeros)
    stream.write(_header(hamiltonian).encode())
    if not restricted:
        warnings.warn(
            "these integrals depend on spin, so the FCIDUMP has Molpro's blocks (IUHF=1). block2 "
            "and Molpro read those; PySCF and Dice let each block overwrite the last, and give "
            "a wrong energy without a word",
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


def write(path: PathLike, hamiltonian: Hamiltonian) -> None:
    """Writes the file whole or not at all, with gzip if `path` ends in ".gz".

    Spin-dependent integrals go in Molpro's block layout.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise InputError(f"expected a Hamiltonian to write, got {type(hamiltonian).__name__}")
    with atomic_output(path) as file:
        if os.fspath(path).endswith(".gz"):
            with gzip.open(file, "wb", compresslevel=1) as packed:
                write_stream(packed, hamiltonian)  # type: ignore[arg-type]
        else:
            write_stream(file, hamiltonian)
