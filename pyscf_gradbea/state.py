"""The state that a calculation leaves, and all that can be read from it."""

import os
import re
from collections.abc import Callable
from dataclasses import astuple
from math import comb, prod
from typing import Any, NoReturn

import numpy as np
from pyscf import fci, lib
from pyscf.tools.fcidump import ORBSYM_MAP

from .backend.engine import Engine
from .backend.padding import MIN_SITES
from .backend.resources import estimate_megabytes, plan_without_hamiltonian
from .errors import InputError, Unsupported
from .files import PathLike
from .hamiltonian import fcidump
from .hamiltonian.hamiltonian import Hamiltonian, from_plain, group_of, to_plain
from .method.records import Ensemble
from .mps import correlations
from .mps.configurations import leading_configurations
from .mps.dense import fci_vector
from .mps.irreps import with_irreps
from .mps.pair_density import pair_density
from .mps.projection import to_sz
from .mps.schmidt import schmidt_form
from .mps.spin_square import spin_square
from .mps.state import MPS, Sector
from .mps.transition import transition_density

PICKLE_VERSION = 2
MAX_DETERMINANTS = 1_000_000
SMALLEST_COEFFICIENT = 1e-4
NO_VECTOR = (
    "holds an MPS and no CI vector, which mc.newton(), MC-PDFT and state-averaged gradients, and "
    "couplings need. For a small active space use PySCF's FCI solver in mc.mo_coeff"
)
# PySCF's helpers take a `ci` for an array.
_OF_AN_ARRAY = (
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
)


