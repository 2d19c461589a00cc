"""The object that PySCF calls."""

import sys
import time
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
from pyscf import lib

from .. import checkpoint
from ..backend.engine import Engine
from ..backend.resources import prefers_products
from ..errors import InputError, Unsupported
from ..files import PathLike
from ..hamiltonian.checks import check_electrons
from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin
from ..method.energy_gradient import check_energy
from ..method.problem import Problem, caller_threads, start_engine
from ..options import Configurable
from ..point_group import check_irrep
from ..report import describe_engine, site_reporter
from ..settings import SOLVER_MAX_CYCLE, Settings
from ..state import NO_VECTOR, DMRGState
from . import callers
from .saving import restored_state, save_state
from .tracked import Tracked
from .tracking import MAX_DRIFT, Tracker

# Not among a solver's attributes, which PySCF copies freely: each copy gets a worker of its own.
_ENGINES: "WeakKeyDictionary[GradBEASolver, tuple[Engine, Settings]]" = WeakKeyDictionary()
_OF_THE_ENGINE = "bond_dim", "accuracy", "threads", "ranks", "max_memory"
_OF_THE_SEARCH = (
    "bond_dim",
    "method",
    "start",
    "refine",
    "renyi",
    "max_cycle",
    "conv_tol",
    "seed",
    "accuracy",
)


def _differ(a: Settings, b: Settings, names: tuple[str, ...]) -> bool:
    return not all(np.array_equal(getattr(a, name), getattr(b, name)) for name in names)


