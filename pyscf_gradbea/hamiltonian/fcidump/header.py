"""The namelist at the top of an FCIDUMP file."""

import re
from dataclasses import dataclass, field
from typing import Any

from ...errors import InputError
from ..checks import check_electrons
from ..irreps import Labels
from ..text import CHUNK_BYTES, decode_line, split_fields
from .records import INTEGER, record_fields, value_position

MAX_HEADER_LINES, MAX_HEADER_BYTES = 5000, CHUNK_BYTES
WAY_OUT = "Give the electrons and 2S yourself: --nelec and --spin, or nelec= and spin= in Python"
WAY_OUT_WITH_SPIN = "Give another spin, or the electrons yourself: --nelec, or nelec= in Python"

_OPENING = re.compile(r"\s*[&$]\s*FCI\w*", re.IGNORECASE)
_KEY = re.compile(r"(?<![\w.])([A-Z]\w*)\s*(?:\([\d\s:,]*\)\s*)?=", re.IGNORECASE | re.ASCII)
_COUNT = re.compile(r"\b(NORB|NELEC|MS2)\s*=", re.IGNORECASE)
_TERMINATOR = re.compile(r"[&$]\s*END\b|[&$][\s,;]*$|/(?!\w)", re.IGNORECASE)
_TRUE, _FALSE = ("1", "T", "TRUE"), ("0", "F", "FALSE")


@dataclass
class Header:
    """`entries` holds each key's (line, values), once for every time that it is set."""

    entries: dict[str, list[tuple[int, list[str]]]] = field(default_factory=dict)
    line_count: int = 0  # of the header and all above it
    indices_first: bool = False
    mrcc: bool = False

    def line(self, key: str) -> int:
        return self.entries[key][-1][0]

    def _scalar(self, key: str) -> str | None:
        result = {" ".join(values).removeprefix("1*") for _, values in self.entries.get(key, [])}
        if len(result) > 1:
            raise InputError(f"line {self.line(key)}: {key} is set twice, to different values")
        return result.pop() if result else None

    def integer(self, key: str) -> int | None:
        if (value := self._scalar(key)) is not None and not INTEGER.fullmatch(value):
            raise InputError(
                f"line {self.line(key)}: {key} must be one whole number, got {value[:40]!r}"
            )
        return None if value is None else int(value)

    def flag(self, key: str) -> bool:
        value = self._scalar(key)
        if value is not None and value.strip(".") not in _TRUE + _FALSE:
            raise InputError(
                f"line {self.line(key)}: {key} must be true or false, got {value[:40]!r}"
            )
        return value is not None and value.strip(".") in _TRUE

    def labels(self, layout: str) -> Labels | None:
        """Return the labels as words, since they matter, and can be wrong, only to those who ask
        for irreps.
        """
        if "ORBSYM" not in self.entries:
            return None
        orbsym, isym = (self.entries.get(key, [(0, [])])[-1][1] for key in ("ORBSYM", "ISYM"))
        return Labels(tuple(orbsym), tuple(isym), layout=layout)

    def electrons(self, norb: int, nelec: Any, spin: int | None) -> tuple[int, int]:
        """Return (alpha, beta), with `nelec` and `spin` overruling the header where given."""
        if hasattr(nelec, "__len__") or nelec is not None and spin is not None:
            return check_electrons(nelec, norb, spin)
        way_out = WAY_OUT if spin is None else WAY_OUT_WITH_SPIN
        if nelec is None and "NELEC" not in self.entries:
            missing = "the header has no NELEC" if self.entries else "the file has no header"
            raise InputError(f"line 1: {missing}, so the electron count is unknown. {way_out}")
        stated = self.integer("NELEC")
        if nelec is None and stated == 0:
            raise InputError(f"line {self.line('NELEC')}: NELEC=0 is a placeholder. {way_out}")
        if spin is None:
            spin = self.integer("MS2")
            if nelec not in (None, stated) and spin in (0, 1):  # it meant "the lowest spin"
                spin = None
        try:
            return check_electrons(stated if nelec is None else nelec, norb, spin)
        except InputError as error:
            line = self.line("NELEC") if "NELEC" in self.entries else 1
            raise InputError(f"line {line}: NELEC and MS2: {error}. {way_out}") from None


