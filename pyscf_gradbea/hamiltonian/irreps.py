"""Irreps as molecules and files label them, and the point group once the integrals agree."""

import re
from dataclasses import replace
from functools import reduce
from itertools import chain, combinations
from operator import xor
from typing import Any, NamedTuple

import numpy as np
from pyscf import symm
from pyscf.symm.basis import linearmole_irrep2momentum
from pyscf.tools.fcidump import ORBSYM_MAP

from ..errors import InputError
from .axis import angular_momentum
from .interaction import Blocks, DenseInteraction, largest
from .point_group import PointGroup

SUBGROUPS = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}
LINEAR_GROUPS = "Dooh", "Coov"
FORBIDDEN = 1e-5  # as a share of the largest integral; a rounded geometry leaves that much


class Labels(NamedTuple):
    """As stated, and unchecked. A file's are words; all others are PySCF's ids in `group`."""

    orbsym: tuple[Any, ...]
    wfnsym: Any = None
    group: str = "D2h"
    layout: str | None = None  # of the file


class _Integrals(NamedTuple):
    h1: np.ndarray
    blocks: Blocks
    nelec: tuple[int, int]

    @property
    def interaction(self) -> DenseInteraction:
        return DenseInteraction(self.h1.shape[-1], self.blocks)

    def open_shells(self, orbsym: Any) -> list[int]:
        """Return the irreps of the singly occupied orbitals, if all are filled in order."""
        return list(orbsym[min(self.nelec) : max(self.nelec)])

    def are_in_filling_order(self) -> bool:
        """Return whether the first orbitals are the lowest in their own mean field, for either
        spin.
        """
        filled = np.arange(self.h1.shape[-1]) < np.array(self.nelec)[:, None]
        fock = self.h1 + self.interaction.potential(np.array([np.diag(1.0 * x) for x in filled]))
        return any(
            x[own].max(initial=-np.inf) <= x[~own].min(initial=np.inf)
            for x, own in zip(np.einsum("sii->si", fock), filled)
        )

    def contradiction(self, orbsym: tuple[int, ...]) -> str | None:
        if len(orbsym) != self.h1.shape[-1]:
            return f"orbsym has {len(orbsym)} irreps for {self.h1.shape[-1]} orbitals"
        if not all(0 <= x < 8 for x in orbsym):
            return "ORBSYM has a number that is no irrep of D2h"
        given, allowed = (self.h1, *self.blocks), PointGroup(orbsym, 0, "").allowed(*self[:2])
        error = max(largest(x - y) for x, y in zip(given, allowed))
        if error <= FORBIDDEN * max(map(largest, given)):
            return None
        return (
            f"the integrals contradict the orbitals' irreps (ORBSYM): one of {error:.1e} should "
            "be zero by symmetry. The orbitals are not symmetry-adapted, or the labels belong to "
            "others. point_group=False gives the lowest state of any irrep"
        )


def _irrep_of_molecule(group: str, wfnsym: Any) -> tuple[int, str, bool]:
    """Return PySCF's id, its name, and whether it is of `group` and not of its subgroup."""
    subgroup = SUBGROUPS.get(group, group)
    for candidate in dict.fromkeys((group, subgroup)):
        try:
            irrep = symm.irrep_name2id(candidate, wfnsym) if isinstance(wfnsym, str) else wfnsym
            if group == "SO3":  # PySCF's own solver goes no further than D2h in an atom
                candidate, irrep = subgroup, irrep % 10
            name = symm.irrep_id2name(candidate, irrep)
        except (LookupError, ValueError, RuntimeError, AssertionError):
            continue
        if irrep % 10 < len(ORBSYM_MAP[subgroup]) and (irrep < 10 or candidate != subgroup):
            own = candidate == group
            return int(irrep), name if own else f"{name} of {subgroup}", own
    known = ", ".join(symm.param.IRREP_ID_TABLE[subgroup])
    raise InputError(f"wfnsym={wfnsym!r} is no irrep of {group}; {subgroup} has {known}")


