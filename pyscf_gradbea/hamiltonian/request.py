"""Which state a CASCI or CASSCF object asks for, through the settings of its solver."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from pyscf import fci, scf
from pyscf.mcscf.addons import StateSpecificFCISolver
from pyscf.tools.fcidump import ORBSYM_MAP

from ..errors import InputError, Unsupported
from .checks import check_electrons
from .irreps import LINEAR_GROUPS, SUBGROUPS, Labels


class Request(NamedTuple):
    """With `fixed_spin`, S must be |alpha − beta| / 2. With `symmetric`, PySCF's own solver keeps
    to an irrep: `wfnsym`, or else the one in `labels`."""

    nelec: tuple[int, int]
    fixed_spin: bool
    weights: tuple[float, ...]
    symmetric: bool
    wfnsym: Any
    labels: Labels | None


def _total_spin(solver: Any, projection: int) -> int | None:
    """Return 2S, if the solver fixes it."""
    if hasattr(solver, "ss_penalty") and solver.ss_value is not None:
        twos = np.sqrt(4 * max(solver.ss_value, 0) + 1) - 1
        if abs(twos - round(twos)) > 1e-6 or solver.ss_value < 0:
            raise InputError(f"fix_spin_ asks for ss={solver.ss_value}, which is no S (S + 1)")
        return round(twos)
    if multiplicity := getattr(solver, "smult", None):  # a solver in spin functions
        return int(multiplicity) - 1
    fixed = hasattr(solver, "ss_penalty") or isinstance(solver, fci.direct_spin0.FCISolver)
    return projection if fixed else None


def _mean_field_irrep(mc: Any) -> int | None:
    own = getattr(mc._scf, "get_wfnsym", None)
    return int(own()) if mc.mol.symmetry and own and mc._scf.mo_coeff is not None else None


def _wished_irrep(solver: Any, group: str, of_mean_field: int | None) -> Any:
    """Return the irrep that the user has set on the solver, or None.

    PySCF's run sets the mean field's by number where there is none, and labels the orbitals.
    dmrgscf's solvers count irreps from 1 as Molpro does, and have 1 until another is chosen.
    """
    wfnsym = getattr(solver, "wfnsym", None)
    if not isinstance(wfnsym, Integral):
        return wfnsym
    if not hasattr(solver, "maxM"):
        has_run = getattr(solver, "orbsym", None) is not None
        return None if has_run and wfnsym == of_mean_field else wfnsym
    numbers = list(ORBSYM_MAP.get(SUBGROUPS.get(group, group), [1]))
    if group in LINEAR_GROUPS and wfnsym != 1:
        raise InputError(
            f"dmrgscf's wfnsym={wfnsym} is a number of its own in {group}; give the irrep's name"
        )
    return numbers.index(wfnsym) if wfnsym in numbers and len(numbers) > 1 else None


def request_of(mc: Any, active: np.ndarray, symmetric: bool) -> Request:
    solver = mc.fcisolver
    count = getattr(solver, "nroots", 1)
    stated = getattr(solver, "weights", None)  # dmrgscf's are empty until they are set
    weights = tuple(map(float, () if stated is None else stated)) or (1 / count,) * count
    if isinstance(solver, StateSpecificFCISolver):
        weights = tuple(np.eye(count)[solver.state].tolist())
    solver, *others = getattr(solver, "fcisolvers", [solver])
    if others:
        raise Unsupported(
            "the source mixes solvers (state_average_mix_), but the optimizer's states share one "
            "spin and irrep. Run it for each, or give state_average_mix_ a GradBEASolver for each"
        )
    spin = getattr(solver, "spin", None)  # as in PySCF's FCI solver, this overrules nelecas
    alpha, beta = check_electrons(mc.nelecas if spin is None else np.sum(mc.nelecas), mc.ncas, spin)
    if (twos := _total_spin(solver, abs(alpha - beta))) not in (None, abs(alpha - beta)):
        if twos < abs(alpha - beta):
            raise InputError(
                f"the source fixes 2S = {twos}, below its alpha − beta = {alpha - beta}"
            )
        alpha, beta = check_electrons(alpha + beta, mc.ncas, twos)
    group, of_mean_field = mc.mol.groupname if mc.mol.symmetry else "C1", _mean_field_irrep(mc)
    wfnsym, labels = _wished_irrep(solver, group, of_mean_field), None
    if mc.mol.symmetry:
        orbsym = scf.hf_symm.get_orbsym(mc.mol, active)
        labels = Labels(tuple(orbsym.tolist()), of_mean_field, group)
    symmetric = symmetric and labels is not None and mc.mol.groupname != "C1"
    return Request((alpha, beta), twos is not None, weights, symmetric, wfnsym, labels)
