"""Text files as people save them: packed or not, in any common encoding and line ending."""

import bz2
import gzip
import io
import lzma
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, BinaryIO

import webencodings

from ..errors import InputError

MAX_LINE_BYTES = 1 << 20
CHUNK_BYTES = 1 << 21

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_NO_TEXT = {
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"PK\x03\x04": "a zip archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a rar archive",
    b"\x28\xb5\x2f\xfd": "a file packed with zstd",
}
TAR_MAGIC = slice(257, 262)
# Fortran drops the letter before a three-digit exponent: 1.0-100.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.ASCII | re.IGNORECASE
)
_LOOKALIKES = str.maketrans({"\u2212": "-"} | dict.fromkeys('\ufeff\u200b\x1a"', " "))


def _whole_lines(pieces: Iterable[str]) -> Iterator[bytes]:
    """Yield at least CHUNK_BYTES at a time, with one kind of line ending."""
    newlines, begun = io.IncrementalNewlineDecoder(None, translate=True), ""
    for piece in pieces:
        begun += newlines.decode(piece)
        if end := begun.find("\n", CHUNK_BYTES) + 1 or len(begun) * (len(begun) > 2 * CHUNK_BYTES):
            yield begun[:end].encode()
            begun = begun[end:]
    yield (begun + newlines.decode("", final=True)).encode()


def line_chunks(stream: BinaryIO) -> Iterator[bytes]:
    """Yield the text as UTF-8, in pieces of whole lines. The stream is closed at the end.

    A line beyond MAX_LINE_BYTES is cut, and left for `decode_line` to refuse.
    """
    raw = io.BufferedReader(stream)  # type: ignore[type-var]
    head = raw.peek(8)
    for magic, kind in _NO_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"this is {kind}, where text was expected")
    source = next((x(raw) for magic, x in _UNPACKERS.items() if head.startswith(magic)), raw)
    try:
        if source.peek(TAR_MAGIC.stop)[TAR_MAGIC] == b"ustar":
            raise InputError("this is a tar archive, where text was expected. Unpack it first")
        with source:
            # A byte-order mark names UTF-16. Only titles and comments hold anything but ASCII, so
            # a legacy code page needs no name.
            pieces = iter(partial(source.read, CHUNK_BYTES), b"")
            yield from _whole_lines(
                webencodings.iter_decode(pieces, "utf-8", "backslashreplace")[0]
            )
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if source is raw:
            raise
        raise InputError(f"the compressed file is damaged or cut off ({error})") from None


def decode_line(line: bytes, number: int) -> str:
    """Return one line of `line_chunks`, without its comment."""
    if len(line) > MAX_LINE_BYTES:
        raise InputError(f"line {number} is longer than the limit of {MAX_LINE_BYTES} bytes")
    if b"\0" in line.rstrip(b"\0\n"):
        raise InputError(
            f"line {number} has zero bytes: the file is damaged, or is UTF-32, or UTF-16 with no "
            "byte-order mark. Save it as UTF-8"
        )
    text = line.decode().replace(r"\xa0", " ")  # the no-break space of the legacy code pages
    return text.partition("!")[0].partition("#")[0].translate(_LOOKALIKES).strip()


def split_fields(text: str) -> list[str]:
    """Split at blanks, commas and semicolons. Between semicolons a comma is a decimal one."""
    if ";" in text.rstrip("; "):
        text = text.replace(",", ".")
    return text.replace(",", " ").replace(";", " ").split()


def parse_number(field: str) -> float | None:
    """Return a finite real number as Fortran or C writes it, or else None."""
    if not (match := _NUMBER.fullmatch(field)):
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None
