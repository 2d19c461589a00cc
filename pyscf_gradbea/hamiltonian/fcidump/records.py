"""The records of an FCIDUMP file: a value and four indices, in Fortran's list-directed input."""

import ctypes
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...system.native import load_library, warn_if_not_built
from ..text import MAX_LINE_BYTES, decode_line, parse_number, split_fields

IMAGINARY_TOLERANCE = 1e-10
MAX_VALUE = 1e100

INTEGER = re.compile(r"[+-]?\d{1,9}", re.ASCII)
_REPEAT = re.compile(r"([1-6])\*(.+)")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([ed][+-]?\d+)?(\s+\d+){4}", re.IGNORECASE)
_WHOLE_EXPONENT = re.compile(r"[ed][+-]\d\d$", re.IGNORECASE)
_BLANK_LINES = re.compile(rb"[ \t\n]{0,%d}\n" % MAX_LINE_BYTES)


class Records(NamedTuple):
    values: np.ndarray
    indices: np.ndarray  # (4, count), as in the file
    lines: np.ndarray

    def where(self, chosen: np.ndarray) -> "Records":
        if chosen.all():
            return self
        return Records(self.values[chosen], self.indices[:, chosen], self.lines[chosen])

    def refuse(self, wrong: Any, cause: str) -> None:
        if wrong.any():
            at = wrong.argmax()
            indices = " ".join(map(str, self.indices[:, at]))
            raise InputError(f"line {self.lines[at]}: the record with indices {indices} {cause}")


class OpenEnd(NamedTuple):
    """A last line with no line end. It stops with this `orbital`, or if that is 0, its value."""

    line: int
    orbital: int


def record_fields(text: str) -> list[str]:
    """Return a record's fields with repeat counts written out, and without what Fortran would not
    read.
    """
    fields: list[str] = []
    for field in split_fields(text.replace("(", " ").replace(")", " ")):
        if len(fields) >= 5 and (field[0] == "/" or field[0].isalpha() and len(field) > 1):
            break
        repeat = _REPEAT.fullmatch(field)
        fields += [repeat[2]] * int(repeat[1]) if repeat else [field]
    if len(fields) >= 5:
        fields[-1] = fields[-1].removesuffix("/")
    return fields


def value_position(fields: list[str]) -> int | None:
    """Return 0 or 4, if these fields are a record whose value cannot be taken for an index."""
    if len(fields) in (5, 6) and all(parse_number(field) is not None for field in fields):
        if not INTEGER.fullmatch(fields[0]):
            return 0
        if all(map(INTEGER.fullmatch, fields[:4])) and not INTEGER.fullmatch(fields[4]):
            return 4
    return None


@cache
def _scanner() -> Any:
    if (library := load_library("scan")) is None:
        warn_if_not_built()
        return None
    pointer, size = ctypes.c_void_p, ctypes.c_int64
    library.gradbea_scan.argtypes = ctypes.c_char_p, pointer, size, pointer, pointer, size
    library.gradbea_scan.restype = size
    return library.gradbea_scan


class RecordParser:
    """Parses the text below the header, chunk by chunk."""

    def __init__(self, line: int, indices_first: bool) -> None:
        self.line, self.indices_first = line, indices_first
        self._begun: list[str] = []  # a record may go on over several lines
        self._begun_at = line
        self.open_end: OpenEnd | None = None

    def parse(self, text: bytes) -> Records:
        room = len(text) // 6 + 2
        values, indices = np.empty(room), np.empty((4, room), np.int16)
        lines, count, offset = np.empty(room, np.int64), 0, ctypes.c_int64(0)
        scan = None if self.indices_first else _scanner()
        addresses = values.ctypes.data, indices.ctypes.data
        while offset.value < len(text):
            if scan and not self._begun:
                outputs = addresses[0] + 8 * count, addresses[1] + 2 * count
                if result := scan(text, ctypes.byref(offset), room - count, *outputs, room):
                    lines[count : count + result] = np.arange(self.line, self.line + result)
                    count, self.line = count + result, self.line + result
            start = offset.value
            if blank := _BLANK_LINES.match(text, start):
                offset.value, self.line = blank.end(), self.line + blank[0].count(b"\n")
            elif start < len(text):
                offset.value = text.find(b"\n", start) + 1 or len(text)
                if record := self._parse_line(text[start : offset.value]):
                    values[count], indices[:, count], lines[count] = *record, self._begun_at
                    count += 1
                self.line += 1
        records = Records(values[:count].copy(), indices[:, :count].copy(), lines[:count].copy())
        records.refuse(abs(records.values) > MAX_VALUE, f"has a value beyond {MAX_VALUE}")
        return records

    def finish(self) -> None:
        if self._begun:
            raise InputError(
                f"line {self._begun_at}: the last record is incomplete, so the file was "
                "probably cut off"
            )

    def _parse_line(self, line: bytes) -> tuple[float, list[int]] | None:
        text = decode_line(line, self.line)
        fields = record_fields(text)
        if not fields or not self._begun and text.upper() in ("/", "&END", "$END"):
            return None
        if not self._begun:
            self._begun_at = self.line
        where = f"line {self._begun_at}"
        if _DECIMAL_COMMA.fullmatch(text):
            raise InputError(f"{where}: {text[:60]!r} has a decimal comma; write a point instead")
        if re.search(r"(^|[,;])\s*[,;]\s*[^\s,;]", text):
            raise InputError(f"{where}: {text[:60]!r} has an empty field")
        continued, fields, self._begun = bool(self._begun), self._begun + fields, []
        ended = line.endswith(b"\n")
        if len(fields) < 5 and (not ended or None not in map(parse_number, fields)):
            self._begun = fields
            return None
        if len(fields) != 5 and (continued or len(fields) != 6):
            shown = " ".join(fields)[:60]
            raise InputError(f"{where}: expected a value and four indices, got {shown!r}")
        value, indices = self._convert(fields, where)
        if not ended and self.indices_first and not _WHOLE_EXPONENT.search(fields[-1]):
            self.open_end = OpenEnd(self._begun_at, 0)
        elif not ended and not self.indices_first and indices[3]:
            self.open_end = OpenEnd(self._begun_at, indices[3])
        return value, indices

    def _convert(self, fields: list[str], where: str) -> tuple[float, list[int]]:
        parts, indices = (
            (fields[4:], fields[:4]) if self.indices_first else (fields[:-4], fields[-4:])
        )
        numbers = []
        for part in parts:
            if (number := parse_number(part)) is None:
                raise InputError(f"{where}: the value {part[:40]!r} is not a finite number")
            numbers.append(number)
        for index in indices:
            if not INTEGER.fullmatch(index) or not 0 <= int(index) <= 9999:
                raise InputError(f"{where}: {index[:40]!r} is not an orbital index")
        if abs(sum(numbers[1:])) > IMAGINARY_TOLERANCE:
            raise InputError(
                f"{where}: the integral has the imaginary part {numbers[1]:.3g}. Complex "
                "Hamiltonians are not supported; write the file in real orbitals"
            )
        return numbers[0], [int(index) for index in indices]
