"""The state that a calculation leaves."""

import os
import re
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any, BinaryIO, NoReturn

import numpy as np
from pyscf import gto
from pyscf.tools.fcidump import ORBSYM_MAP

from ..backend.engine import Engine
from ..backend.padding import MIN_SITES
from ..backend.resources import estimate_megabytes, plan_without_hamiltonian
from ..dmrg.densities import check_energy
from ..dmrg.ensemble import Ensemble, Root
from ..errors import InputError, Unsupported
from ..hamiltonian import fcidump
from ..hamiltonian.active_space import active_orbitals
from ..hamiltonian.hamiltonian import Hamiltonian, from_plain, group_of, to_plain
from ..hamiltonian.source import Source
from ..method.records import RunState, Tracking
from ..method.run import Run
from ..method.settings import Settings
from ..mps.irreps import with_irreps
from ..mps.state import MPS, Sector
from ..system.files import PathLike
from . import local_spins
from .local_spins import atom_projectors, orbital_projectors
from .state_transitions import StateTransitions

PICKLE_VERSION = 3
PICKLED_TRACKING = "truncation_error", "improved_at", "travelled", "accurate"
NO_VECTOR = (
    "holds an MPS and no CI vector, which mc.newton(), MC-PDFT and state-averaged gradients, and "
    "couplings need. For a small active space use PySCF's FCI solver in mc.mo_coeff"
)
# PySCF's helpers take a `ci` for an array.
_OF_AN_ARRAY = {
    "T",
    "conj",
    "copy",
    "dot",
    "dtype",
    "flatten",
    "ndim",
    "ravel",
    "reshape",
    "transpose",
}