class DMRGState:
    """A matrix product state with its orbitals and its Hamiltonian. It needs no worker.

    It comes from `opt.state`, from the records of `opt.dmrg`, and as a solver's `ci`. Density
    matrices are in the caller's active orbitals; entropies and configurations are in `u`.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        held: Ensemble,
        discarded_weight: float,
        threads: int | None = None,
        track: dict[str, Any] | None = None,
    ) -> None:
        self._hamiltonian, self._held, self._discarded_weight = hamiltonian, held, discarded_weight
        self._threads, self._track = threads, track or {}  # a solver's notes for its next call
        self._intruders: tuple[MPS, ...] = ()
        self._cache: dict[str, np.ndarray] = {}
        self._for_nevpt2: dict[str, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"DMRGState({self._sector}, bond_dim={self.bond_dim}, energy={self.energy})"

    @property
    def energy(self) -> float:
        """The expectation value, core energy included."""
        return self._held.energy

    @property
    def bond_dim(self) -> int:
        """The largest that the state has."""
        return self._held.mps.bond_dim

    @property
    def discarded_weight(self) -> float:
        """The largest of the last two-site sweep that led to it."""
        return self._discarded_weight

    @property
    def u(self) -> np.ndarray:
        """The state's orbitals as columns, in chain order; for each spin if they differ."""
        u = self._held.u.copy()
        return u if len(u) == 2 else u[0]

    def make_rdm1s(self) -> tuple[np.ndarray, np.ndarray]:
        """The alpha and beta density matrices."""
        own, u = self._cached("one", correlations.spin_densities), self._held.u
        alpha, beta = u @ own @ u.swapaxes(1, 2)
        return alpha, beta

    def make_rdm1(self) -> np.ndarray:
        return np.add(*self.make_rdm1s())

    def make_rdm12(self) -> tuple[np.ndarray, np.ndarray]:
        """Summed over spins, with dm2[p,q,r,s] = <p† r† s q> as in PySCF."""
        dm2, *others = self._pair_densities()
        if others:
            dm2 += others[0] + others[0].transpose(2, 3, 0, 1) + others[1]
        return self.make_rdm1(), dm2

    def make_rdm2(self) -> np.ndarray:
        return self.make_rdm12()[1]

    def make_rdm12s(self) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """(alpha, beta) and (aa, ab, bb)."""
        return self.make_rdm1s(), tuple(self._pair_densities(by_spin=True))

    def trans_rdm1s(self, ket: "DMRGState") -> tuple[np.ndarray, np.ndarray]:
        """dm[p,q] = <self| q† p |ket> for alpha and for beta, as in PySCF."""
        alpha, beta = self._transition(ket, to_sz)
        return alpha, beta

    def trans_rdm1(self, ket: "DMRGState") -> np.ndarray:
        """Summed over the spins."""
        return np.add(*self._transition(ket, lambda mps: mps))

    def _transition(self, ket: "DMRGState", form: Callable[[MPS], MPS]) -> np.ndarray:
        sector, u = self._sector, self._held.u
        if not isinstance(ket, DMRGState) or ket._sector != sector:
            raise InputError(f"trans_rdm1 needs a state of {sector}, got {ket!r:.120}")
        if np.array_equal(u, ket._held.u):
            own = transition_density(form(self._held.mps), form(ket._held.mps))
            return np.pad(u @ own @ u.swapaxes(1, 2), [(0, 2 - len(own)), (0, 0), (0, 0)]).swapaxes(
                1, 2
            )
        if not self._has_vector:
            raise Unsupported(
                "trans_rdm1 needs two states in the same optimized orbitals u, at this size. Get "
                "both from one calculation, with nroots and no point group"
            )
        vectors = np.asarray(self), np.asarray(ket)
        return np.array(fci.direct_spin1.trans_rdm1s(*vectors, sector.norb, sector.nelec))

    def natural_occupations(self) -> np.ndarray:
        """In falling order. A row for each spin where their integrals, and so orbitals, differ."""
        density = self.make_rdm1() if self._hamiltonian.spin_free else np.array(self.make_rdm1s())
        return np.linalg.eigvalsh(density)[..., ::-1]

    def spin_square(self) -> tuple[float, float]:
        """<S²> and the multiplicity."""
        value = spin_square(self._held.u, self._held.mps)
        return value, float(np.sqrt(4 * value + 1))

    def orbital_entropies(self) -> np.ndarray:
        """The von Neumann entropy of each optimized orbital."""
        return correlations.orbital_entropies(self._held.mps)

    def mutual_information(self) -> np.ndarray:
        """S_k + S_l − S_kl between the optimized orbitals, with a zero diagonal."""
        return correlations.mutual_information(self._held.mps, self._threads or lib.num_threads())

    def large_ci(self, tol: float = 0.1) -> list[tuple[float, str]]:
        """(coefficient, configuration) above `tol`, the largest first, with a letter for each
        optimized orbital: 0, 2, and a or b; in `su2`, + or - for a step up or down in the spin."""
        if not isinstance(tol, (int, float, np.floating)) or not tol >= 0:
            raise InputError(f"tol must be a number, 0 or more, got {tol!r}")
        if tol < SMALLEST_COEFFICIENT and self.size > MAX_DETERMINANTS:
            raise InputError(f"tol must be at least {SMALLEST_COEFFICIENT} for a state this large")
        return leading_configurations(self._held.mps, tol)

    def to_fcidump(self, path: PathLike, dialect: str = "molpro") -> None:
        """Writes the Hamiltonian in the state's own orbitals `u`, as `fcidump.write` does."""
        fcidump.write(path, self._hamiltonian.rotated(self._held.u), dialect)

    def save_mps(self, folder: PathLike, tag: str = "KET") -> None:
        """Writes the state, so that `DMRGDriver(scratch=folder).load_mps(tag)` reads it."""
        if (norb := self._sector.norb) < MIN_SITES:
            raise InputError(f"block2 needs at least four orbitals, and there are {norb}")
        if not isinstance(tag, str) or not re.fullmatch(r"[\w@.+-]+", tag):
            raise InputError(f"tag must be a plain name such as 'KET', got {tag!r}")
        os.makedirs(folder, exist_ok=True)
        resources = plan_without_hamiltonian(
            1, estimate_megabytes(self._sector, self.bond_dim, 1)[0]
        )
        mps, group = self._held.mps, group_of(self._hamiltonian)
        if group:  # numbered as block2 reads the output file's ORBSYM
            ids = np.argsort(ORBSYM_MAP["D2h"])
            orbsym = tuple(ids[group.irreps_of(self._held.u[0])].tolist())
            mps = with_irreps(mps, orbsym, int(ids[group.wfnsym]))
        with Engine(self._sector, resources) as engine:
            engine.save(mps, os.path.abspath(folder), tag)

    @property
    def _sector(self) -> Sector:
        return self._held.mps.sector

    def _cached(self, name: str, compute: Callable[[MPS], np.ndarray]) -> np.ndarray:
        if name not in self._cache:
            self._cache[name] = compute(self._held.mps)
        return self._cache[name]

    def _own_pair_density(self, by_spin: bool = False) -> np.ndarray:
        project = by_spin and self._sector.symmetry == "su2"
        threads = self._threads or lib.num_threads()
        return self._cached(
            "by spin" if project else "two",
            lambda mps: pair_density(schmidt_form(to_sz(mps) if project else mps), threads),
        )

    def _pair_densities(self, by_spin: bool = False) -> list[np.ndarray]:
        """One block or (aa, ab, bb), in the caller's orbitals."""
        a, b = self._held.u[0], self._held.u[-1]
        blocks = [
            np.einsum("pi,qj,rk,sl,ijkl->pqrs", x, x, y, y, block, optimize=True)
            for block, (x, y) in zip(self._own_pair_density(by_spin), ((a, a), (a, b), (b, b)))
        ]
        return blocks + [0 * blocks[0] for _ in range(3 - len(blocks))] if by_spin else blocks

    def _in_orbitals(self, turn: np.ndarray) -> "DMRGState":
        """The same state, for a caller whose orbitals have been multiplied by `turn`."""
        held = self._held._replace(u=np.swapaxes(turn, -1, -2) @ self._held.u)
        hamiltonian = self._hamiltonian.rotated(turn)
        other = DMRGState(hamiltonian, held, self.discarded_weight, self._threads, self._track)
        other._cache, other._intruders = self._cache, self._intruders
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Built-in types and arrays alone, so that a later release can read them."""
        return {
            "version": PICKLE_VERSION,
            "hamiltonian": to_plain(self._hamiltonian),
            "sector": astuple(self._sector),
            "sites": self._held.mps.sites,
            "u": self._held.u,
            "energy": self.energy,
            "discarded_weight": self.discarded_weight,
            "track": self._track,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored["version"] > PICKLE_VERSION:
            raise InputError("this state was pickled by a newer pyscf-gradbea; upgrade the package")
        mps = MPS(Sector(*stored["sector"]), stored["sites"])
        held, hamiltonian = Ensemble.of(stored["u"], mps, stored["energy"]), stored["hamiltonian"]
        rest = stored["discarded_weight"], None, stored["track"]
        DMRGState.__init__(self, from_plain(hamiltonian), held, *rest)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(comb(self._sector.norb, count) for count in self._sector.nelec)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def _has_vector(self) -> bool:
        return self._sector.norb <= 20 and self.size <= MAX_DETERMINANTS

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """The FCI vector in the caller's orbitals, where that is small enough."""
        sector, u = self._sector, self._held.u
        if not self._has_vector:
            raise Unsupported(
                "this function needs an FCI vector, which would be too large here. Use the "
                "state's own make_rdm1s, make_rdm12, spin_square or large_ci"
            )
        own = fci_vector(self._held.mps)
        return np.asarray(fci.addons.transform_ci(own, sector.nelec, (u[0].T, u[-1].T)), dtype)

    def __getitem__(self, index: Any) -> NoReturn:
        raise Unsupported(f"a ci cannot be indexed: GradBEASolver {NO_VECTOR}")

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_AN_ARRAY:
            raise AttributeError(f"a DMRGState is an MPS, and has no {name!r}")
        return getattr(np.asarray(self), name)