def _of_molecule(labels: Labels, wfnsym: Any, integrals: _Integrals) -> PointGroup:
    subgroup, ids = SUBGROUPS.get(labels.group, labels.group), tuple(map(int, labels.orbsym))
    numbers, linear = ORBSYM_MAP[subgroup], labels.group in LINEAR_GROUPS
    if not all(0 <= x % 10 < len(numbers) and x >= 0 for x in ids):
        raise InputError(f"orbsym has a number that is no irrep of {labels.group}")
    orbsym = tuple(numbers[x % 10] - 1 for x in ids)
    if cause := integrals.contradiction(orbsym):
        raise InputError(cause)
    wfnsym = labels.wfnsym if wfnsym is None else wfnsym
    if wfnsym is None:  # as PySCF's solver has it
        singles = integrals.open_shells(ids)
        wfnsym = reduce(xor, (x % 10 for x in singles), 0)
        wfnsym += abs(sum(map(linearmole_irrep2momentum, singles))) // 2 * 10 if linear else 0
    irrep, name, own = _irrep_of_molecule(labels.group, wfnsym)
    species = ids if labels.group != subgroup else ()
    group = PointGroup(orbsym, numbers[irrep % 10] - 1, name, species)
    if not linear:
        return group
    lz = angular_momentum(ids, integrals.h1, integrals.interaction)
    if lz is not None and lz.any():
        momentum = abs(linearmole_irrep2momentum(irrep)) if own else None
        return replace(group, lz=lz[None], momentum=momentum)
    if irrep >= 10:
        lacking = "has only σ orbitals" if lz is not None else "has an orbital without its partner"
        raise InputError(f"there is no state of {name}, since the active space {lacking}")
    if lz is None and own:
        return replace(group, name=f"{symm.irrep_id2name(subgroup, irrep)} of {subgroup}")
    return group


def _numbers(key: str, words: tuple[str, ...]) -> list[int]:
    """Return the numbers of a namelist, where 3*1 means 1,1,1."""
    matches = [re.fullmatch(r"(?:(\d{1,4})\*)?\+?(\d{1,4})", word) for word in words]
    if not all(matches):
        raise InputError(f"{key} must list whole numbers, 0 or more, got {' '.join(words)[:40]!r}")
    return [int(x[2]) for x in matches if x for _ in range(int(x[1] or 1))]


class _Numbering(NamedTuple):
    """One way to read a file's ORBSYM: from 1 as Molpro counts, or from 0 as PySCF does."""

    stated: tuple[int, ...]
    first: int

    def _irrep(self, number: int) -> int:
        return number - 1 if self.first else number % 10

    @property
    def orbsym(self) -> tuple[int, ...]:
        return tuple(map(self._irrep, self.stated))

    def wfnsym_of(self, numbers: Any) -> int:
        """Return the irrep of a state with an odd count of electrons in the orbitals of each of
        these numbers.
        """
        return self.first + reduce(xor, map(self._irrep, numbers), 0)

    def states(self, wfnsym: int, electrons: int) -> list[tuple[int, ...]]:
        """Return all such sets of numbers that give `wfnsym`, the shortest first."""
        numbers = sorted({x % 10 for x in self.stated})
        counts = range(electrons % 2, min(len(numbers), electrons) + 1, 2)
        sets = chain.from_iterable(combinations(numbers, count) for count in counts)
        return [x for x in sets if self.wfnsym_of(x) == wfnsym]


def _spatial_numbers(labels: Labels, norb: int) -> tuple[int, ...]:
    """Return the ORBSYM of the spatial orbitals.

    A file of spin orbitals may have an entry for each of those.
    """
    numbers = tuple(_numbers("ORBSYM", labels.orbsym))
    if len(numbers) != 2 * norb or labels.layout == "restricted":
        return numbers
    interleaved = labels.layout == "interleaved"
    alpha, beta = (numbers[::2], numbers[1::2]) if interleaved else (numbers[:norb], numbers[norb:])
    if alpha != beta:
        raise InputError(
            "ORBSYM gives the alpha and the beta orbitals different orders of irreps. A point "
            "group needs one order for both; write the file with its orbitals sorted by irrep"
        )
    return alpha


