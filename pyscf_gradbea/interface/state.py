"""The state that a calculation leaves."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import astuple
from functools import cached_property
from typing import Any, BinaryIO, NoReturn

import numpy as np
from pyscf import ao2mo, fci, gto, lib
from pyscf.tools.fcidump import ORBSYM_MAP

from ..backend.block2_engine import Block2Engine
from ..backend.memory_model import estimate_megabytes
from ..backend.padding import MIN_SITES
from ..backend.resources import plan_without_hamiltonian
from ..dmrg.densities import check_energy
from ..dmrg.ensemble import Ensemble, Root
from ..dmrg.error import Errors
from ..dmrg.growth import USUAL_BOUND
from ..dmrg.schedules import ERROR_POWER
from ..dmrg.workers import Workers
from ..errors import InputError, Unsupported
from ..hamiltonian import fcidump
from ..hamiltonian.active_space import active_orbitals
from ..hamiltonian.fingerprint import RECONVERGED, ROUNDED, distance, fingerprint
from ..hamiltonian.hamiltonian import (
    Hamiltonian,
    energy_unit,
    from_plain,
    group_of,
    irreps_of,
    to_plain,
)
from ..hamiltonian.source import Source
from ..method.estimates import with_measured_errors
from ..method.problem import Problem
from ..method.records import RunState, Tracking
from ..method.run import Run
from ..method.settings import Settings
from ..mps.irreps import with_irreps
from ..mps.observables.irrep import irrep_in_any_orbitals
from ..mps.observables.transition import annihilation_amplitudes, transition_density
from ..mps.projection import as_sz, to_sz
from ..mps.roots import join_roots, recombined, split_roots
from ..mps.state import MPS, Sector
from ..system.files import PathLike
from . import local_spins
from .local_spins import atom_projectors, orbital_projectors
from .observables import StateObservables
from .perturbers import perturbers, removal_density
from .transitions import carried, excitation_products

PICKLE_VERSION = 4
PICKLED_TRACKING = "truncation_error", "improved_at", "travelled", "accurate"
NO_VECTOR = (
    "holds an MPS and no CI vector. For one state's gradient in a state average use "
    "pyscf_gradbea.Gradients(mc), and for couplings pyscf_gradbea.NonAdiabaticCouplings(mc). "
    "XMS-PDFT, CMS-PDFT, MC-PDFT gradients and mc.newton() need a CI vector: for a small active "
    "space use PySCF's FCI solver in mc.mo_coeff"
)
UNTRUSTED_WEIGHT, MARGIN = 1e-4, 4  # for perturbation theory. The D that is advised aims lower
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


class DMRGState(StateObservables):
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
        self._other_roots: tuple[
            MPS, ...
        ] = ()  # the first root keeps them for a solver's next call
        self._orbitals: tuple[Any, np.ndarray] | None = None  # a molecule, and its active ones
        self._max_memory: float | None = None
        self._for_nevpt2: dict[str, np.ndarray] = {}
        self._last_carried: tuple[np.ndarray, int, MPS] | None = None

    @cached_property
    def irrep(self) -> str | None:
        """The name of the state's irrep, or for a file its number.

        Where the point group was not kept, it is measured, in D2h or a subgroup. It is None if the
        source has no irreps, or if the state mixes several, as one of a degenerate level may.
        """
        if group := group_of(self._hamiltonian):
            return group.name
        if (irreps := irreps_of(self._hamiltonian)) is None:
            return None
        number = irrep_in_any_orbitals(self._ensemble.u, self._ensemble.mps, irreps[0])
        return None if number is None else irreps[1][number]

    @cached_property
    def error(self) -> float:
        """The estimate of how far `energy` lies above the exact one, from the state's variance.

        If the run has not measured it, this takes a few sweeps. It is infinite where D is too small
        for an estimate. It is in hartree, or in a model's own unit.
        """
        if (errors := self._ensemble.errors) is None:
            errors = _measured_errors(self)
        return max(-errors[0].energy, errors[0].error / USUAL_BOUND) if errors else math.inf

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
        elif own := self._orbitals if mc is None else self._orbitals_of(mc):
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
        resources = plan_without_hamiltonian(1, estimate_megabytes(self._sector, self.bond_dim, 1))
        mps, group = self._ensemble.mps, group_of(self._hamiltonian)
        if group:  # numbered as block2 reads the output file's ORBSYM
            ids = np.argsort(ORBSYM_MAP["D2h"])
            orbsym = tuple(ids[group.irreps_of(self._ensemble.u[0])].tolist())
            mps = with_irreps(mps, orbsym, int(ids[group.wfnsym]))
        with Block2Engine(self._sector, resources) as engine:
            engine.save(mps, os.path.abspath(folder), tag)

    def trans_rdm1s(self, ket: "DMRGState") -> tuple[np.ndarray, np.ndarray]:
        """Return `dm[p,q] = <self| q† p |ket>` for alpha and for beta, each of shape (n, n).

        Args:
            ket: A state of the same source, in any optimized orbitals. In `su2` its total spin may
                differ. Both then have the S_z of the lower spin, with Condon and Shortley's phases.
        """
        alpha, beta = self._one_particle(ket, by_spin=True)
        return alpha, beta

    def trans_rdm1(self, ket: "DMRGState") -> np.ndarray:
        """Return the sum of `trans_rdm1s` over the spins, shape (n, n)."""
        return np.add(*self._one_particle(ket, by_spin=False))

    def trans_rdm12(self, ket: "DMRGState") -> tuple[np.ndarray, np.ndarray]:
        """Return `trans_rdm1`, and `dm2[p,q,r,s] = <self| p† r† s q |ket>` summed over spins."""
        excess, norb = self._common_excess(ket), self._sector.norb
        if self._is_small and ket._is_small:
            return fci.direct_spin1.trans_rdm12(*self._for_pyscf(ket, excess))
        u, bra, other = self._in_common_orbitals(ket, excess, by_spin=False)
        products = excitation_products(
            u, bra, other, 2, self._threads or lib.num_threads(), self._log
        )
        dm1 = np.einsum("pqrr->qp", products) / (sum(self._sector.nelec) or 1)
        return dm1, products - np.einsum("sp,qr->pqrs", dm1, np.eye(norb))

    def symmetric_trans_rdm12(self, ket: "DMRGState") -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of `trans_rdm12` in both directions, for two roots of one run.

        This is all that a real, symmetric operator needs, and costs two plain density matrices.
        """
        self._common_excess(ket)
        if not np.array_equal(self.u, ket.u) or self._sector != ket._sector:
            raise InputError("symmetric_trans_rdm12 needs two roots of one run; use trans_rdm12")
        joint = join_roots([self._ensemble.mps, ket._ensemble.mps], [0.5, 0.5])
        mixtures = split_roots(recombined(joint, np.array([[1.0, 1], [1, -1]])))
        plus, minus = (self._like(x).make_rdm12() for x in mixtures)
        return (plus[0] - minus[0]) / 2, (plus[1] - minus[1]) / 2

    def transition_dipole(self, other: "DMRGState", mc: Any = None) -> np.ndarray:
        """Return ⟨other|−r|self⟩ in atomic units, shape (3,). Its sign is that of the states.

        An overlap that truncation has left between the states is projected out, so the result does
        not depend on the origin.

        Args:
            other: A state of the same source, of any irrep and in any optimized orbitals.
            mc: For a solver's states, which know no orbitals: their CASCI or CASSCF object.
        """
        if not self._hamiltonian.spin_free:
            raise Unsupported("intensities need a source with the same orbitals for both spins")
        density = self.trans_rdm1(other)
        if not (own := self._orbitals or other._orbitals if mc is None else self._orbitals_of(mc)):
            raise InputError("these states know no molecule. For a solver's states, give mc")
        if abs(shared := np.trace(density) / sum(self._sector.nelec)) > 0.5:
            raise InputError(
                f"a transition needs two different states; these overlap by {shared:.2f}"
            )
        density = density - shared * (self.make_rdm1() + other.make_rdm1()) / 2
        position = own[1].T @ own[0].intor_symmetric("int1e_r") @ own[1]
        return -np.tensordot(position, density) / (1 - shared**2)

    def oscillator_strength(self, other: "DMRGState", mc: Any = None) -> float:
        """Return ⅔ ΔE μ² in the length gauge, which is negative if `other` lies lower.

        The arguments are those of `transition_dipole`.
        """
        dipole = self.transition_dipole(other, mc)
        return float(2 / 3 * (other.energy - self.energy) * dipole @ dipole)

    def dyson(self, other: "DMRGState") -> np.ndarray:
        """Return ⟨other|a_pσ|self⟩ in the source's active orbitals, at [spin, p].

        Its squared norm is the pole strength. A state in `su2` has its highest S_z here. Where an
        open shell's spin rises from S, the ion's next S_z adds 1/(2S + 1) times as much.

        Args:
            other: A state with one electron fewer, from the same orbitals of the same molecule.
        """
        own, theirs = self._sector, getattr(other, "_sector", None)
        if not theirs or (theirs.norb, sum(theirs.nelec) + 1) != (own.norb, sum(own.nelec)):
            raise InputError(
                f"dyson needs a state of {own.norb} orbitals and {sum(own.nelec) - 1} electrons; "
                f"got {other!r:.120}"
            )
        self._check_same_source(other)
        u = np.broadcast_arrays(self._ensemble.u, other._ensemble.u)[0]
        moved = carried(other._ensemble, u, theirs.twos, self._log)
        bra, ket = (as_sz(to_sz(x, x.sector.twos)) for x in (moved, self._ensemble.mps))
        return (u @ annihilation_amplitudes(bra, ket)[:, :, None])[:, :, 0]

    def perturbers(
        self, h1: Any, eri: Any, one: Any, two: Any, creates: bool, bond_dim: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the norm and the excitation energy of states with an electron less, or more.

        State m is W_σ|self⟩ with `W_σ = Σ one[m,j] a_jσ + Σ two[m,j,k,i] E_ki a_jσ`, compressed.
        Its norm is Σ_σ ⟨W†W⟩. This is for perturbation theories, such as `NEVPT2`.

        Args:
            h1: The one-electron integrals of the Hamiltonian that gives the energies, shape (n, n).
            eri: Its two-electron integrals.
            one: Shape (m, n).
            two: Shape (m, n, n, n).
            creates: Whether W† acts in the place of W.
            bond_dim: The D of the compressed states.
        """
        self._check_for_perturbation()
        hamiltonian, (u,) = Hamiltonian(h1, eri, self._sector.nelec), self._ensemble.u
        operators = np.asarray(one), np.asarray(two), creates
        norms, gaps = perturbers(
            u, self._ensemble.mps, hamiltonian, operators, bond_dim, *self._limits
        )
        return norms, gaps

    def removal_density(self, h1: Any, eri: Any, bond_dim: int) -> np.ndarray:
        """Return `Σ_στ ⟨p†σ q†τ sτ [a_rσ, H]⟩` at [p, q, s, r], with no three-particle density.

        The arguments are as in `perturbers`.
        """
        self._check_for_perturbation()
        hamiltonian, (u,) = Hamiltonian(h1, eri, self._sector.nelec), self._ensemble.u
        parts = hamiltonian, ao2mo.restore(1, hamiltonian.eri, len(u)), self.make_rdm12(), bond_dim
        return removal_density(u, self._ensemble.mps, *parts, *self._limits)

    @property
    def _limits(self) -> tuple[int, float | None, Any]:
        return self._threads or lib.num_threads(), self._max_memory, self._log

    def _check_for_perturbation(self) -> None:
        """Raise InputError unless the state may be taken for an eigenstate."""
        if len(self._ensemble.u) > 1 or not self._hamiltonian.spin_free:
            raise Unsupported("NEVPT2 needs restricted orbitals, in the solver too")
        if self.discarded_weight > UNTRUSTED_WEIGHT:
            ratio = (MARGIN * self.discarded_weight / UNTRUSTED_WEIGHT) ** (1 / ERROR_POWER)
            raise InputError(
                f"NEVPT2 takes the state for exact, but at D = {self.bond_dim} it has discarded a "
                f"weight of {self.discarded_weight:.1e}, above the limit of {UNTRUSTED_WEIGHT:g}. "
                f"Run the solver again with bond_dim={math.ceil(ratio * self.bond_dim)}, and no "
                "accuracy"
            )

    def _like(self, mps: MPS) -> StateObservables:
        """Return the observables of another state in these orbitals."""
        other = StateObservables(Ensemble(self._ensemble.u, (Root(mps, math.nan),)), self._threads)
        other._device = self._device
        return other

    def _common_excess(self, ket: Any) -> int:
        """Return the 2 S_z that both states can have. Raises InputError if there is none."""
        own, theirs = self._sector, getattr(ket, "_sector", None)
        if theirs and (own.norb, sum(own.nelec)) == (theirs.norb, sum(theirs.nelec)):
            sectors = sorted((own, theirs), key=lambda x: (x.symmetry == "su2", x.twos))
            excess, other = (x.nelec[0] - x.nelec[1] for x in sectors)
            if excess == other or sectors[1].symmetry == "su2" and abs(excess) <= abs(other):
                self._check_same_source(ket)
                return excess
        raise InputError(
            f"a transition needs a state of {own}, or in su2 of another spin; got {ket!r:.120}"
        )

    def _for_pyscf(self, ket: "DMRGState", excess: int) -> tuple[Any, ...]:
        count = sum(self._sector.nelec)
        return (
            self._vector(excess),
            ket._vector(excess),
            self._sector.norb,
            ((count + excess) // 2, (count - excess) // 2),
        )

    def _in_common_orbitals(
        self, ket: "DMRGState", excess: int, by_spin: bool
    ) -> tuple[np.ndarray, MPS, MPS]:
        u = np.broadcast_to(
            ket._ensemble.u, np.broadcast_shapes(self._ensemble.u.shape, ket._ensemble.u.shape)
        )
        if self._last_carried is None or not (
            np.array_equal(self._last_carried[0], u) and self._last_carried[1] == excess
        ):
            self._last_carried = u, excess, carried(self._ensemble, u, excess, self._log)
        bra, other = self._last_carried[2], ket._ensemble.mps
        if by_spin or bra.sector != other.sector:
            bra, other = (as_sz(to_sz(x, excess)) for x in (bra, other))
        return u, bra, other

    def _one_particle(self, ket: "DMRGState", by_spin: bool) -> np.ndarray:
        excess = self._common_excess(ket)
        if self._has_vector and ket._has_vector and not np.array_equal(self.u, ket.u):
            return np.array(fci.direct_spin1.trans_rdm1s(*self._for_pyscf(ket, excess)))
        u, bra, other = self._in_common_orbitals(ket, excess, by_spin)
        own = transition_density(bra, other)
        return np.pad(u @ own @ u.swapaxes(1, 2), [(0, 2 - len(own)), (0, 0), (0, 0)]).swapaxes(
            1, 2
        )

    @cached_property
    def _fingerprint(self) -> np.ndarray:
        return fingerprint(self._hamiltonian)[1:] / energy_unit(self._hamiltonian)

    def _check_same_source(self, other: "DMRGState") -> None:
        """Raise InputError unless both states' density matrices are in the same orbitals."""
        if self._orbitals and other._orbitals and self._hamiltonian.spin_free:
            own, theirs = self._orbitals[1], other._orbitals[1]
            same = own.shape == theirs.shape and distance(own, theirs) <= RECONVERGED
            differing = "active orbitals"
        else:
            same = distance(self._fingerprint, other._fingerprint) <= ROUNDED
            differing = "integrals"
        if not same:
            raise InputError(
                f"the two states come from sources whose {differing} differ, if only in the "
                "orbitals' order or signs. Find both from one set of orbitals, as with nroots or "
                "for_spin"
            )

    def _orbitals_of(self, mc: Any) -> tuple[Any, np.ndarray]:
        """Return the molecule and the active orbitals of `mc`, which must be this state's."""
        if not hasattr(mc, "ncas"):
            raise InputError(f"mc must be a CASCI or CASSCF object, got {type(mc).__name__}")
        active, own = active_orbitals(mc, mc.mo_coeff).active()[0], self._hamiltonian
        same = active.shape[1] == own.norb
        if same:  # by the two-electron integrals alone, since a solvent changes the others
            theirs = Hamiltonian(own.h1, mc.get_h2eff(active), own.nelec)
            same = (
                distance(self._fingerprint, fingerprint(theirs)[1:] / energy_unit(own)) <= ROUNDED
            )
        if not same:
            raise InputError("this state was not found in the active orbitals of mc.mo_coeff")
        if abs(active.T @ mc._scf.get_ovlp() @ active - np.eye(own.norb)).max() > ROUNDED:
            raise InputError("mc.mo_coeff is not orthonormal: has the molecule moved since mc ran?")
        return mc.mol, active

    def _in_orbitals(self, turn: np.ndarray) -> "DMRGState":
        """Return the same state for a caller whose orbitals have been multiplied by `turn`."""
        ensemble = self._ensemble._replace(u=np.swapaxes(turn, -1, -2) @ self._ensemble.u)
        other = DMRGState(self._hamiltonian.rotated(turn), ensemble, self._threads, self._tracking)
        other._cache, other._other_roots, other._log = self._cache, self._other_roots, self._log
        other._device, other._max_memory = self._device, self._max_memory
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
            "placement": self._placement,
            "track": {name: getattr(self._tracking, name) for name in PICKLED_TRACKING},
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored["version"] > PICKLE_VERSION:
            raise InputError("this state was pickled by a newer pyscf-gradbea; upgrade the package")
        root = Root(MPS(Sector(*stored["sector"]), stored["sites"]), stored["energy"])
        ensemble = Ensemble(stored["u"], (root,), (), stored["discarded_weight"])
        tracking = Tracking(**{k: x for k, x in stored["track"].items() if k in PICKLED_TRACKING})
        DMRGState.__init__(self, from_plain(stored["hamiltonian"]), ensemble, None, tracking)
        self._placement = stored.get("placement")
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


def _measured_errors(state: DMRGState) -> Errors:
    """Measure a state by itself. Sweeps would take an excited one down, so it then has none."""
    best, group = state._ensemble, group_of(state._hamiltonian)
    settings = Settings(
        bond_dim=state.bond_dim,
        unrestricted=len(best.u) > 1,
        point_group=group is not None,
        threads=state._threads or lib.num_threads(),
        device=state._device,
        max_memory=state._max_memory,
    )
    problem = Problem.of(state._hamiltonian, settings.resolved(state._sector.symmetry, 0))
    log = state._log or lib.logger.Logger(verbose=0)
    with closing(Workers(log)) as workers, problem.running(workers) as runner:
        return with_measured_errors(problem, runner, best, state.bond_dim).errors or ()


def public_states(run: Run, ensemble: Ensemble, log: Any = None) -> list[DMRGState]:
    tracking = run.state.tracking._replace(before=None)
    if ensemble is run.state.best and not ensemble.errors and tracking.fits:
        ensemble = ensemble._replace(errors=tracking.fits)
    states = [
        DMRGState(run.hamiltonian, x, run.settings.threads, tracking) for x in ensemble.singles()
    ]
    states[0]._other_roots, space = ensemble.other_roots, run.source.space
    placement = run.placement
    for state in states:
        state._log, state._placement, state._device = log, placement, run.settings.device
        state._max_memory = run.settings.max_memory
        if space and not space.is_model:
            state._orbitals = space.orbitals.mol, space.orbitals.active()[0]
    return states


def run_of(states: Sequence[DMRGState], settings: Settings) -> Run:
    """Return a run that holds these roots, which must be in the same orbitals."""
    first, roots = states[0], tuple(state._ensemble.roots[0] for state in states)
    ensemble = first._ensemble._replace(roots=roots, other_roots=first._other_roots)
    return Run(
        Source(first._hamiltonian),
        settings,
        RunState(tracking=first._tracking).with_ensemble(ensemble),
    )
