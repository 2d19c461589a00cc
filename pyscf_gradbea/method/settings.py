"""Every option, its default and the reason for it. All three ways in read this one class."""

import difflib
import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from pyscf import lib

from ..backend.resources import MAX_BOND_DIM
from ..dmrg.random_states import STATES_PER_ROOT, dimension
from ..dmrg.schedules import TRIAL_BOND_DIM
from ..errors import InputError
from ..hamiltonian.checks import check_rotation
from ..hamiltonian.hamiltonian import Hamiltonian, group_of
from ..hamiltonian.point_group import PointGroup
from ..mps.state import LOCAL_STATES, Sector
from ..orbitals.spin_patterns import guess_occupations
from .goal import Accuracy, FixedD, Goal

MAX_ROOTS = 100

Rule = tuple[str, Callable[[Any], bool]]


def _integer(lowest: int, highest: float = math.inf) -> Rule:
    span = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
    return f"a whole number {span}", lambda x: _is(x, Integral) and lowest <= x <= highest


def _one_of(names: tuple[str, ...]) -> Rule:
    return "one of " + ", ".join(map(repr, names)), lambda x: isinstance(x, str) and x in names


def _matching(pattern: str, expected: str) -> Rule:
    return expected, lambda x: isinstance(x, str) and bool(re.fullmatch(pattern, x))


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
    """The options of the optimizer, the solver and the command line.

    Give them to those as keywords, or set them as attributes. Making a `Settings` checks each
    value. Energies are in hartree, or in a model's own unit.

    Attributes:
        bond_dim: D, the number of multiplets in `su2` and otherwise of states; 128 by default. With
            `accuracy` it is the most that D may be, and has no default.
        accuracy: The error in `e_tot` that you accept. D then grows until the estimated error is
            below it. By default D is fixed.
        nroots: The number of lowest states; by default the source's, or 1.
        weights: The roots' shares in the mean that the orbitals minimize, which add up to 1; by
            default the source's, or equal.
        point_group: Keeps every orbital, and so the state, in one irrep. It is on for a molecule
            with `symmetry=True`, and wherever there is a `wfnsym`.
        wfnsym: The irrep by PySCF's name or number, or for a file as in its `ORBSYM`; by default
            the one set on the source, or else the mean field's.
        symmetry: `"su2"`, `"sz"` or `"spinless"`; by default the highest that the integrals have.
        unrestricted: Gives each spin a rotation of its own, which implies `"sz"`; off by default.
        method: `"gradbea"`, the default, or the paper's `"paper"`, `"swap"` and `"fiedler"`.
        start: The starting orbitals: `"auto"`, `"given"`, or a rotation matrix. The default is
            `"auto"` for `"gradbea"`, and `"given"` for the other methods.
        guess: A determinant in the source's orbitals, with `2`, `a`, `b` or `0` for each, such as
            `"222aaaaabbbbb00"`. The run starts from its mean field, and looks for no other spin
            coupling. By default the start tries those of the open-shell centres that it finds.
        refine: Whether the energy stage runs; by default for `"gradbea"` alone.
        renyi: The index of the entropy, 0.5 by default. With 1 it is von Neumann's.
        max_cycle: The most steps of the orbitals, 200 by default. With 0, DMRG stays in the
            starting orbitals. With `accuracy`, D still grows after them.
        conv_tol: The least gain in energy per cycle, averaged over twelve. The default is 0.5% of
            the truncation error, but at least 1e-7. With 0 a run never converges.
        max_time: Seconds for one call of `kernel`. It cuts the run short, but changes none of its
            steps. By default there is no limit.
        seed: The seed of all random numbers, 0 by default. On one thread it gives one result.
        threads: The threads of each block2 process; by default PySCF's, divided by `ranks`. It uses
            fewer while other jobs hold the cores.
        device: `"cpu"`, the default, or `"cuda"` or `"cuda:1"` for a GPU, which then takes the work
            at a large D. It needs the extra `[gpu]`.
        ranks: The number of MPI processes, 1 by default.
        max_memory: MB for each rank; by default what is free to the job. Sweeps whose estimate is
            higher are refused, and with `accuracy` end the growth of D.
        chkfile: An HDF5 file that gets a checkpoint after every step. It may be PySCF's. The same
            calculation goes on from it, and another is refused.
        chkgroup: The checkpoint's group in that file, `"gradbea"` by default. With different
            ones, several calculations can take turns on one file.
        overwrite: Lets a run start afresh, and replace the checkpoint in `chkfile`.
        callback: A function that is called after every cycle, with a dict of `optimizer`, `cycle`,
            `record` and `e_tot`.
        verbose: PySCF's level of the log; by default the source's, or 3. At 3 there is a line for
            each cycle, and 4 adds the options and the trials.
    """

    METHODS: ClassVar = "gradbea", "paper", "swap", "fiedler"
    SYMMETRIES: ClassVar = tuple(LOCAL_STATES)
    # The paper's D: enough to show the entanglement structure, and cheap enough to repeat.
    DEFAULT_BOND_DIM: ClassVar = 128

    # `resolved` fills in those defaults of None that depend on the source or on other options.
    bond_dim: int = _option(None, _integer(1, MAX_BOND_DIM))
    accuracy: float | None = _option(None, _POSITIVE)
    nroots: int = _option(None, _integer(1, MAX_ROOTS))
    weights: Any = _option(None, ("numbers, 0 or more, that add up to 1", _are_weights))
    # On for a molecule with symmetry, as in PySCF's own solver, and wherever there is a wfnsym.
    point_group: bool = _option(None, _FLAG)
    wfnsym: Any = _option(None, _IRREP)
    # The highest symmetry that the integrals have, since a multiplet holds more than a state.
    symmetry: str = _option(None, _one_of(SYMMETRIES))
    # Off, so that the state can be a spin eigenstate and CASCI accepts the orbitals.
    unrestricted: bool = _option(False, _FLAG)
    method: str = _option("gradbea", _one_of(METHODS))
    # The published methods start from the given orbitals and have no energy stage.
    start: Any = _option(None, _START)
    refine: bool = _option(None, _FLAG)
    guess: str | None = _option(None, _matching("[2ab0]+", "a word of the letters 2, a, b and 0"))
    # The paper's index. It weighs the small Schmidt values, which are what D truncates.
    renyi: float = _option(0.5, _POSITIVE)
    # A backstop: `conv_tol` usually ends a run first.
    max_cycle: int = _option(200, _integer(0))
    # Gain in energy per cycle. None scales it to the truncation error, which differs by
    # orders of magnitude between systems.
    conv_tol: float | None = _option(None, _TOLERANCE)
    max_time: float | None = _option(None, _POSITIVE)
    # Fixed, so that a script gives the same result twice.
    seed: int = _option(0, _integer(0))
    threads: int = _option(None, _integer(1, 4096))
    device: str = _option("cpu", _matching(r"cpu|cuda(:[0-9]+)?", "'cpu', 'cuda' or 'cuda:N'"))
    ranks: int = _option(1, _integer(1))
    # MB. None is the free memory: PySCF's default of 4000 would refuse runs that fit.
    max_memory: float | None = _option(None, _POSITIVE)
    chkfile: Any = _option(None, _PATH)
    chkgroup: str = _option("gradbea", _matching(r"\w[\w .+-]*", "a plain name"))
    # Off, so that a run goes on from the checkpoint that is there, or else is refused.
    overwrite: bool = _option(False, _FLAG)
    callback: Callable[[Any], None] | None = _option(None, ("a function", callable))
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
        """Return these settings with the defaults filled in that depend on the source."""
        ours = self.method == "gradbea"
        nroots = self.nroots or len(self.weights or [1])
        defaults: dict[str, Any] = {
            "nroots": nroots,
            "weights": (1 / nroots,) * nroots,
            "point_group": self.wfnsym is not None,
            "bond_dim": self.DEFAULT_BOND_DIM if self.accuracy is None else MAX_BOND_DIM,
            "symmetry": "sz" if self.unrestricted else symmetry,
            "start": "auto" if ours else "given",
            "refine": ours,
            "threads": max(1, lib.num_threads() // self.ranks),
            "verbose": verbose,
        }
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    @property
    def goal(self) -> Goal:
        """What `bond_dim` and `accuracy` ask for together."""
        return Accuracy(self.accuracy, self.bond_dim) if self.accuracy else FixedD(self.bond_dim)

    @property
    def first_bond_dim(self) -> int:
        """The D that a run must have room for at its start."""
        return self.goal.bond_dim_after(self.trial_bond_dim)

    @property
    def trial_bond_dim(self) -> int:
        """The D at which starting orbitals are compared."""
        return min(self.bond_dim, max(TRIAL_BOND_DIM, 4 * STATES_PER_ROOT * self.nroots))

    def sector(self, hamiltonian: Hamiltonian) -> Sector:
        """Raise InputError where these resolved settings do not fit the integrals."""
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
        if self.guess:
            guess_occupations(self.guess, hamiltonian)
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
        """Return the matrix in `start`, or else the identity; one for each spin if unrestricted."""
        u = check_rotation(
            "start", np.eye(norb) if isinstance(self.start, str) else self.start, norb
        )
        if len(u) == 2 and not self.unrestricted:
            raise InputError("start has a rotation for each spin, which needs unrestricted=True")
        return np.array([u[0], u[-1]]) if self.unrestricted else u


OPTIONS = tuple(option.name for option in fields(Settings))


_SCHEDULED = "sweeps, noise and thresholds follow bond_dim; dmrg([...]) takes a schedule of D"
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
    """Return the message for a name that is no option."""
    if advice := OTHERS_NAMES.get(name.lower()):
        return f"unknown option {name!r}, a name of dmrgscf or block2: {advice}"
    if close := difflib.get_close_matches(name, known, n=1):
        return f"unknown option {name!r}; did you mean {close[0]!r}?"
    return f"unknown option {name!r}; the options are {', '.join(known)}"
