"""The object that PySCF calls."""

import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyscf import ao2mo, fci, lib
from pyscf.lib.exceptions import PointGroupSymmetryError
from pyscf.scf.hf_symm import map_degeneracy

from ... import checkpoint
from ...checkpoint.chkfile import Chkfile
from ...dmrg.exact import is_small
from ...dmrg.extrapolation import Extrapolation, mean_of
from ...dmrg.workers import Workers
from ...errors import InputError, Unsupported
from ...hamiltonian.checks import check_electrons
from ...hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, labelled
from ...hamiltonian.irreps import Labels
from ...hamiltonian.origin import Origin
from ...hamiltonian.source import Source
from ...method.problem import Problem
from ...method.recorder import deadline_after
from ...method.records import RunState
from ...method.response import pair_response
from ...method.run import Run
from ...method.saved import SavedRun
from ...method.settings import Settings
from ...method.tracking import SolverCall, has_converged
from ...mps.state import Sector, exact_bond_dim, truncates
from ...system.files import PathLike
from ..options import Configurable
from ..report import sector_words
from ..state import NO_VECTOR, DMRGState, public_states, run_of
from . import nevpt2
from .nevpt2_roots import NEVPT2Roots
from .refusals import missing_attribute
from .starts import nearest_start, saved_start

# Not among a solver's attributes, which PySCF copies freely: each copy gets a worker of its own.
_WORKERS: "WeakKeyDictionary[GradBEASolver, Workers]" = WeakKeyDictionary()
# A worker serves one call at a time, so threads that share a solver take turns.
_TURNS: "WeakKeyDictionary[GradBEASolver, threading.RLock]" = WeakKeyDictionary()