def _read_entries(header: Header, lines: list[str], first: int, terminated: bool) -> None:
    values: list[str] = []
    listing = False
    for number, text in enumerate(lines[first:], first + 1):
        before, *rest = _KEY.split(text.upper())
        # With no terminator, five integers are a record unless a list still waits for values.
        waiting = (
            listing and len(values) < (header.integer("NORB") or 0) and "*" not in "".join(values)
        )
        if not (terminated or rest or waiting) and record_fields(text):
            break
        values += re.findall(r"[^\s,;/]+", before)
        for key, given in zip(rest[::2], rest[1::2]):
            values, listing = re.findall(r"[^\s,;]+", given), key not in ("NORB", "NELEC", "MS2")
            listing = listing and key != "ISYM" and "UHF" not in key
            header.entries.setdefault(key, []).append((number, values))
        header.line_count = number


def _mrcc_header(lines: list[str]) -> Header | None:
    """Parse MRCC's fort.55: the counts of orbitals and electrons, each orbital's irrep, one
    integer.
    """
    rows = [(i, split_fields(text)) for i, text in enumerate(lines, 1) if re.match(r"[-\d]", text)]
    if not rows or len(rows[0][1]) != 2 or not all(map(INTEGER.fullmatch, rows[0][1])):
        return None
    (first, (norb, nelec)), irreps = rows[0], 0
    for number, fields in rows[1:]:
        if not all(map(INTEGER.fullmatch, fields)):
            break
        if irreps == int(norb) and len(fields) == 1:
            if fields[0].startswith("-"):
                raise InputError(
                    f"line {number}: this fort.55 has spinors, which are not supported"
                )
            entries = {"NORB": [(first, [norb])], "NELEC": [(first, [nelec])]}
            return Header(entries, number, mrcc=True)
        irreps += len(fields)
    raise InputError(
        f"line {first}: this looks like MRCC's fort.55, but {norb} irreps and a line with one "
        "integer do not follow"
    )


def parse_header(raw_lines: list[bytes], more: bool) -> Header:
    """Parse the header from the first lines of a file, which has `more`.

    With no header there are no entries.
    """
    header, lines = Header(), []
    for number, raw in enumerate(raw_lines, 1):
        text = decode_line(raw, number)
        if (position := value_position(record_fields(text))) is not None:
            header.indices_first = position == 4
            break
        lines.append(re.sub(r"'[^']*'", "TEXT", text))

    starts = [i for i, text in enumerate(lines) if _OPENING.match(text)]
    starts = starts or [i for i, text in enumerate(lines) if _COUNT.search(text)]
    too_long = InputError(
        f"the header does not end within the limit of {MAX_HEADER_LINES} lines and "
        f"{MAX_HEADER_BYTES >> 20} MB. Remove text above it, or write lists on fewer lines"
    )
    cut_off = more and len(lines) == len(raw_lines)
    if not starts:
        titles = (i for i, text in enumerate(lines) if re.match(r"[(+-]*\.?\d", text))
        header.line_count = next(titles, len(lines))
        if cut_off and header.line_count == len(lines):
            raise too_long
        return _mrcc_header(lines) or header
    first = starts[0]
    lines[first] = _OPENING.sub("", lines[first], count=1)
    for i in range(first, len(lines)):
        if end := _TERMINATOR.search(lines[i]):
            if re.fullmatch(r"([+-]?\d+\s+){4}\d+\s*/", lines[i]):
                break  # this slash may end a record, below a header with no terminator
            if re.search(r"[\d=]", lines[i][end.end() :]):
                raise InputError(f"line {i + 1}: something follows the end of the header")
            _read_entries(header, [*lines[:i], lines[i][: end.start()]], first, terminated=True)
            return header
    _read_entries(header, lines, first, terminated=False)
    if cut_off and "." not in "".join(lines[header.line_count :]):  # no record has begun
        raise too_long
    return header
