"""Every option, its default and the reason for it. All three ways in read this one class."""

import difflib
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyscf import lib

from .errors import InputError
from .hamiltonian.checks import check_rotation
from .hamiltonian.hamiltonian import Hamiltonian, group_of
from .hamiltonian.point_group import PointGroup
from .mps.irreps import count_states
from .mps.state import LOCAL_STATES, Sector

METHODS = "gradbea", "paper", "swap", "fiedler"
SYMMETRIES = tuple(LOCAL_STATES)
# CASSCF calls its solver many times, and each later call refines the orbitals a little more.
SOLVER_MAX_CYCLE = 8
SOLVER_ACCURACY = 1e-3  # where neither a bond_dim nor an accuracy is given: chemical accuracy
# The paper's D: enough to show the entanglement structure, and cheap enough to repeat.
DEFAULT_BOND_DIM = 128
TRIAL_BOND_DIM = 32  # below this a sweep's time is mostly overhead
MAX_BOND_DIM = 65535  # block2 stores a bond dimension in 16 bits
MAX_ROOTS = 100
STATES_PER_ROOT = 2  # the least D. With less, DMRG can lose a root altogether

Rule = tuple[str, Callable[[Any], bool]]


def _integer(lowest: int, highest: float = math.inf) -> Rule:
    span = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
    return f"a whole number {span}", lambda x: _is(x, Integral) and lowest <= x <= highest


def _one_of(names: tuple[str, ...]) -> Rule:
    return "one of " + ", ".join(map(repr, names)), lambda x: isinstance(x, str) and x in names


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


_FLAG: Rule = "True or False", lambda x: isinstance(x, (bool, np.bool_))
_POSITIVE: Rule = "a positive, finite number", lambda x: _is(x, Real) and 0 < x < math.inf
_TOLERANCE: Rule = "a finite number, 0 or more", lambda x: _is(x, Real) and 0 <= x < math.inf
_PATH: Rule = "a path", lambda x: isinstance(x, (str, os.PathLike)) and os.fspath(x) != ""
_START: Rule = (
    "'auto', 'given' or a rotation matrix",
    lambda x: x in ("auto", "given") if isinstance(x, str) else hasattr(x, "__len__"),
)
_IRREP: Rule = "an irrep's name or number", lambda x: isinstance(x, str) or _integer(0)[1](x)


def _are_weights(value: Any) -> bool:
    listed = isinstance(value, (list, tuple)) or isinstance(value, np.ndarray) and value.ndim == 1
    return listed and all(map(_TOLERANCE[1], value)) and abs(sum(value) - 1) < 1e-3  # as in PySCF


def _option(default: Any, rule: Rule) -> Any:
    return field(default=default, metadata={"rule": rule})