class DMRGState(StateTransitions):
    """A matrix product state with its orbitals and its Hamiltonian.

    It comes from `opt.state`, from the results of `opt.dmrg`, and as a solver's `ci`. It needs no
    block2 process, and can be pickled. Up to a million determinants, `numpy.asarray(state)` gives
    the FCI vector in the source's orbitals. Below, n is the number of orbitals.

    Example:
        >>> state = opt.state
        >>> state.natural_occupations(), state.spin_square(), state.large_ci(0.1)
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        ensemble: Ensemble,
        threads: int | None = None,
        tracking: Tracking | None = None,
    ) -> None:
        super().__init__(ensemble, threads)
        self._hamiltonian, self._tracking = hamiltonian, tracking or Tracking()
        self._intruders: tuple[MPS, ...] = ()  # the first root keeps them for a solver's next call
        self._orbitals: tuple[Any, np.ndarray] | None = None  # a molecule, and its active ones
        self._for_nevpt2: dict[str, np.ndarray] = {}

    def natural_occupations(self) -> np.ndarray:
        """Return the natural occupations in falling order, shape (n,).

        Where the integrals depend on spin, there is a row for each spin.
        """
        density = self.make_rdm1() if self._hamiltonian.spin_free else np.array(self.make_rdm1s())
        return np.linalg.eigvalsh(density)[..., ::-1]

    def spin_correlation(
        self, groups: Any = None, *, atoms: Any = None, mc: Any = None
    ) -> np.ndarray:
        """Return ⟨S_A·S_B⟩ between groups of orbitals or of atoms, in units of ħ².

        The diagonal holds each group's ⟨S_A²⟩. If the groups share out all active orbitals, or all
        atoms, the matrix adds up to ⟨S²⟩.

        Args:
            groups: Lists of the source's active orbitals, counted from 0.
            atoms: In place of `groups`, numbers of atoms or lists of them. An atom takes the part
                of each active orbital that lies in its meta-Löwdin orbitals.
            mc: For `atoms` with a solver's state, which knows no orbitals: its CASCI or CASSCF.

        Returns:
            A symmetric matrix with a row for each group.

        Example:
            >>> state.spin_correlation([range(2, 7), range(13, 18)])
        """
        if (groups is None) == (atoms is None):
            raise InputError("spin_correlation needs either groups or atoms")
        if not self._hamiltonian.spin_free:
            raise Unsupported("local spins need a source with the same orbitals for both spins")
        if atoms is None:
            projectors = orbital_projectors(groups, self._sector.norb)
        elif (
            own := self._orbitals
            if mc is None
            else (mc.mol, active_orbitals(mc, mc.mo_coeff).active()[0])
        ):
            projectors = atom_projectors(atoms, *own)
        else:
            raise InputError(
                "this state knows no molecule. Give groups, or for a solver's state mc"
            )
        return local_spins.spin_correlation(projectors, *self.make_rdm12())

    def to_fcidump(self, path: PathLike | BinaryIO, dialect: str = "molpro") -> None:
        """Write the Hamiltonian in the state's own orbitals `u`, as `fcidump.write` does."""
        fcidump.write(path, self._hamiltonian.rotated(self._ensemble.u), dialect)

    def save_mps(self, folder: PathLike, tag: str = "KET") -> None:
        """Write the state so that `DMRGDriver(scratch=folder).load_mps(tag)` reads it.

        It belongs to the Hamiltonian that `to_fcidump` writes, and needs at least four orbitals.

        Args:
            folder: Where the files go. It is made if it is missing.
            tag: block2's name for the state.
        """
        if (norb := self._sector.norb) < MIN_SITES:
            raise InputError(f"block2 needs at least four orbitals, and there are {norb}")
        if not isinstance(tag, str) or not re.fullmatch(r"[\w@.+-]+", tag):
            raise InputError(f"tag must be a plain name such as 'KET', got {tag!r}")
        os.makedirs(folder, exist_ok=True)
        resources = plan_without_hamiltonian(
            1, estimate_megabytes(self._sector, self.bond_dim, 1)[0]
        )
        mps, group = self._ensemble.mps, group_of(self._hamiltonian)
        if group:  # numbered as block2 reads the output file's ORBSYM
            ids = np.argsort(ORBSYM_MAP["D2h"])
            orbsym = tuple(ids[group.irreps_of(self._ensemble.u[0])].tolist())
            mps = with_irreps(mps, orbsym, int(ids[group.wfnsym]))
        with Engine(self._sector, resources) as engine:
            engine.save(mps, os.path.abspath(folder), tag)

    def _in_orbitals(self, turn: np.ndarray) -> "DMRGState":
        """Return the same state for a caller whose orbitals have been multiplied by `turn`."""
        ensemble = self._ensemble._replace(u=np.swapaxes(turn, -1, -2) @ self._ensemble.u)
        other = DMRGState(self._hamiltonian.rotated(turn), ensemble, self._threads, self._tracking)
        other._cache, other._intruders, other._log = self._cache, self._intruders, self._log
        return other

    def _check_energy(self) -> None:
        """Check the energy.

        The two-particle density stays in the cache, since CASSCF asks for it next.
        """
        ensemble = self._ensemble
        check_energy(
            self._hamiltonian.rotated(ensemble.u), ensemble, lambda _: self._own_pair_density()
        )

    def __getstate__(self) -> dict[str, Any]:
        """Return built-in types and arrays alone, so that a later release can read them."""
        return {
            "version": PICKLE_VERSION,
            "hamiltonian": to_plain(self._hamiltonian),
            "sector": astuple(self._sector),
            "sites": self._ensemble.mps.sites,
            "u": self._ensemble.u,
            "energy": self.energy,
            "discarded_weight": self.discarded_weight,
            "orbitals": self._orbitals and (self._orbitals[0].dumps(), self._orbitals[1]),
            "track": dict(zip(PICKLED_TRACKING, self._tracking)),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored["version"] > PICKLE_VERSION:
            raise InputError("this state was pickled by a newer pyscf-gradbea; upgrade the package")
        root = Root(MPS(Sector(*stored["sector"]), stored["sites"]), stored["energy"])
        ensemble = Ensemble(stored["u"], (root,), (), stored["discarded_weight"])
        tracking = Tracking(*(stored["track"][x] for x in PICKLED_TRACKING if x in stored["track"]))
        DMRGState.__init__(self, from_plain(stored["hamiltonian"]), ensemble, None, tracking)
        if orbitals := stored.get("orbitals"):
            self._orbitals = gto.loads(orbitals[0]), orbitals[1]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Return the FCI vector in the caller's orbitals, where that is small enough."""
        if not self._has_vector:
            raise Unsupported(
                "this function needs an FCI vector, which would be too large here. Use the "
                "state's own make_rdm1s, make_rdm12, spin_square or large_ci"
            )
        return np.asarray(self._vector(), dtype)

    def __getitem__(self, index: Any) -> NoReturn:
        raise Unsupported(f"a ci cannot be indexed: GradBEASolver {NO_VECTOR}")

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_AN_ARRAY:
            raise AttributeError(f"a DMRGState is an MPS, and has no {name!r}")
        return getattr(np.asarray(self), name)


def public_states(run: Run, ensemble: Ensemble, log: Any = None) -> list[DMRGState]:
    tracking = run.state.tracking._replace(before=None)
    states = [
        DMRGState(run.hamiltonian, x, run.settings.threads, tracking) for x in ensemble.singles()
    ]
    states[0]._intruders, space = ensemble.intruders, run.source.space
    for state in states:
        state._log = log
        if space and not space.is_model:
            state._orbitals = space.orbitals.mol, space.orbitals.active()[0]
    return states


def run_of(states: Sequence[DMRGState], settings: Settings) -> Run:
    """Return a run that holds these roots, which must be in the same orbitals."""
    first, roots = states[0], tuple(state._ensemble.roots[0] for state in states)
    ensemble = first._ensemble._replace(roots=roots, intruders=first._intruders)
    return Run(
        Source(first._hamiltonian), settings, RunState(tracking=first._tracking).holding(ensemble)
    )