def _not_normal_ordered(dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """<p† q r† s>, which PySCF gives for reorder=False."""
    return dm2 + np.einsum("ps,qr->pqrs", dm1, np.eye(len(dm1)))


class GradBEASolver(Configurable):
    """The lowest state of the active space, at one total spin, by DMRG.

    The orbitals of the DMRG are optimized inside the solver. Density matrices come back in the
    caller's orbitals, and `mc.mo_coeff` is never touched.

    Args:
        mol: The molecule, for its `verbose`, `stdout` and point group.
        **options: Those of `GradBEAOrbitalOptimizer`, but for `callback`.
            `max_cycle` is 8 by default; 0 with `start="given"` gives plain DMRG.

    Example:
        >>> mc.fcisolver = GradBEASolver(mol, bond_dim=64)
    """

    # PySCF sets these on any solver: the second row in fix_spin, the third in its state averages.
    _attributes = (
        *("stdout", "mol", "converged", "nroots", "spin", "orbsym", "wfnsym"),
        *("davidson_only", "ss_value", "ss_penalty", "base"),
        *("weights", "e_states", "state", "fcisolvers"),
    )
    nroots, converged = 1, False
    spin: int | None = None
    orbsym: Any = None
    ss_value: float | None = None

    def __init__(self, mol: Any = None, **options: Any) -> None:
        self.mol, self.stdout = mol, getattr(mol, "stdout", sys.stdout)
        self._symmetry, self._wfnsym = "su2", None
        # PySCF's guess from the mean field, and the electrons that it was first used for.
        self._guessed_irrep: tuple[int, tuple[int, int] | None] | None = None
        self._held: DMRGState | None = None
        self._held_under: Settings | None = None
        self._restored: dict[str, Any] = {}
        self._saved: checkpoint.Checkpoint | None = None  # restored, until the next call
        self._take_options(options)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"stdout": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, stdout=sys.stdout)

    def __getattr__(self, name: str) -> Any:
        raise callers.missing_attribute(name)

    @property
    def wfnsym(self) -> Any:
        """Only what a user has asked for."""
        return self._wfnsym

    @wfnsym.setter
    def wfnsym(self, value: Any) -> None:
        if callers.is_guessing_irrep():
            self._guessed_irrep = value, None
        else:
            self._wfnsym = value

    @property
    def discarded_weight(self) -> float | None:
        """The largest of the last two-site sweep that led to the last state."""
        return self._held.discarded_weight if self._held else None

    def kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **kwargs: Any,
    ) -> tuple[float, DMRGState]:
        """Returns the energy, `ecore` included, and the state."""
        return self._solve(self._prepare(h1, eri, norb, nelec, ecore, kwargs), ci0, False)

    def approx_kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **kwargs: Any,
    ) -> tuple[float, DMRGState]:
        """Two sweeps from the last state, for CASSCF's micro iterations."""
        return self._solve(self._prepare(h1, eri, norb, nelec, ecore, kwargs), ci0, True)

    def make_rdm1s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The alpha and beta density matrices."""
        return self._checked(ci, norb).make_rdm1s()

    def make_rdm1(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, **_: Any
    ) -> np.ndarray:
        return self._checked(ci, norb).make_rdm1()

    def make_rdm12(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Summed over spins, with dm2[p,q,r,s] = <p† r† s q> as in PySCF."""
        dm1, dm2 = self._checked(ci, norb).make_rdm12()
        return dm1, dm2 if reorder else _not_normal_ordered(dm1, dm2)

    def make_rdm2(self, ci: Any, *arguments: Any, **options: Any) -> np.ndarray:
        return self.make_rdm12(ci, *arguments, **options)[1]

    def make_rdm12s(
        self, ci: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True, **_: Any
    ) -> tuple[Any, Any]:
        """(alpha, beta) and (aa, ab, bb)."""
        aa, ab, bb = self._checked(ci, norb)._pair_densities(by_spin=True)
        alpha, beta = ci.make_rdm1s()
        if not reorder:
            aa, bb = _not_normal_ordered(alpha, aa), _not_normal_ordered(beta, bb)
        return (alpha, beta), (aa, ab, bb)

    def spin_square(self, ci: Any, norb: int, nelec: Any, **_: Any) -> tuple[float, float]:
        """<S²> and the multiplicity."""
        return self._checked(ci, norb).spin_square()

    def states_transform_ci_for_orbital_rotation(
        self, ci: Any, norb: int, nelec: Any, u: Any
    ) -> DMRGState:
        """`natorb` calls this name for a `ci` that is no array; given the usual one, it would
        solve again and keep the old energy."""
        return self._checked(ci, norb)._in_orbitals(np.asarray(u))

    def nevpt_intermediate(self, *_: Any) -> NoReturn:
        raise Unsupported(
            "GradBEASolver has no three- and four-particle densities for NEVPT2. For a small "
            "active space use PySCF's FCI solver in mc.mo_coeff; otherwise block2's DMRG-NEVPT2"
        )

    _make_dm123 = nevpt_intermediate

    def restore(self, path: PathLike | None = None) -> "GradBEASolver":
        """The next call starts from this checkpoint, by default `chkfile`, and takes its options
        where none are set. It may be an optimizer's."""
        if (path := self._settings().chkfile if path is None else path) is None:
            raise InputError("restore needs a path, or the option chkfile")
        self._saved = checkpoint.load(path)
        self._restored, self._held = self._saved.options, None
        return self

    def close(self) -> None:
        """Ends the block2 process now, rather than with the solver. It restarts when needed."""
        if self in _ENGINES:
            _ENGINES.pop(self)[0].close()

    def _settings(self) -> Settings:
        options = self._over(self._restored)
        usual: dict[str, Any] = {} if options.get("accuracy") else {"max_cycle": SOLVER_MAX_CYCLE}
        settings = Settings(**usual | options)
        return settings.resolved(self._symmetry, getattr(self.mol, "verbose", lib.logger.NOTE))

    def _refuse_unsupported(self, hamiltonian: Hamiltonian, kwargs: dict[str, Any]) -> None:
        several = self.nroots != 1 or kwargs.get("nroots") not in (None, 1)
        if several or callers.is_expected_to_average(self):
            raise Unsupported(callers.ONE_STATE)
        if kwargs.get("wfnsym") is not None or self.wfnsym is not None:
            raise Unsupported(
                "GradBEASolver cannot select a wfnsym, because its orbitals break the point "
                "group. Leave wfnsym unset for the lowest state, or use PySCF's FCI or block2"
            )
        settings, spin = self._settings(), abs(hamiltonian.nelec[0] - hamiltonian.nelec[1]) / 2
        if settings.callback is not None:
            raise InputError("GradBEASolver takes no callback; set that of the CASSCF")
        if settings.chkfile is not None:
            checkpoint.check_chkfile(settings.chkfile)
        fixed = spin * (spin + 1) if self.ss_value is None else self.ss_value
        if hasattr(self, "ss_penalty") and (
            settings.symmetry == "sz" or fixed != spin * (spin + 1)
        ):
            raise Unsupported(
                "fix_spin is not supported. Symmetry 'su2' fixes S = (alpha − beta) / 2, so choose "
                "the spin through nelecas"
            )

    def _prepare(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float, kwargs: dict[str, Any]
    ) -> Hamiltonian:
        if self.spin is not None:  # as in PySCF's FCI solver, this overrules nelec
            nelec = check_electrons(np.sum(nelec), norb, self.spin)
        hamiltonian = Hamiltonian(h1, eri, nelec, ecore)
        if hamiltonian.norb != norb:
            raise InputError(f"norb is {norb}, but h1 has {hamiltonian.norb} orbitals")
        self._symmetry = "su2" if hamiltonian.spin_free else "sz"
        self._refuse_unsupported(hamiltonian, kwargs)
        return hamiltonian

    def _live_engine(self, hamiltonian: Hamiltonian, settings: Settings) -> Engine:
        engine, planned_for = _ENGINES.get(self, (None, settings))
        if (
            engine is None
            or not engine.worker.alive
            or engine.sector != settings.sector(hamiltonian)
            or engine.resources.product_mpo != prefers_products(hamiltonian, engine.sector)
            or _differ(settings, planned_for, _OF_THE_ENGINE)
        ):
            self.close()
            engine, _ = _ENGINES[self] = start_engine(hamiltonian, settings), settings
            describe_engine(engine, self._log(), "info")
        engine.deadline, engine.on_site = None, site_reporter(self._log())
        return engine

    def _nearest(self, problem: Problem, marks: np.ndarray, ci0: Any) -> Tracked | None:
        """The known state that best fits this Hamiltonian."""
        spins = 1 + problem.settings.unrestricted
        known = [
            Tracked.of(ci)
            for ci in ([self._held] if ci0 is self._held else [self._held, ci0])
            if isinstance(ci, DMRGState)
            and (ci._sector, len(ci._held.u)) == (problem.sector, spins)
            and ci.bond_dim <= problem.bond_dim
        ]
        near = [ci for ci in known if ci.drift(marks) < MAX_DRIFT]
        return min(near, key=lambda ci: ci.drift(marks), default=None)

    def _solve(self, hamiltonian: Hamiltonian, ci0: Any, rough: bool) -> tuple[float, DMRGState]:
        settings, log, began = self._settings(), self._log(), time.monotonic()
        problem = Problem(hamiltonian, settings, self._live_engine(hamiltonian, settings), log)

        def live() -> Problem:
            problem.engine, problem.began = self._live_engine(hamiltonian, settings), began
            problem.engine.unit = problem.unit
            return problem.at(settings.bond_dim)

        self.converged = False
        if self._saved:
            self._held = restored_state(self._saved, problem)
            self._held_under, self._saved = Settings(**self._saved.options), None
        with caller_threads(settings):
            tracker = Tracker(live)
            if (ci := self._nearest(problem, tracker.marks, ci0)) is None:
                ci = tracker.search(settings.bond_dim)
            elif rough:
                self._held = tracker.carried_over(ci).as_state(hamiltonian, settings.threads)
                return np.float64(self._held.energy), self._held
            else:
                last = self._held_under
                new_options = last is None or _differ(settings, last, _OF_THE_SEARCH)
                # CASSCF passes False in place of the state while its orbitals take large steps.
                ci = tracker.follow(ci, provisional=ci0 is False, new_options=new_options)
            dense = not problem.engine.resources.product_mpo
            state = ci.as_state(hamiltonian, settings.threads)
            check_energy(problem, ci.held, state._own_pair_density() if dense else None)
            if ci0 is not False:
                self._check_irrep(hamiltonian, ci)
        self._held, self._held_under = state, settings
        self.converged = bool(ci.converged and (ci.accurate or not settings.accuracy))
        if settings.chkfile is not None:
            save_state(problem, state, self.converged)
        (log.info if self.converged else log.note)(
            "GradBEASolver: E = %.12f at D = %d (%s), discarded weight %.2e, %s",
            *(state.energy, state.bond_dim, settings.symmetry, ci.discarded_weight),
            "converged" if self.converged else "not converged",
        )
        return np.float64(state.energy), state

    def _check_irrep(self, hamiltonian: Hamiltonian, ci: Tracked) -> None:
        if self._guessed_irrep is None or not getattr(self.mol, "symmetry", False):
            return
        irrep, nelec = self._guessed_irrep
        if nelec in (None, hamiltonian.nelec):
            self._guessed_irrep = irrep, hamiltonian.nelec
            check_irrep(self.mol, self.orbsym, irrep, h1_by_spin(hamiltonian), ci.held)

    @staticmethod
    def _checked(ci: Any, norb: int) -> DMRGState:
        if isinstance(ci, (np.ndarray, list)):
            raise Unsupported(f"an array was given as the state: GradBEASolver {NO_VECTOR}")
        if not isinstance(ci, DMRGState) or ci._sector.norb != norb:
            raise InputError(
                f"expected the state of {norb} orbitals that kernel returned, got {ci!r:.80}"
            )
        return ci
