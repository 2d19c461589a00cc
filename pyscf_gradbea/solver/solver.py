"""The object that PySCF calls."""

import sys
import time
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyscf import lib

from .. import checkpoint
from ..backend.engine import Engine
from ..backend.resources import prefers_products
from ..errors import InputError, Unsupported
from ..files import PathLike
from ..hamiltonian.checks import check_electrons
from ..hamiltonian.hamiltonian import Hamiltonian, group_of, labelled, with_point_group
from ..hamiltonian.irreps import Labels
from ..method.energy_gradient import check_energy
from ..method.problem import Problem, caller_threads, start_engine
from ..mps.state import Sector, truncates
from ..report import describe_engine, site_reporter
from ..settings import DEFAULT_BOND_DIM, SOLVER_ACCURACY, SOLVER_MAX_CYCLE, Settings
from ..state import DMRGState
from . import callers
from .observables import Observables
from .saving import Chkfile, in_own_orbitals, restored_states
from .tracked import Tracked
from .tracking import DMRG_DRIFT, MAX_DRIFT, SEARCH_DRIFT, Tracker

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
    "weights",
)


def _differ(a: Settings, b: Settings, names: tuple[str, ...]) -> bool:
    return not all(np.array_equal(getattr(a, name), getattr(b, name)) for name in names)


