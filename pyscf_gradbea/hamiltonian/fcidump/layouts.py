"""The four ways in which a file tells alpha from beta. Each sorts records into named blocks."""

import contextlib
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ..interaction import largest
from .header import Header
from .records import Records

BLOCK_ORDER = "aa", "bb", "ab", "a", "b"


@dataclass
class Sorted:
    """`blocks` maps "aa", "ab", "bb", "a" and "b" to records over spatial orbitals."""

    layout: str
    norb: int
    constants: list[Records] = field(default_factory=list)
    blocks: dict[str, list[Records]] = field(default_factory=lambda: defaultdict(list))

    def add(self, name: str, records: Records) -> None:
        if len(records.values):
            self.blocks[name].append(records)


@dataclass
class Kinds:
    """The records by the number of their indices. Orbital energies are dropped."""

    constants: list[Records]
    one_body: list[Records]
    two_body: list[Records]
    highest: int

    @classmethod
    def of(cls, chunks: list[Records]) -> "Kinds":
        kinds = cls([], [], [], 0)
        for records in chunks:
            i, j, k, l = records.indices > 0
            records.refuse(
                (j & ~i) | (k & ~j) | (k != l), "is of no known kind (orbitals count from 1)"
            )
            for group, chosen in (
                (kinds.constants, ~i),
                (kinds.one_body, j & ~k),
                (kinds.two_body, k),
            ):
                if chosen.any():
                    group.append(records.where(chosen))
            kinds.highest = max(kinds.highest, int(records.where(j).indices.max(initial=0)))
        return kinds

    def refuse_beyond(self, limit: int, cause: str) -> None:
        if self.highest > limit:
            for records in self.two_body + self.one_body:
                records.refuse((records.indices > limit).any(0), cause)


def _restricted(kinds: Kinds, norb: int) -> Sorted:
    contents = Sorted("restricted", norb, kinds.constants)
    contents.blocks.update(a=kinds.one_body, aa=kinds.two_body)
    return contents


def _blocks(kinds: Kinds, norb: int) -> Sorted:
    marks = (
        [Records(*(np.concatenate(x, -1) for x in zip(*kinds.constants)))]
        if kinds.constants
        else []
    )
    count = len(marks[0].lines) if marks else 0
    if count < len(BLOCK_ORDER):
        raise InputError(
            f"IUHF announces five blocks, each closed by a record with indices 0 0 0 0, but "
            f"only {count} are closed. The file was probably cut off"
        )
    position = np.arange(count)
    # The core energy may take the place of the last separator.
    marks[0].refuse(
        (position < 4) & (marks[0].values != 0), "closes a block, so its value must be 0"
    )
    contents = Sorted("blocks", norb, [marks[0].where(position >= 4)])
    for group, allowed in ((kinds.two_body, range(3)), (kinds.one_body, range(3, 5))):
        for records in group:
            block = np.searchsorted(marks[0].lines, records.lines)
            order = "the blocks are aa, bb, ab, h(alpha), h(beta)"
            records.refuse(~np.isin(block, allowed), f"is in the wrong block: {order}")
            for number in allowed:
                contents.add(BLOCK_ORDER[number], records.where(block == number))
    return contents


def _spin_orbitals(kinds: Kinds, norb: int, layout: str) -> Sorted:
    contents = Sorted(layout, norb, kinds.constants)
    reading = (
        "odd indices are alpha"
        if layout == "interleaved"
        else f"indices above NORB={norb} are beta"
    )
    negligible = 1e-10 * max(largest(x.values) for x in kinds.one_body + kinds.two_body)
    for width, group in ((4, kinds.two_body), (2, kinds.one_body)):
        for records in group:
            indices = records.indices[:width] - 1
            if layout == "interleaved":
                spatial, beta = np.divmod(indices, 2)
            else:
                beta, spatial = np.divmod(indices, norb)
            flips = (beta[::2] != beta[1::2]).any(0)
            records.refuse(
                flips & (abs(records.values) > negligible),
                f"flips a spin, which is not supported (in this {layout} layout {reading})",
            )
            spatial = np.where(beta[0] > beta[-1], spatial[::-1], spatial)  # (bb|aa) is (aa|bb)
            moved = Records(records.values, spatial + 1, records.lines)
            names = ("aa", "ab", "bb") if width == 4 else ("a", "b")
            for betas, name in enumerate(names):
                contents.add(name, moved.where(~flips & (beta[::2].sum(0) == betas)))
    if layout == "stacked" and bool(contents.blocks["a"]) != bool(contents.blocks["b"]):
        kinds.refuse_beyond(
            norb,
            f"passes NORB={norb}, but only one spin has one-electron integrals: "
            "NORB is wrong, or the file was cut off",
        )
    return contents


def _either_spin_layout(kinds: Kinds, norb: int) -> Sorted:
    """Sort the records of UHF with indices above NORB, which both spin-orbital layouts could have
    written.
    """
    readings, errors = [], []
    for layout in ("stacked", "interleaved"):
        try:
            readings.append(_spin_orbitals(kinds, norb, layout))
        except InputError as error:
            errors.append(error)
    if len(readings) == 2 and norb > 1:
        raise InputError(
            "the spin orbitals could be stacked or interleaved. Drop UHF from the header if "
            "they are stacked, or double NORB if they are interleaved"
        )
    if not readings:
        raise errors[0]
    return readings[0]


def sort_records(header: Header, chunks: list[Records]) -> Sorted:
    kinds = Kinds.of(chunks)
    if not kinds.one_body and not kinds.two_body:
        raise InputError("found no integrals: the file is empty, cut off, or no FCIDUMP")
    if not kinds.one_body:
        raise InputError(
            f"line {kinds.two_body[-1].lines[-1]}: there are two-electron records but no "
            "one-electron ones, so the file was probably cut off. If they really are all zero, "
            "add the records 0.0 1 1 0 0 and 0.0 0 0 0 0"
        )
    norb = header.integer("NORB")
    if norb is None:
        if header.entries:
            raise InputError(f"line {header.line_count}: the header has no NORB")
        return _restricted(kinds, kinds.highest)
    uhf, separators = header.flag("UHF"), sum(len(x.lines) for x in kinds.constants)
    if kinds.highest > norb:
        kinds.refuse_beyond(2 * norb, f"is out of range for NORB={norb}")
        return _either_spin_layout(kinds, norb) if uhf else _spin_orbitals(kinds, norb, "stacked")
    # DIRAC sets IUHF for interleaved spin orbitals. It writes no MS2, and closes no block.
    dirac = header.flag("IUHF") and separators <= 1 and "MS2" not in header.entries
    in_blocks = (uhf or header.mrcc) and separators >= len(BLOCK_ORDER)
    if in_blocks or header.flag("IUHF") and not dirac:
        return _blocks(kinds, norb)
    if uhf or dirac:
        if norb % 2:
            raise InputError(
                f"line {header.line('NORB')}: with UHF, NORB counts spin orbitals and must be even"
            )
        try:
            return _spin_orbitals(kinds, norb // 2, "interleaved")
        except InputError:  # TREXIO puts all alpha orbitals first
            with contextlib.suppress(InputError):
                return _spin_orbitals(kinds, norb // 2, "stacked")
            raise
    if separators >= len(BLOCK_ORDER):
        raise InputError(
            f"line {kinds.constants[0].lines[0]}: there are {separators} records with indices "
            "0 0 0 0, as in an unrestricted file. If it is one, add IUHF=1 to the header"
        )
    return _restricted(kinds, norb)
