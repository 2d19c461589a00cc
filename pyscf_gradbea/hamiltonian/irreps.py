"""The point group: what a source says of it, and what is in force once the integrals agree."""

import re
import warnings
from functools import reduce
from operator import xor
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib, symm
from pyscf.tools.fcidump import ORBSYM_MAP

from ..errors import InputError
from .interaction import Blocks, largest

SUBGROUPS = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}
FORBIDDEN = 1e-5  # as a share of the largest integral; a rounded geometry leaves that much
MIXING = 1e-6  # of another irrep into an orbital, as a rotation file's digits leave


class Labels(NamedTuple):
    """As stated, and unchecked. A file's are words; all others are PySCF's ids in `group`."""

    orbsym: tuple[Any, ...]
    wfnsym: Any = None
    group: str = "D2h"
    in_file: bool = False


class PointGroup(NamedTuple):
    """Irreps are Molpro's numbers less one. `name` is the state's irrep as the user knows it."""

    orbsym: tuple[int, ...]
    wfnsym: int
    name: str

    def irreps_of(self, orbitals: np.ndarray) -> np.ndarray:
        return np.array(self.orbsym)[abs(orbitals).argmax(-2)]

    def rotated(self, u: np.ndarray) -> "PointGroup | None":
        """None if the orbitals u mix irreps, or the two spins of a site differ in theirs."""
        orbsym = self.irreps_of(u[0])
        if largest(u * np.not_equal.outer(self.orbsym, orbsym)) > MIXING:
            return None
        return self._replace(orbsym=tuple(orbsym.tolist()))

    def allowed(self, h1: np.ndarray, blocks: Blocks) -> Blocks:
        """h1 and the blocks, without the integrals that the symmetry forbids."""
        products = np.bitwise_xor.outer(self.orbsym, self.orbsym)
        pairs = products[np.tril_indices(len(products))]
        square = 1.0 * np.equal.outer(pairs, pairs)
        masks = {1: lib.pack_tril(square), 2: square}
        return h1 * (products == 0), *(block * masks[block.ndim] for block in blocks)


def _of_molecule(labels: Labels, wfnsym: Any, nelec: tuple[int, int]) -> PointGroup:
    subgroup = SUBGROUPS.get(labels.group, labels.group)
    numbers = ORBSYM_MAP[subgroup]
    if not all(0 <= x % 10 < len(numbers) and x >= 0 for x in labels.orbsym):
        raise InputError(f"orbsym has a number that is no irrep of {labels.group}")
    ids = [int(x) % 10 for x in labels.orbsym]
    wfnsym = labels.wfnsym if wfnsym is None else wfnsym
    if wfnsym is None:  # that of the lowest orbitals
        wfnsym = reduce(xor, ids[min(nelec) : max(nelec)], 0)
    for group in dict.fromkeys((labels.group, subgroup)):
        try:
            irrep = symm.irrep_name2id(group, wfnsym) if isinstance(wfnsym, str) else wfnsym
            name, found = symm.irrep_id2name(group, irrep), numbers[irrep % 10] - 1
        except (LookupError, ValueError, RuntimeError, AssertionError):
            continue
        if irrep >= 10:
            warnings.warn(
                f"{name} is taken as {symm.irrep_id2name(subgroup, irrep % 10)} of {subgroup}, "
                "whose lowest states may have less angular momentum; nroots gives more of them",
                stacklevel=2,
            )
        elif group != subgroup:
            name = f"{symm.irrep_id2name(subgroup, irrep)} of {subgroup}"
        if irrep < 10 or group != subgroup:
            return PointGroup(tuple(numbers[x] - 1 for x in ids), found, name)
    known = ", ".join(symm.param.IRREP_ID_TABLE[subgroup])
    raise InputError(f"wfnsym={wfnsym!r} is no irrep of {labels.group}; {subgroup} has {known}")


def _numbers(key: str, words: tuple[str, ...]) -> list[int]:
    """Of a namelist, where 3*1 means 1,1,1."""
    matches = [re.fullmatch(r"(?:(\d{1,4})\*)?\+?(\d{1,4})", word) for word in words]
    if not all(matches):
        raise InputError(f"{key} must list whole numbers, 0 or more, got {' '.join(words)[:40]!r}")
    return [int(x[2]) for x in matches if x for _ in range(int(x[1] or 1))]


def _of_file(labels: Labels, wfnsym: Any, first: int) -> PointGroup:
    """For an ORBSYM that counts from `first`: 1 as Molpro does, or 0 as PySCF does."""
    orbsym = tuple(x - 1 if first else x % 10 for x in _numbers("ORBSYM", labels.orbsym))
    if not all(0 <= x < 8 for x in orbsym):
        raise InputError("ORBSYM has a number that is no irrep of D2h")
    if wfnsym is None:
        isym = _numbers("ISYM", labels.wfnsym or ("1",))
        if len(isym) != 1 or isym[0] > (8 if first else 1):
            raise InputError(
                f"ISYM={' '.join(labels.wfnsym)} is unclear beside an ORBSYM that counts from "
                f"{first}; give wfnsym"
            )
        wfnsym = isym[0] if first and isym[0] else first
    if isinstance(wfnsym, str) or not 0 <= wfnsym - first < 8:
        raise InputError(
            f"a file names no group, so wfnsym must be a number as in its ORBSYM, from {first} to "
            f"{first + 7}; got {wfnsym!r}"
        )
    return PointGroup(orbsym, wfnsym - first, str(wfnsym))


def checked_group(
    labels: Labels | None, wfnsym: Any, h1: np.ndarray, blocks: Blocks, nelec: tuple[int, int]
) -> PointGroup:
    """Raises InputError for labels that are missing, or that the integrals contradict."""
    if labels is None:
        raise InputError(
            "wfnsym and point_group need each orbital's irrep: a molecule built with "
            "symmetry=True, a file with ORBSYM, or a Hamiltonian with orbsym"
        )

    def checked(group: PointGroup) -> PointGroup:
        if (count := len(group.orbsym)) != h1.shape[-1]:
            raise InputError(f"orbsym has {count} irreps for {h1.shape[-1]} orbitals")
        given = h1, *blocks
        error = max(largest(x - y) for x, y in zip(given, group.allowed(h1, blocks)))
        if error > FORBIDDEN * max(map(largest, given)):
            raise InputError(
                f"the integrals contradict the orbitals' irreps (ORBSYM): one of {error:.1e} "
                "should be zero by symmetry. The orbitals are not symmetry-adapted, or the labels "
                "belong to others"
            )
        return group

    if not labels.in_file:
        return checked(_of_molecule(labels, wfnsym, nelec))
    if 0 not in _numbers("ORBSYM", labels.orbsym):
        try:
            checked(_of_file(labels, 1, 1))
        except InputError:  # PySCF's numbers, in a space with no totally symmetric orbital
            pass
        else:
            return _of_file(labels, wfnsym, 1)
    checked(_of_file(labels, 0, 0))
    return _of_file(labels, wfnsym, 0)