def _not_normal_ordered(dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """Return <p† q r† s>, which PySCF gives for reorder=False."""
    return dm2 + np.einsum("ps,qr->pqrs", dm1, np.eye(len(dm1)))


# CASSCF calls its solver many times, and each later call refines the orbitals a little more.
SOLVER_MAX_CYCLE = 8
SOLVER_ACCURACY = 1e-3  # where neither a bond_dim nor an accuracy is given: chemical accuracy


class GradBEASolver(Configurable):
    """Find the lowest states of an active space by DMRG, as the `fcisolver` of CASCI or CASSCF.

    The states have one total spin. The orbitals of the DMRG are optimized inside the solver, and
    `mc.mo_coeff` is never touched. Density matrices come back in the caller's orbitals. The methods
    have the arguments of PySCF's solvers, with a `DMRGState` as `ci`.

    Args:
        mol: The molecule, for its `verbose`, `stdout` and point group.
        **options: Those of `Settings`, but for `callback`. With neither `bond_dim` nor `accuracy`,
            a space is solved exactly if it has up to ten orbitals or D = 128 holds it, and else to
            1 mEh. At a fixed D `max_cycle` is 8 by default, and 0 with `start="given"` gives plain
            DMRG.

    Attributes:
        converged: Whether the last call has converged, and with `accuracy` has reached it.
        spin: 2S. If it is set, it overrules the split of `nelec` into alpha and beta.

    Example:
        >>> mc = mcscf.CASSCF(mf, 6, 6)
        >>> mc.fcisolver = GradBEASolver(mol, bond_dim=64)
        >>> mc.kernel()
    """

    converged = False
    _run: Run | None = None
    _origin: Origin | None = None  # of the calculation in the chkfile
    _saved: SavedRun | None = None  # restored, until the next call
    _nevpt2 = NEVPT2Roots([])
    # PySCF sets these on any solver: the second row in fix_spin, the third in its state averages.
    _attributes = (
        *("stdout", "mol", "converged", "spin", "orbsym"),
        *("davidson_only", "ss_value", "ss_penalty", "base"),
        *("e_states", "state", "fcisolvers"),
    )
    spin: int | None = None
    ss_value: float | None = None
    _symmetry = "su2"
    _just_labelled = _guess_follows = False
    _guess: tuple[int, tuple[int, int] | None] | None = None  # with the electrons that it is for

    def __init__(self, mol: Any = None, **options: Any) -> None:
        self.mol, self.stdout = mol, getattr(mol, "stdout", sys.stdout)
        self._chkfile = Chkfile(lasting=True)  # which its copies share
        self._take_options(options)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"stdout": None, "_chkfile": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, stdout=sys.stdout, _chkfile=Chkfile(lasting=True))

    def __getattr__(self, name: str) -> Any:
        raise missing_attribute(name)

    @property
    def discarded_weight(self) -> float | None:
        """The largest weight that was discarded in the last state's last two-site sweep."""
        return self._run.state.best.discarded_weight if self._run else None

    @property
    def extrapolations(self) -> list[Extrapolation] | None:
        """The estimate of each root's exact energy, or None where the run supports none.

        Between two searches, as within CASSCF, it keeps its distance from the root's energy.
        """
        if self._run is None:
            return None
        state = self._run.state
        return [x.shifted(e) for x, e in zip(state.tracking.fits, state.best.energies)] or None

    @property
    def extrapolation(self) -> Extrapolation | None:
        """The weighted mean of `extrapolations`, or after `state_specific_` that of its root."""
        if self._run is None or (fits := self.extrapolations) is None:
            return None
        if "state" in vars(self):
            return fits[self.state]
        return mean_of(fits, self._run.state.best.weights)

    def kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Return the lowest energy and its state, or with `nroots` an array and a list of them.

        Args:
            h1: The one-electron integrals in hartree, shape (n, n) or for each spin (2, n, n).
            eri: The integrals (ij|kl) in any of PySCF's packings, or three arrays (aa, ab, bb).
            norb: The number of orbitals, n.
            nelec: The number of electrons, or (alpha, beta).
            ci0: A `DMRGState` to start from, or a list of them. The last result is tried too.
            ecore: The constant, which the energies include.
            **kwargs: `nroots`, `wfnsym` and `orbsym` hold for this call. The rest are ignored.
        """
        with self._turn:
            if root := self._nevpt2.awaited_root(h1):
                return root.energy, root
            return self._solve(self._run_for(h1, eri, norb, nelec, ecore, kwargs), ci0, False)

    def approx_kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """Do as `kernel`, but with only two sweeps from the last state, for micro iterations."""
        with self._turn:
            return self._solve(self._run_for(h1, eri, norb, nelec, ecore, kwargs), ci0, True)

    def restore(self, path: PathLike | None = None) -> "GradBEASolver":
        """Make a checkpoint the start of the next call, and take its options where none are set.

        Args:
            path: The checkpoint of a solver or of an optimizer, by default `chkfile`.

        Returns:
            This solver.
        """
        self._saved = checkpoint.load(
            path := self._path_to_restore(path), self._settings().chkgroup
        )
        self._chkfile.claim(path, self._settings().chkgroup)
        self._restored, self._run = self._saved.options, None
        return self

    def close(self) -> None:
        """End the block2 process and free the chkfile now. A later call takes both up again."""
        with self._turn:
            self._chkfile.release()
            if self in _WORKERS:
                _WORKERS.pop(self).close()

    @property
    def _turn(self) -> "threading.RLock":
        return _TURNS.setdefault(self, threading.RLock())

    def _start(
        self, own: Run, workers: Workers, in_chkfile: SavedRun | None, ci0: Any, micro: bool
    ) -> Run:
        path, stopped = own.settings.chkfile, None
        if saved := in_chkfile or self._saved:
            if (sector := saved.state.best.sector) != own.problem.sector:
                raise InputError(f"the restored state is of {sector}, not of {own.problem.sector}")
            own.check_takeover(
                own.as_stored(saved), "the restored state", ("nroots", "point_group", "wfnsym")
            )
            if (start := saved_start(own, saved, self.mol, anyway=not in_chkfile)) is None:
                raise checkpoint.other_calculation(path, "another Hamiltonian or irrep")
            (run, self._origin), self._saved = start, None
            self._run, stopped = (None, run) if run.state.history else (run, None)
        if in_chkfile:
            self._log().note("going on from %s", path)
            self._chkfile.claim(path, own.settings.chkgroup)
        elif path and not self._chkfile.holds_own:
            self._origin = Origin.of(own.hamiltonian, self.mol)
        if stopped:
            return stopped.evaluated(workers).continued(own.settings)
        return nearest_start(own, self._run, ci0, micro)

    def _advanced(self, run: Run, workers: Workers, micro: bool, provisional: bool) -> Run:
        settings, at = run.settings, partial(Run, run.source, run.settings)

        def keep(state: RunState) -> None:
            if state.progress:
                self._chkfile.save(settings, at(state), self._origin)

        deadline = deadline_after(settings.max_time)
        with run.problem.running(workers) as runner:
            call = SolverCall(run.problem, runner, deadline, provisional, keep)
            if micro and run.state.progress and not run.state.history:
                return at(call.relax(run.state, rounds=1))
            return at(call.solve(run.state))

    def _solve(self, own: Run, ci0: Any, micro: bool) -> tuple[Any, Any]:
        settings, log, self.converged = own.settings, self._log(), False
        workers = _WORKERS.setdefault(self, Workers(log))
        workers.log, deadline = log, deadline_after(settings.max_time)
        with self._chkfile.using(own) as saved:
            # CASSCF passes False in place of the state while its orbitals move far.
            run = self._start(own, workers, saved, ci0, micro)
            run = self._advanced(run, workers, micro, provisional=ci0 is False)
            states = public_states(run, run.state.best, log)
            if concluded := bool(run.state.history):
                with run.problem.caller_threads():
                    for state in [] if deadline and time.monotonic() > deadline else states:
                        state._check_energy()
                self._chkfile.save(settings, run, self._origin)
        last, self._run = self._run, run
        self.converged = concluded and has_converged(run.state.tracking, settings.accuracy)
        self._nevpt2, energies = NEVPT2Roots(states), np.array(run.state.best.energies)
        if concluded:
            known = last is not None and sector_words(last) == sector_words(run)
            (log.info if self.converged and known else log.note)(
                "GradBEASolver: E = %s at D = %d (%s), discarded weight %.2e, %s",
                ", ".join(f"{energy:.12f}" for energy in energies),
                *(states[0].bond_dim, sector_words(run), self.discarded_weight),
                "converged" if self.converged else "not converged",
            )
        return (energies, states) if len(states) > 1 else (energies[0], states[0])

    def make_rdm1s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `ci.make_rdm1s()`: the alpha and beta density matrices, each of shape (n, n)."""
        return self._checked(ci, norb).make_rdm1s()

    def make_rdm1(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> np.ndarray:
        """Return `ci.make_rdm1()`: the density matrix summed over the spins, shape (n, n)."""
        return self._checked(ci, norb).make_rdm1()

    def make_rdm12(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `ci.make_rdm12()`, or with `reorder=False` `dm2[p,q,r,s] = <p† q r† s>`."""
        dm1, dm2 = self._checked(ci, norb).make_rdm12()
        return dm1, dm2 if reorder else _not_normal_ordered(dm1, dm2)

    def make_rdm2(self, ci: Any, *arguments: Any, **options: Any) -> np.ndarray:
        """Return the second array of `make_rdm12`, shape (n, n, n, n)."""
        return self.make_rdm12(ci, *arguments, **options)[1]

    def make_rdm12s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[Any, Any]:
        """Return `ci.make_rdm12s()`: (alpha, beta), and (aa, ab, bb) of two particles."""
        (alpha, beta), (aa, ab, bb) = self._checked(ci, norb).make_rdm12s()
        if not reorder:
            aa, bb = _not_normal_ordered(alpha, aa), _not_normal_ordered(beta, bb)
        return (alpha, beta), (aa, ab, bb)

    def spin_square(self, ci: Any, norb: int, nelec: Any, **_: Any) -> tuple[float, float]:
        """Return ⟨S²⟩ and the multiplicity 2S + 1 of `ci`."""
        return self._checked(ci, norb).spin_square()

    def states_transform_ci_for_orbital_rotation(
        self, ci: Any, norb: int, nelec: Any, u: Any
    ) -> Any:
        """Return the states for orbitals that have been multiplied by `u`, as `natorb` needs."""
        if not isinstance(ci, (list, tuple)):
            return self._nevpt2.rotated_root(self._checked(ci, norb), np.asarray(u))
        roots = [self._checked(root, norb)._in_orbitals(np.asarray(u)) for root in ci]
        self._nevpt2 = NEVPT2Roots(roots)
        return roots

    def trans_rdm1s(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `bra.trans_rdm1s(ket)`: the alpha and beta transition density matrices."""
        return self._checked(bra, norb).trans_rdm1s(ket)

    def trans_rdm1(
        self, bra: Any, ket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> np.ndarray:
        """Return `dm[p,q] = <bra| q† p |ket>` summed over the spins, shape (n, n)."""
        return self._checked(bra, norb).trans_rdm1(ket)

    def trans_rdm12(
        self,
        bra: Any,
        ket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `bra.trans_rdm12(ket)`, or with `reorder=False` `dm2 = <bra| p† q r† s |ket>`."""
        dm1, dm2 = self._checked(bra, norb).trans_rdm12(self._checked(ket, norb))
        return dm1, dm2 if reorder else _not_normal_ordered(dm1.T, dm2)

    def rdm12_response(self, ci: Any, h1: Any, eri: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of the states' mean `make_rdm12` by the integrals.

        Args:
            ci: The states of the last call.
            h1: The direction in which the one-electron integrals move, shape (n, n).
            eri: The same for the two-electron ones, with all their symmetries.
        """
        states = [
            self._checked(x, len(h1)) for x in (ci if isinstance(ci, (list, tuple)) else [ci])
        ]
        with self._turn:
            if self._run is None or len(states) != self._run.settings.nroots:
                raise InputError("rdm12_response needs all the states of this solver's last call")
            run, packed = run_of(states, self._run.settings), ao2mo.restore(8, eri, len(h1))
            roots = zip(run.state.best.roots, run.settings.weights)
            best = run.state.best._replace(roots=tuple(x._replace(weight=w) for x, w in roots))
            problem = Problem.of(states[0]._hamiltonian, run.settings)
            with problem.running(_WORKERS.setdefault(self, Workers(self._log()))) as runner:
                pairs = pair_response(problem, runner, best, np.asarray(h1), packed)
        change = states[0]._like(best.roots[0].mps)
        change._cache["two"] = pairs
        dm2 = change.make_rdm2()
        return np.einsum("pqrr->pq", dm2) / max(sum(best.sector.nelec) - 1, 1), dm2

    def make_rdm123(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `ci.make_rdm123()`, or with `reorder=False` `dm3 = <p† q r† s t† u>` and so on."""
        state = self._checked(ci, norb)
        return state.make_rdm123() if reorder else state._excitation_products()

    @property
    def large_ci(self) -> Callable[..., list[Any]]:
        """`large_ci(ci, norb, nelec, tol=0.1, return_strs=True)` lists determinants as PySCF does.

        They are in the caller's orbitals. Above a million determinants the solver lacks this
        method, so that `mc.analyze` leaves it out.
        """
        if any(not root._has_vector for root in self._nevpt2.roots):
            raise missing_attribute("large_ci")
        return self._large_ci

    def _large_ci(
        self, ci: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[Any]:
        vector = np.asarray(self._checked(ci, norb))
        return fci.addons.large_ci(vector, norb, ci._sector.nelec, tol, return_strs)

    def _make_dm123(self, ci: Any, norb: int, *_: Any) -> tuple[np.ndarray, ...]:
        """Return the expectation values of E_pq, E_pq E_rs and E_pq E_rs E_tu, for `mrpt.NEVPT`."""
        try:
            return nevpt2.densities(self._checked(ci, norb), self._settings())
        except BaseException:
            self._nevpt2.put_back()
            raise

    def nevpt_intermediate(self, name: str, norb: int, nelec: Any, ci: Any) -> Any:
        """Return the array "A16" or "A22", for which `mrpt.NEVPT` asks in this order."""

        def compute() -> np.ndarray:
            done = True
            try:
                array = nevpt2.intermediate(name, self._checked(ci, norb), self._settings())
                done = name == "A22"
                return array
            finally:
                if done:
                    self._nevpt2.put_back()

        return nevpt2.Deferred(compute) if name == "A16" else compute()

    @staticmethod
    def _checked(ci: Any, norb: int) -> DMRGState:
        if isinstance(ci, list) and all(isinstance(root, DMRGState) for root in ci):
            raise InputError(f"expected one state, got {len(ci)}; choose a root, as in mc.ci[0]")
        if isinstance(ci, (np.ndarray, list)):
            raise Unsupported(f"GradBEASolver {NO_VECTOR}")
        if not isinstance(ci, DMRGState) or ci._sector.norb != norb:
            raise InputError(
                f"expected the state of {norb} orbitals that kernel returned, got {ci!r:.80}"
            )
        return ci

    def _settings(self, **of_the_call: Any) -> Settings:
        options = self._over(self._restored)
        fixed = not (options | of_the_call).get("accuracy")
        usual: dict[str, Any] = {"max_cycle": SOLVER_MAX_CYCLE} if fixed else {}
        if options.get("point_group") is None and np.any(self.orbsym):  # as PySCF's own solver
            options["point_group"] = True
        count = options.get("nroots") or np.size(options.get("weights", 1))
        if of_the_call.get("nroots", count) != count:
            options["weights"] = None
        settings = Settings(**usual | options | of_the_call)
        return settings.resolved(self._symmetry, getattr(self.mol, "verbose", lib.logger.NOTE))

    def _grows(self, settings: Settings) -> bool:
        """Return whether the choice of D is ours. The paper's methods keep it fixed."""
        options = self._over(self._restored)
        chosen = options.get("bond_dim") or options.get("accuracy")
        return not chosen and settings.method == "gradbea"

    def _refuse_unsupported(self, hamiltonian: Hamiltonian, settings: Settings) -> None:
        spin = abs(hamiltonian.nelec[0] - hamiltonian.nelec[1]) / 2
        if settings.callback is not None:
            raise InputError("GradBEASolver takes no callback; set that of the CASSCF")
        other_spin = self.ss_value not in (None, spin * (spin + 1))
        if hasattr(self, "ss_penalty") and (settings.symmetry == "sz" or other_spin):
            raise Unsupported(
                "fix_spin is not supported. Symmetry 'su2' fixes S = (alpha − beta) / 2, so choose "
                "the spin through nelecas"
            )

    def _run_for(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float, kwargs: dict[str, Any]
    ) -> Run:
        if self.spin is not None:  # as in PySCF's FCI solver, this overrules nelec
            nelec = check_electrons(np.sum(nelec), norb, self.spin)
        hamiltonian = Hamiltonian(h1, eri, nelec, ecore)
        if hamiltonian.norb != norb:
            raise InputError(f"norb is {norb}, but h1 has {hamiltonian.norb} orbitals")
        self._symmetry = "su2" if hamiltonian.spin_free else "sz"
        given = {x: kwargs[x] for x in ("nroots", "wfnsym") if kwargs.get(x) is not None}
        if np.any(orbsym := kwargs.get("orbsym")) and self._given.get("point_group") is None:
            given["point_group"] = True
        settings = self._settings(**given)
        sector, count = Sector(settings.symmetry, norb, hamiltonian.nelec), settings.nroots
        if self._grows(settings) and truncates(sector, settings.bond_dim, count):
            if is_small(sector):
                settings = self._settings(**given, bond_dim=exact_bond_dim(sector, count))
            else:
                settings = self._settings(**given, accuracy=SOLVER_ACCURACY)
        self._refuse_unsupported(hamiltonian, settings)
        return Run(
            Source(self._labelled(hamiltonian, self.orbsym if orbsym is None else orbsym)), settings
        )

    # PySCF labels the orbitals only if the solver has no labels. It then reads `wfnsym`, and if
    # that is None, sets it to the mean field's irrep. That guess must not count as the user's wish,
    # since it holds neither for other electrons nor with `point_group=False`.
    @property
    def orbsym(self) -> Any:
        """The irrep of each active orbital by PySCF's number, shape (n,), or None."""
        return self.__dict__.get("orbsym")

    @orbsym.setter
    def orbsym(self, labels: Any) -> None:
        self.__dict__["orbsym"], self._just_labelled = labels, True

    @property
    def wfnsym(self) -> Any:
        """The irrep that was asked for, by PySCF's name or number, or None."""
        wanted = self._settings().wfnsym
        self._guess_follows, self._just_labelled = self._just_labelled and wanted is None, False
        return wanted

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "wfnsym" and self._guess_follows:
            self._guess, self._guess_follows = (value, None), False
        else:
            super().__setattr__(name, value)

    def _labelled(self, hamiltonian: Hamiltonian, orbsym: Any) -> Hamiltonian:
        """Return the Hamiltonian of a call with its labels, and have PySCF renew them next time."""
        self._just_labelled = self._guess_follows = False
        if orbsym is None:
            return hamiltonian
        unnamed = "Dooh" if hasattr(orbsym, "degen_mapping") else "D2h"
        group = self.mol.groupname if getattr(self.mol, "symmetry", False) else unnamed
        irrep, nelec = self._guess or (None, None)
        if irrep is not None and nelec is None:
            self._guess = irrep, (nelec := hamiltonian.nelec)
        if orbsym is self.orbsym:
            self.__dict__["orbsym"] = _renewable(orbsym, hamiltonian)
        guess = irrep if nelec == hamiltonian.nelec else None
        return labelled(hamiltonian, Labels(tuple(np.ravel(orbsym)), guess, group))


def _renewable(orbsym: Any, hamiltonian: Hamiltonian) -> Any:
    """Return the orbitals' irreps in an array that looks empty to PySCF, which then renews them.

    PySCF would fail to label a linear molecule's orbitals whose pairs are no longer degenerate.
    """
    labels = lib.tag_array(np.asanyarray(orbsym), __len__=None)
    if hasattr(orbsym, "degen_mapping") and len(orbsym) == hamiltonian.norb:
        try:
            map_degeneracy(h1_by_spin(hamiltonian)[0].diagonal(), np.asarray(orbsym))
        except PointGroupSymmetryError:
            del labels.__len__
    return labels
