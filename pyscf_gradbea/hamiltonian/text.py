"""Text files as people save them: packed or not, in any common encoding and line ending."""

import bz2
import codecs
import gzip
import itertools
import lzma
import math
import re
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from ..errors import InputError

MAX_LINE_BYTES = 1 << 20
CHUNK_BYTES = 1 << 21

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Fortran drops the letter before a three-digit exponent: 1.0-100.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.ASCII | re.IGNORECASE
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\ufeff": " ", "\u200b": " ", "\x1a": " ", '"': " "})


class _Rewound:
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self.head, self.rest = head, rest

    def read(self, size: int) -> bytes:
        head, self.head = self.head[:size], self.head[size:]
        return head + self.rest.read(size - len(head))


def _unpacked(stream: BinaryIO) -> Iterator[bytes]:
    head = stream.read(8)
    if head.startswith((b"\x89HDF", b"PK\x03\x04", b"\x93NUMPY")):
        raise InputError("this is an HDF5, zip or NumPy file, where text was expected")
    source: Any = _Rewound(head, stream)
    for magic, unpack in _UNPACKERS.items():
        if head.startswith(magic):
            source = unpack(source)
    try:
        while chunk := source.read(CHUNK_BYTES):
            yield chunk
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if isinstance(source, _Rewound):
            raise
        raise InputError(f"the compressed file is damaged or cut off ({error})") from None


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if b"\0" in head[:4] and re.fullmatch(r"[\t-~]{2,}", head[:8].decode(encoding, "replace")):
            return encoding
    return None


def _narrowed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(chunks, b"")
    encoding = _wide_encoding(first)
    chunks = itertools.chain([first.removeprefix(codecs.BOM_UTF8)], chunks)
    if encoding is None:
        return chunks
    return (text.encode() for text in codecs.iterdecode(chunks, encoding, errors="replace"))


def line_chunks(stream: BinaryIO) -> Iterator[bytes]:
    """The text in pieces of whole lines, each ended by a line feed but perhaps the last.

    A line beyond MAX_LINE_BYTES ends the text, and is left for `decode_line` to refuse.
    """
    rest = b""
    for chunk in _narrowed(_unpacked(stream)):
        text = rest + chunk
        held = b"\r" if text.endswith(b"\r") else b""  # its line feed may be in the next chunk
        if b"\r" in text:
            text = text.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = text.rfind(b"\n") + 1
        rest = text[end:] + held
        if end:
            yield text[:end]
        if len(rest) > MAX_LINE_BYTES + 1:
            break
    if rest:
        yield rest.replace(b"\r", b"\n")


def decode_line(line: bytes, number: int) -> str:
    """One line without its comment. Only comments and titles hold anything but ASCII."""
    if len(line) > MAX_LINE_BYTES:
        raise InputError(f"line {number} is longer than the limit of {MAX_LINE_BYTES} bytes")
    try:
        text = line.decode()
    except UnicodeDecodeError:
        text = line.decode("latin-1")
    return text.partition("!")[0].partition("#")[0].translate(_LOOKALIKES).strip()


def split_fields(text: str) -> list[str]:
    """Splits at blanks, commas and semicolons. Between semicolons a comma is a decimal one."""
    if ";" in text.rstrip("; "):
        text = text.replace(",", ".")
    return text.replace(",", " ").replace(";", " ").split()


def parse_number(field: str) -> float | None:
    """A finite real number as Fortran or C writes it, or else None."""
    if not (match := _NUMBER.fullmatch(field)):
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None
