"""Which state a CASCI or CASSCF object asks for, through the settings of its solver."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import fci, scf
from pyscf.mcscf.addons import StateSpecificFCISolver

from ..errors import InputError, Unsupported
from .checks import check_electrons
from .irreps import Labels


class Request(NamedTuple):
    """With `fixed_spin`, S must be |alpha − beta| / 2. `wfnsym` is the user's wish, and
    `guessed_irrep` the mean field's, which PySCF sets on a solver by itself."""

    nelec: tuple[int, int]
    fixed_spin: bool
    weights: tuple[float, ...]
    wfnsym: Any
    guessed_irrep: int | None
    labels: Labels | None


def _total_spin(solver: Any, projection: int) -> int | None:
    """2S, if the solver is held to one."""
    if hasattr(solver, "ss_penalty") and solver.ss_value is not None:
        twos = np.sqrt(4 * max(solver.ss_value, 0) + 1) - 1
        if abs(twos - round(twos)) > 1e-6 or solver.ss_value < 0:
            raise InputError(f"fix_spin_ asks for ss={solver.ss_value}, which is no S (S + 1)")
        return round(twos)
    if multiplicity := getattr(solver, "smult", None):  # a solver in spin functions
        return int(multiplicity) - 1
    held = hasattr(solver, "ss_penalty") or isinstance(solver, fci.direct_spin0.FCISolver)
    return projection if held else None


def _mean_field_irrep(mc: Any) -> int | None:
    own = getattr(mc._scf, "get_wfnsym", None)
    return int(own()) if mc.mol.symmetry and own and mc._scf.mo_coeff is not None else None


def request_of(mc: Any, active: np.ndarray) -> Request:
    solver = mc.fcisolver
    count = getattr(solver, "nroots", 1)
    weights = getattr(solver, "weights", None)
    weights = (1 / count,) * count if weights is None else tuple(map(float, weights))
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
    wfnsym, own, labels = getattr(solver, "wfnsym", None), _mean_field_irrep(mc), None
    if mc.mol.symmetry:
        orbsym = scf.hf_symm.get_orbsym(mc.mol, active)
        labels = Labels(tuple(orbsym.tolist()), own, mc.mol.groupname)
    wish, guess = (None, own) if wfnsym == own else (wfnsym, None)
    return Request((alpha, beta), twos is not None, weights, wish, guess, labels)
