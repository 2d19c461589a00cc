"""Reads an FCIDUMP file: text, header, records, layout, arrays."""

import itertools
import os
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ...errors import InputError
from ...system.files import PathLike
from ...system.memory import FEWER_ORBITALS, available_megabytes
from ..checks import MAX_ORBITALS, real_array
from ..hamiltonian import Hamiltonian, interaction_of, labelled, natural_symmetry
from ..interaction import ProductInteraction
from ..text import line_chunks
from .assemble import SAME_CONSTANT, constant_from, interaction_from, one_body_from
from .completeness import check_whole
from .header import MAX_HEADER_BYTES, MAX_HEADER_LINES, Header, parse_header
from .layouts import sort_records
from .records import OpenEnd, RecordParser, Records

MAX_BYTES = 64 << 30


class Reading(NamedTuple):
    hamiltonian: Hamiltonian
    layout: str
    records: int


def _size_limit(header: Header) -> int:
    """Return the most bytes to read.

    A small NORB lowers the limit, so that a file which unpacks without end is refused soon.
    """
    if header.flag("TREL"):
        raise InputError(f"line {header.line('TREL')}: TREL marks spinors, which are not supported")
    norb = header.integer("NORB")
    if norb is None:
        return MAX_BYTES
    if not 1 <= norb <= MAX_ORBITALS:
        raise InputError(
            f"line {header.line('NORB')}: NORB={norb} is outside the limit of 1 to "
            f"{MAX_ORBITALS} orbitals"
        )
    return min(MAX_BYTES, (32 << 20) + 128 * (2 * norb) ** 4)


def _parse(stream: BinaryIO) -> tuple[Header, list[Records], OpenEnd | None]:
    chunks = line_chunks(stream)
    first = next(chunks, b"")
    top = first.split(b"\n", MAX_HEADER_LINES)
    more = len(top) > MAX_HEADER_LINES or len(first) >= MAX_HEADER_BYTES
    header = parse_header(top[:MAX_HEADER_LINES], more)
    limit, size = _size_limit(header), 0
    parser = RecordParser(header.line_count + 1, header.indices_first)
    room, contents = 1e6 * available_megabytes() / 40, []  # in records
    for text in itertools.chain([b"\n".join(top[header.line_count :])], chunks):
        if (size := size + len(text)) > limit:
            raise InputError(
                f"line {parser.line}: the file is larger, unpacked, than the limit of "
                f"{limit >> 20} MB for its number of orbitals"
            )
        contents.append(parser.parse(text))
        if (room := room - len(contents[-1].values)) < 0:
            raise InputError(
                f"line {parser.line}: the records do not fit in the free memory. {FEWER_ORBITALS}"
            )
    parser.finish()
    return header, contents, parser.open_end


def _constant(own: float, stated: bool, ecore: float | None) -> float:
    if ecore is None:
        return own
    if stated and not np.allclose(real_array("ecore", ecore), own, SAME_CONSTANT, 0):
        raise InputError(f"ecore={ecore} is for a file that states no constant; this one has {own}")
    return ecore


def read_stream(
    stream: BinaryIO,
    name: str,
    nelec: Any = None,
    spin: int | None = None,
    ecore: float | None = None,
) -> Reading:
    try:
        header, chunks, open_end = _parse(stream)
        contents = sort_records(header, chunks)
        if contents.norb > MAX_ORBITALS:
            raise InputError(
                f"index {contents.norb} is beyond the limit of {MAX_ORBITALS} orbitals"
            )
        h1, interaction = one_body_from(contents), interaction_from(contents)
        electrons = header.electrons(contents.norb, nelec, spin)
        stated = check_whole(contents, open_end, constant_given=ecore is not None)
        constant = _constant(constant_from(contents), stated, ecore)
        hamiltonian = Hamiltonian(h1, interaction, electrons, constant)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(f"{name}: the integrals do not fit in memory. {FEWER_ORBITALS}") from None
    hamiltonian = labelled(hamiltonian, header.labels(contents.layout))
    return Reading(hamiltonian, contents.layout, sum(len(records.values) for records in chunks))


def _reading(path: PathLike | BinaryIO, *given: Any) -> Reading:
    if not isinstance(path, (str, bytes, os.PathLike)):
        return read_stream(
            path,
            "standard input" if getattr(path, "name", "") == "<stdin>" else "the stream",
            *given,
        )
    with open(path, "rb") as stream:
        if os.fstat(stream.fileno()).st_size > MAX_BYTES:
            raise InputError(f"{path}: the file is larger than the limit of {MAX_BYTES >> 30} GB")
        return read_stream(stream, os.fspath(path), *given)


def read(
    path: PathLike | BinaryIO,
    nelec: Any = None,
    spin: int | None = None,
    ecore: float | None = None,
) -> Hamiltonian:
    """Read the Hamiltonian in an FCIDUMP file.

    Args:
        path: A file name, or a binary stream. The contents may be compressed.
        nelec: Overrules the header's NELEC: a number, or (alpha, beta).
        spin: Overrules the header's MS2, which is 2S.
        ecore: The constant of a file that states none, in the unit of its integrals.

    Raises:
        InputError: The file is ambiguous, damaged or unsupported. The message names the line.
    """
    return _reading(path, nelec, spin, ecore).hamiltonian


def describe(
    path: PathLike | BinaryIO,
    nelec: Any = None,
    spin: int | None = None,
    ecore: float | None = None,
) -> dict[str, Any]:
    """Return what an FCIDUMP file holds, and how it is read. The arguments are those of `read`.

    The keys are `layout`, `records`, `norb`, `nelec`, `ecore`, `spin_free`, `interaction`, and the
    default `symmetry` of a run.
    """
    hamiltonian, layout, records = _reading(path, nelec, spin, ecore)
    products = isinstance(interaction_of(hamiltonian), ProductInteraction)
    return {
        "layout": layout,
        "records": records,
        **{name: getattr(hamiltonian, name) for name in ("norb", "nelec", "ecore", "spin_free")},
        "interaction": "density products" if products else "general",
        "symmetry": natural_symmetry(hamiltonian),
    }
