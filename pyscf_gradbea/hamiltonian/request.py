"""Which state a CASCI or CASSCF object asks for, through the settings of its solver."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import fci, scf, symm

from ..errors import InputError, Unsupported
from .checks import check_electrons


class Request(NamedTuple):
    """With `fixed_spin`, S must be |alpha − beta| / 2. `wfnsym` is the mean field's, or None."""

    nelec: tuple[int, int]
    fixed_spin: bool = False
    wfnsym: int | None = None
    orbsym: Any = None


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


def _irrep(mc: Any, wfnsym: Any) -> int:
    """PySCF itself sets the mean field's irrep on a solver, so that one cannot be refused."""
    mol, own = mc.mol, getattr(mc._scf, "get_wfnsym", None)
    known = mol.symmetry and own and mc._scf.mo_coeff is not None
    if own and known and wfnsym in (own(), symm.irrep_id2name(mol.groupname, own())):
        return int(own())
    raise Unsupported(
        f"the source asks for wfnsym={wfnsym!r}, but optimized orbitals break the point group. "
        "Set mc.fcisolver.wfnsym = None for the lowest state of any irrep"
    )


def request_of(mc: Any, active: np.ndarray) -> Request:
    solver = mc.fcisolver
    if getattr(solver, "nroots", 1) != 1:
        raise Unsupported(
            f"the source asks for {solver.nroots} states, through nroots, state_average_ or "
            "state_specific_, but the optimizer finds only the lowest. Pass an object without them"
        )
    (solver,) = getattr(solver, "fcisolvers", [solver])
    spin = getattr(solver, "spin", None)  # as in PySCF's FCI solver, this overrules nelecas
    alpha, beta = check_electrons(mc.nelecas if spin is None else np.sum(mc.nelecas), mc.ncas, spin)
    if (twos := _total_spin(solver, abs(alpha - beta))) not in (None, abs(alpha - beta)):
        if twos < abs(alpha - beta):
            raise InputError(
                f"the source fixes 2S = {twos}, below its alpha − beta = {alpha - beta}"
            )
        alpha, beta = check_electrons(alpha + beta, mc.ncas, twos)
    request = Request((alpha, beta), twos is not None)
    if (wfnsym := getattr(solver, "wfnsym", None)) is None:
        return request
    return request._replace(
        wfnsym=_irrep(mc, wfnsym), orbsym=scf.hf_symm.get_orbsym(mc.mol, active)
    )