class GradBEASolver(Observables):
    """The lowest states of the active space, at one total spin, by DMRG.

    The orbitals of the DMRG are optimized inside the solver. Density matrices come back in the
    caller's orbitals, and `mc.mo_coeff` is never touched.

    Args:
        mol: The molecule, for its `verbose`, `stdout` and point group.
        **options: Those of `GradBEAOrbitalOptimizer`, but for `callback`. With neither `bond_dim`
            nor `accuracy`, D is 128, and grows until the estimated error is below 1e-3.
            `max_cycle` is 8 by default; 0 with `start="given"` gives plain DMRG.

    Example:
        >>> mc.fcisolver = GradBEASolver(mol, bond_dim=64)
    """

    # PySCF sets these on any solver: the second row in fix_spin, the third in its state averages.
    _attributes = (
        *("stdout", "mol", "converged", "spin", "orbsym"),
        *("davidson_only", "ss_value", "ss_penalty", "base"),
        *("e_states", "state", "fcisolvers"),
    )
    converged = False
    spin: int | None = None
    ss_value: float | None = None
    _settled = False  # whether the last call was no micro iteration, and has converged

    def __init__(self, mol: Any = None, **options: Any) -> None:
        self.mol, self.stdout = mol, getattr(mol, "stdout", sys.stdout)
        self._symmetry = "su2"
        # PySCF's guess from the mean field, and the electrons that it was first used for.
        self._guessed_irrep: tuple[int, tuple[int, int] | None] | None = None
        self._held: list[DMRGState] = []
        self._held_under: Settings | None = None
        self._restored: dict[str, Any] = {}
        self._saved: checkpoint.Checkpoint | None = None  # restored, until the next call
        self._chkfile = Chkfile()
        self._take_options(options)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"stdout": None, "_chkfile": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, stdout=sys.stdout, _chkfile=Chkfile())
        if not isinstance(held := state.get("_held"), list):  # as earlier releases pickled it
            self._held = [] if held is None else [held]

    def __getattr__(self, name: str) -> Any:
        raise callers.missing_attribute(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "wfnsym" and callers.is_guessing_irrep():
            self._guessed_irrep = value, None
        else:
            super().__setattr__(name, value)

    @property
    def orbsym(self) -> Any:
        labels = self.__dict__.get("orbsym")
        return None if labels is None or callers.labels_are_stale(labels) else labels

    @orbsym.setter
    def orbsym(self, labels: Any) -> None:
        self.__dict__["orbsym"] = labels

    @property
    def discarded_weight(self) -> float | None:
        """The largest of the last two-site sweep that led to the last state."""
        return self._held[0].discarded_weight if self._held else None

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
        """Returns the energy, `ecore` included, and the state; or an array and a list of them."""
        return self._solve(*self._prepare(h1, eri, norb, nelec, ecore, kwargs), ci0, False)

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
        """Two sweeps from the last state, for CASSCF's micro iterations."""
        return self._solve(*self._prepare(h1, eri, norb, nelec, ecore, kwargs), ci0, True)

    def restore(self, path: PathLike | None = None) -> "GradBEASolver":
        """The next call starts from this checkpoint, by default `chkfile`, and takes its options
        where none are set. It may be an optimizer's."""
        if (path := self._settings().chkfile if path is None else path) is None:
            raise InputError("restore needs a path, or the option chkfile")
        self._saved = checkpoint.load(path)
        self._chkfile.take_over(path, self._saved)
        self._restored, self._held = self._saved.options, []
        return self

    def close(self) -> None:
        """Ends the block2 process and frees the chkfile now, rather than with the solver. Both are
        taken up again when needed."""
        self._chkfile.release()
        self._close_engine()

    def _close_engine(self) -> None:
        if self in _ENGINES:
            _ENGINES.pop(self)[0].close()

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
        """Whether the choice of D is ours. The paper's methods keep it fixed."""
        options = self._over(self._restored)
        chosen = options.get("bond_dim") or options.get("accuracy")
        return not chosen and settings.method == "gradbea"

    def _refuse_unsupported(self, hamiltonian: Hamiltonian, settings: Settings) -> None:
        spin = abs(hamiltonian.nelec[0] - hamiltonian.nelec[1]) / 2
        if settings.callback is not None:
            raise InputError("GradBEASolver takes no callback; set that of the CASSCF")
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
    ) -> tuple[Hamiltonian, Settings]:
        if self.spin is not None:  # as in PySCF's FCI solver, this overrules nelec
            nelec = check_electrons(np.sum(nelec), norb, self.spin)
        hamiltonian = Hamiltonian(h1, eri, nelec, ecore)
        if hamiltonian.norb != norb:
            raise InputError(f"norb is {norb}, but h1 has {hamiltonian.norb} orbitals")
        self._symmetry = "su2" if hamiltonian.spin_free else "sz"
        given = {
            name: kwargs[name] for name in ("nroots", "wfnsym") if kwargs.get(name) is not None
        }
        orbsym = self.orbsym if kwargs.get("orbsym") is None else kwargs["orbsym"]
        if np.any(kwargs.get("orbsym")) and self._given.get("point_group") is None:
            given["point_group"] = True
        settings = self._settings(**given)
        shape = Sector(settings.symmetry, norb, hamiltonian.nelec), settings.bond_dim
        if self._grows(settings) and truncates(*shape, settings.nroots):
            settings = self._settings(**given, accuracy=SOLVER_ACCURACY)
        self._refuse_unsupported(hamiltonian, settings)
        if settings.point_group:
            if orbsym is not None:
                unnamed = "Dooh" if hasattr(orbsym, "degen_mapping") else "D2h"
                group = self.mol.groupname if getattr(self.mol, "symmetry", False) else unnamed
                guess = self._guess_for(hamiltonian)
                hamiltonian = labelled(hamiltonian, Labels(tuple(np.ravel(orbsym)), guess, group))
            hamiltonian = with_point_group(hamiltonian, settings.wfnsym)
        settings.sector(hamiltonian)
        return hamiltonian, settings

    def _live_engine(self, hamiltonian: Hamiltonian, settings: Settings) -> Engine:
        engine, planned_for = _ENGINES.get(self, (None, settings))
        if (
            engine is None
            or not engine.worker.alive
            or engine.sector != settings.sector(hamiltonian)
            or engine.resources.product_mpo != prefers_products(hamiltonian, engine.sector)
            or _differ(settings, planned_for, _OF_THE_ENGINE)
        ):
            self._close_engine()
            engine, _ = _ENGINES[self] = start_engine(hamiltonian, settings), settings
            describe_engine(engine, self._log(), "info")
        engine.deadline, engine.on_site = None, site_reporter(self._log())
        return engine

    def _nearest(self, problem: Problem, marks: np.ndarray, ci0: Any) -> Tracked | None:
        """The known states that best fit this Hamiltonian."""
        settings, given = problem.settings, list(ci0) if isinstance(ci0, (list, tuple)) else [ci0]
        wanted = problem.sector, 1 + settings.unrestricted, group_of(problem.hamiltonian)

        def fit(states: list[Any]) -> bool:
            return len(states) == settings.nroots and all(
                isinstance(ci, DMRGState)
                and (ci._sector, len(ci._held.u), group_of(ci._hamiltonian)) == wanted
                and ci.bond_dim <= problem.bond_dim
                and np.array_equal(ci._held.u, states[0]._held.u)
                for ci in states
            )

        same = list(map(id, given)) == list(map(id, self._held))
        known = [Tracked.of(x, settings.weights) for x in [self._held, given][: 2 - same] if fit(x)]
        near = [ci for ci in known if ci.drift(marks) < MAX_DRIFT]
        return min(near, key=lambda ci: ci.drift(marks), default=None)

    def _solve(
        self, hamiltonian: Hamiltonian, settings: Settings, ci0: Any, rough: bool
    ) -> tuple[Any, Any]:
        with self._chkfile.using(hamiltonian, settings, self.mol) as found:
            if found:
                self._log().note("going on from %s", settings.chkfile)
                self._saved = found
            elif self._saved:
                own = checkpoint.Origin.of(hamiltonian, self.mol)
                self._saved = in_own_orbitals(self._saved, hamiltonian, own) or self._saved
            return self._track(hamiltonian, settings, ci0, rough)

    def _track(
        self, hamiltonian: Hamiltonian, settings: Settings, ci0: Any, rough: bool
    ) -> tuple[Any, Any]:
        log, began = self._log(), time.monotonic()
        problem = Problem(hamiltonian, settings, self._live_engine(hamiltonian, settings), log)

        def live() -> Problem:
            problem.engine, problem.began = self._live_engine(hamiltonian, settings), began
            problem.engine.unit = problem.unit
            return problem.at(settings.bond_dim)

        settled, self.converged, self._settled = self._settled and not self._saved, False, False
        if self._saved:
            self._held = restored_states(self._saved, problem)
            self._held_under, self._saved = Settings(**self._saved.options), None
        with caller_threads(settings):
            tracker = Tracker(live, DEFAULT_BOND_DIM if self._grows(settings) else 0)
            if (ci := self._nearest(problem, tracker.marks, ci0)) is None:
                ci = tracker.search(settings.bond_dim)
            elif rough:
                self._held = tracker.carried_over(ci).as_states(hamiltonian, settings.threads)
                return self._as_pyscf_expects()
            else:
                last = self._held_under
                new_options = last is None or _differ(settings, last, _OF_THE_SEARCH)
                own = bool(self._held) and ci.held.roots[0].mps is self._held[0]._held.mps
                tiny = 0 < ci.drift(tracker.marks) < DMRG_DRIFT and ci.travelled < SEARCH_DRIFT
                if settled and own and tiny and not new_options:
                    ci = tracker.respond(ci, self._held[0]._hamiltonian)
                else:  # CASSCF passes False in place of the state while its orbitals move far
                    ci = tracker.follow(ci, provisional=ci0 is False, new_options=new_options)
            dense = not problem.engine.resources.product_mpo
            states = ci.as_states(hamiltonian, settings.threads)
            late = settings.max_time is not None and time.monotonic() > began + settings.max_time
            problem.engine.deadline = None
            for state in [] if late else states:
                check_energy(problem, state._held, state._own_pair_density() if dense else None)
        self._held, self._held_under = states, settings
        self.converged = bool(ci.converged and (ci.accurate or not settings.accuracy))
        self._settled = self.converged
        self._chkfile.save(problem, ci, self.converged)
        (log.info if self.converged else log.note)(
            "GradBEASolver: E = %s at D = %d (%s), discarded weight %.2e, %s",
            ", ".join(f"{energy:.12f}" for energy in ci.held.energies),
            *(states[0].bond_dim, settings.symmetry, ci.discarded_weight),
            "converged" if self.converged else "not converged",
        )
        return self._as_pyscf_expects()

    def _as_pyscf_expects(self) -> tuple[Any, Any]:
        energies = np.array([state.energy for state in self._held])
        return (energies, list(self._held)) if len(energies) > 1 else (energies[0], self._held[0])

    def _guess_for(self, hamiltonian: Hamiltonian) -> int | None:
        """PySCF's guess of the irrep, unless it was made for other electrons."""
        irrep, nelec = self._guessed_irrep or (None, None)
        if irrep is None or nelec not in (None, hamiltonian.nelec):
            return None
        self._guessed_irrep = irrep, hamiltonian.nelec
        return irrep


callers.keep_averages_for(GradBEASolver)