@dataclass(frozen=True, eq=False)
class Settings:
    """A default of None is filled in by `resolved`, unless the comment gives it a meaning."""

    # With an accuracy, the most that D may grow to.
    bond_dim: int = _option(None, _integer(1, MAX_BOND_DIM))
    # The error in the energy that is accepted. None keeps D fixed.
    accuracy: float | None = _option(None, _POSITIVE)
    # The lowest states of the sector, and their shares in what the orbitals minimize.
    nroots: int = _option(None, _integer(1, MAX_ROOTS))
    weights: Any = _option(None, ("numbers, 0 or more, that add up to 1", _are_weights))
    # On for a molecule with symmetry, as in PySCF's own solver, and wherever there is a wfnsym.
    point_group: bool = _option(None, _FLAG)
    # None is the source's irrep.
    wfnsym: Any = _option(None, _IRREP)
    # The highest symmetry that the integrals have, since a multiplet holds more than a state.
    symmetry: str = _option(None, _one_of(SYMMETRIES))
    # Off, so that the state can be a spin eigenstate and CASCI accepts the orbitals.
    unrestricted: bool = _option(False, _FLAG)
    method: str = _option("gradbea", _one_of(METHODS))
    # The published methods start from the given orbitals and have no energy stage.
    start: Any = _option(None, _START)
    refine: bool = _option(None, _FLAG)
    # The paper's index. It weighs the small Schmidt values, which are what D truncates.
    renyi: float = _option(0.5, _POSITIVE)
    # A backstop: `conv_tol` usually ends a run first.
    max_cycle: int = _option(200, _integer(0))
    # Gain in energy per cycle. None scales it to the truncation error, which differs by
    # orders of magnitude between systems.
    conv_tol: float | None = _option(None, _TOLERANCE)
    # Seconds. None is no limit.
    max_time: float | None = _option(None, _POSITIVE)
    # Fixed, so that a script gives the same result twice.
    seed: int = _option(0, _integer(0))
    # PySCF's number of threads, shared among the ranks.
    threads: int = _option(None, _integer(1, 4096))
    ranks: int = _option(1, _integer(1))
    # MB. None is the free memory: PySCF's default of 4000 would refuse runs that fit.
    max_memory: float | None = _option(None, _POSITIVE)
    # None writes no checkpoint.
    chkfile: Any = _option(None, _PATH)
    # Off, so that a run goes on from the checkpoint that is there, or else is refused.
    overwrite: bool = _option(False, _FLAG)
    # None calls nothing.
    callback: Callable[[Any], None] | None = _option(None, ("a function", callable))
    # The source's, or else PySCF's default.
    verbose: int = _option(None, _integer(0))

    def __post_init__(self) -> None:
        for option in fields(self):
            expected, accepts = option.metadata["rule"]
            value = getattr(self, option.name)
            if not (value is None and option.default is None or accepts(value)):
                raise InputError(f"{option.name} must be {expected}, got {value!r}")
            if isinstance(value, np.generic):
                object.__setattr__(self, option.name, value.item())
        if self.weights is not None:
            total = math.fsum(self.weights)
            scale = 1 if abs(total - 1) < 1e-14 else total  # so that a second time changes nothing
            object.__setattr__(self, "weights", tuple(float(x / scale) for x in self.weights))

    def resolved(self, symmetry: str, verbose: int) -> "Settings":
        """With the defaults that depend on other options, or on the source, filled in."""
        ours = self.method == "gradbea"
        nroots = self.nroots or len(self.weights or [1])
        defaults: dict[str, Any] = {
            "nroots": nroots,
            "weights": (1 / nroots,) * nroots,
            "point_group": self.wfnsym is not None,
            "bond_dim": DEFAULT_BOND_DIM if self.accuracy is None else MAX_BOND_DIM,
            "symmetry": "sz" if self.unrestricted else symmetry,
            "start": "auto" if ours else "given",
            "refine": ours,
            "threads": max(1, lib.num_threads() // self.ranks),
            "verbose": verbose,
        }
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    @property
    def first_bond_dim(self) -> int:
        """What a run must have room for."""
        return self.bond_dim if self.accuracy is None else self.trial_bond_dim

    @property
    def trial_bond_dim(self) -> int:
        return min(self.bond_dim, max(TRIAL_BOND_DIM, 4 * STATES_PER_ROOT * self.nroots))

    def sector(self, hamiltonian: Hamiltonian) -> Sector:
        """Raises InputError where these resolved settings do not fit the integrals."""
        if self.accuracy is not None and self.method != "gradbea":
            raise InputError(f"accuracy needs method 'gradbea'; {self.method!r} keeps D fixed")
        if self.unrestricted and self.symmetry != "sz":
            raise InputError(f"unrestricted=True needs symmetry 'sz', not {self.symmetry!r}")
        if self.symmetry == "su2" and not hamiltonian.spin_free:
            raise InputError("symmetry 'su2' needs spin-free integrals; these need 'sz'")
        if self.symmetry == "spinless" and hamiltonian.nelec[1]:
            raise InputError(
                "symmetry 'spinless' needs a fully polarized system, with nelec = (n, 0) or "
                f"MS2 = NELEC; this one has (alpha, beta) = {hamiltonian.nelec}"
            )
        sector, group = (
            Sector(self.symmetry, hamiltonian.norb, hamiltonian.nelec),
            group_of(hamiltonian),
        )
        u = self.given_rotation(hamiltonian.norb)
        if group and not group.rotated(u):
            raise InputError("start mixes orbitals of different irreps; set point_group=False")
        self._check_roots(sector, group)
        return sector

    def _check_roots(self, sector: Sector, group: PointGroup | None) -> None:
        if self.wfnsym is not None and not self.point_group:
            raise InputError(f"wfnsym={self.wfnsym!r} needs the point group, but point_group=False")
        if len(self.weights) != self.nroots:
            raise InputError(f"there are {len(self.weights)} weights for nroots={self.nroots}")
        if self.nroots > 1 and self.bond_dim < (least := STATES_PER_ROOT * self.nroots):
            raise InputError(f"nroots={self.nroots} needs a bond_dim of at least {least}")
        if (group or self.nroots > 1) and (count := dimension(sector, group)) < self.nroots:
            kind = f"this spin and the irrep {group.name}" if group else "this spin"
            raise InputError(
                f"nroots={self.nroots}, but nelec = {sector.nelec} in {sector.norb} orbitals gives "
                f"{count or 'no'} state{'s' * (count != 1)} of {kind}"
            )

    def given_rotation(self, norb: int) -> np.ndarray:
        """The matrix in `start`, or else the identity; one for each spin if unrestricted."""
        u = check_rotation(
            "start", np.eye(norb) if isinstance(self.start, str) else self.start, norb
        )
        if len(u) == 2 and not self.unrestricted:
            raise InputError("start has a rotation for each spin, which needs unrestricted=True")
        return np.array([u[0], u[-1]]) if self.unrestricted else u


def dimension(sector: Sector, group: PointGroup | None) -> int:
    group = group or PointGroup((0,) * sector.norb, 0, "")
    return count_states(sector, group.orbsym, group.wfnsym)


OPTIONS = tuple(option.name for option in fields(Settings))


_SCHEDULED = "sweeps, noise and thresholds follow bond_dim; dmrg([...]) takes a ladder of D"
# What users of dmrgscf and of block2's driver may try. docs/pyscf.md has the same table.
OTHERS_NAMES = {
    name.lower(): advice
    for names, advice in {
        "maxM M maxbond bond_dims": "use 'bond_dim'",
        "tol": "use 'accuracy' for the error in the energy, or 'conv_tol' for the orbitals",
        "maxIter n_sweeps": f"'max_cycle' counts orbital steps; {_SCHEDULED}",
        "startM scheduleSweeps scheduleMaxMs scheduleTols scheduleNoises schedule": _SCHEDULED,
        "noises thrds twodot_to_onedot twosite_to_onesite": _SCHEDULED,
        "memory stack_mem": "use 'max_memory', in MB",
        "num_thrds n_threads": "use 'threads'",
        "mpiprefix mpi": "use 'ranks'",
        "scratchDirectory runtimeDir scratch": "set the environment variable GRADBEA_SCRATCH",
        "restart restart_dir": "use 'chkfile'",
        "symm_type nonspinAdapted": "use 'symmetry'",
        "outputlevel iprint": "use 'verbose'",
    }.items()
    for name in names.split()
}


def unknown_option(name: str, known: Iterable[str] = OPTIONS) -> str:
    """The message for a name that is no option."""
    if advice := OTHERS_NAMES.get(name.lower()):
        return f"unknown option {name!r}, a name of dmrgscf or block2: {advice}"
    if close := difflib.get_close_matches(name, known, n=1):
        return f"unknown option {name!r}; did you mean {close[0]!r}?"
    return f"unknown option {name!r}; the options are {', '.join(known)}"


def natural_symmetry(hamiltonian: Hamiltonian) -> str:
    """The default for bare integrals, where a fully polarized model means a spinless one."""
    if not hamiltonian.spin_free:
        return "sz"
    return "spinless" if hamiltonian.nelec[0] > 1 and not hamiltonian.nelec[1] else "su2"