def _numbering(labels: Labels, isym: int, wfnsym: Any, integrals: _Integrals) -> _Numbering:
    stated = _spatial_numbers(labels, integrals.h1.shape[-1])
    molpro, pyscf = _Numbering(stated, 1), _Numbering(stated, 0)
    causes = [integrals.contradiction(x.orbsym) for x in (molpro, pyscf)]
    if causes[0] and causes[1]:
        raise InputError(causes[1])
    if causes[0] or causes[1] or isym > 1:  # PySCF writes no ISYM but 1
        return pyscf if causes[0] else molpro
    # Nearly every space has a totally symmetric orbital, which Molpro calls 1 and PySCF 0.
    if wfnsym is None or isinstance(wfnsym, str) or 1 in stated:
        return molpro
    first, second = (x.states(wfnsym, sum(integrals.nelec)) for x in (molpro, pyscf))
    if first and second and first != second:
        raise InputError(
            f"ORBSYM fits both Molpro's numbers and PySCF's, and wfnsym={wfnsym} differs between "
            f"them. By Molpro's it is the product of the irreps {list(first[0])}, and by PySCF's "
            f"that of {list(second[0])}. Leave out wfnsym, use point_group, and set ISYM={wfnsym} "
            f"in the header for the first, or ISYM={molpro.wfnsym_of(second[0])} for the second"
        )
    return pyscf if second and not first else molpro


def _of_file(labels: Labels, wfnsym: Any, integrals: _Integrals) -> PointGroup:
    isym = _numbers("ISYM", labels.wfnsym or ("1",)) if wfnsym is None or labels.wfnsym else [1]
    numbering = _numbering(labels, max(isym), wfnsym, integrals)
    first = numbering.first
    if wfnsym is None:
        if len(isym) != 1 or isym[0] > (8 if first else 1):
            raise InputError(
                f"ISYM={' '.join(labels.wfnsym)} is unclear beside an ORBSYM that counts from "
                f"{first}; give wfnsym"
            )
        wfnsym = isym[0] if first and isym[0] else first
        filled = numbering.wfnsym_of(integrals.open_shells(numbering.stated))
        if isym[0] <= 1 and filled != first and (not first or integrals.are_in_filling_order()):
            raise InputError(
                "the state's irrep is unclear. ISYM names the totally symmetric one, but PySCF "
                "writes that whatever the state, and the file's open shells have another. Give "
                f"wfnsym={first} for the first, or wfnsym={filled} for the second"
            )
    if isinstance(wfnsym, str) or not 0 <= wfnsym - first < 8:
        raise InputError(
            f"a file names no group, so wfnsym must be a number as in its ORBSYM, from {first} to "
            f"{first + 7}; got {wfnsym!r}"
        )
    return PointGroup(numbering.orbsym, wfnsym - first, str(wfnsym))


def checked_group(
    labels: Labels | None, wfnsym: Any, h1: np.ndarray, blocks: Blocks, nelec: tuple[int, int]
) -> PointGroup:
    """Raise InputError for labels that are missing, unclear or contradicted by the integrals."""
    if labels is None:
        raise InputError(
            "wfnsym and point_group need each orbital's irrep: a molecule built with "
            "symmetry=True, a file with ORBSYM, or a Hamiltonian with orbsym"
        )
    read = _of_file if labels.layout else _of_molecule
    return read(labels, wfnsym, _Integrals(h1, blocks, nelec))


def named_irreps(
    labels: Labels, h1: np.ndarray, blocks: Blocks, nelec: tuple[int, int]
) -> tuple[tuple[int, ...], list[str]]:
    """Return each orbital's irrep as a number from 0, and the user's name for each number.

    Raises InputError for labels that the integrals contradict.
    """
    integrals = _Integrals(h1, blocks, nelec)
    if labels.layout:
        numbering = _numbering(labels, 1, None, integrals)
        return numbering.orbsym, [str(numbering.first + number) for number in range(8)]
    subgroup = SUBGROUPS.get(labels.group, labels.group)
    if cause := integrals.contradiction(orbsym := tuple(int(x) % 10 for x in labels.orbsym)):
        raise InputError(cause)
    suffix = f" of {subgroup}" * (subgroup != labels.group)
    return orbsym, [name + suffix for name in symm.param.IRREP_ID_TABLE[subgroup]]
