"""DMRG in optimized orbitals, as the `fcisolver` of PySCF's CASCI and CASSCF."""

import sys
import warnings
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from pyscf import lib, symm

from .backend.engine import Engine
from .descent.loop import optimize
from .descent.records import Point
from .descent.run import Run, caller_threads, start_engine
from .descent.tracking import improve, relax
from .errors import InputError
from .hamiltonian.checks import check_electrons
from .hamiltonian.hamiltonian import Hamiltonian, h1_by_spin
from .mps.spin_square import spin_square
from .mps.state import exact_bond_dim
from .options import Configurable
from .point_group import contradicting_irrep, is_abelian
from .report import cycle_line, describe_engine
from .settings import SOLVER_MAX_CYCLE, Settings
from .wavefunction import Wavefunction

# Beyond either of these, the last state belongs to other orbitals, and the search starts anew.
MAX_DRIFT, MAX_RELAXATION = 0.3, 0.05
_INSTEAD = "Get orbitals from GradBEAOrbitalOptimizer, and run block2 on its to_fcidump file"


class GradBEASolver(Configurable):
    """The lowest state of the active space, at one total spin, by DMRG.

    The orbitals of the DMRG are optimized inside the solver. Density matrices come back in the
    caller's orbitals, and `mc.mo_coeff` is never touched.

    Args:
        mol: The molecule, for its `verbose`, `stdout` and point group.
        **options: Those of `GradBEAOrbitalOptimizer`, but for `chkfile` and `callback`.
            `max_cycle` is 8 by default; 0 with `start="given"` gives plain DMRG.

    Example:
        >>> mc.fcisolver = GradBEASolver(mol, bond_dim=64)
    """

    # PySCF sets these on any solver: the second row in fix_spin, the third in state_average.
    _attributes = (
        *("stdout", "mol", "converged", "nroots", "spin", "orbsym", "wfnsym"),
        *("davidson_only", "ss_value", "ss_penalty"),
        *("weights", "e_states"),
    )
    nroots, converged = 1, False
    spin: int | None = None
    orbsym: Any = None
    ss_value: float | None = None

    def __init__(self, mol: Any = None, **options: Any) -> None:
        self.mol, self.stdout = mol, getattr(mol, "stdout", sys.stdout)
        self._symmetry, self._wfnsym, self._wfnsym_is_guess = "su2", None, False
        self._engine: Engine | None = None
        self._held: Wavefunction | None = None
        self._last: Settings | None = None
        # The total and active energies at the last change of orbitals, and how far they must
        # move to earn another.
        self._improved_at, self._worthwhile = np.zeros(2), 0.0
        self._take_options(options)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_engine": None, "stdout": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, stdout=sys.stdout)

    @property
    def wfnsym(self) -> Any:
        return self._wfnsym

    @wfnsym.setter
    def wfnsym(self, value: Any) -> None:
        # PySCF labels the orbitals, then guesses a number from the mean field. Anything else is
        # a request.
        labelled = self.orbsym is not None and self._last is None
        self._wfnsym, self._wfnsym_is_guess = value, labelled and not isinstance(value, str)

    def kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **kwargs: Any,
    ) -> tuple[float, Wavefunction]:
        """Returns the energy, `ecore` included, and the state."""
        return self._solve(self._prepare(h1, eri, norb, nelec, ecore, kwargs), ci0)

    def approx_kernel(
        self,
        h1: Any,
        eri: Any,
        norb: int,
        nelec: Any,
        ci0: Any = None,
        ecore: float = 0,
        **kwargs: Any,
    ) -> tuple[float, Wavefunction]:
        """Two sweeps from the last state, for CASSCF's micro iterations."""
        run = self._prepare(h1, eri, norb, nelec, ecore, kwargs)
        if (start := self._nearest(run, ci0)) is None:
            return self._solve(run, ci0)
        with caller_threads(run.settings):
            return self._hold(run, relax(run, start, rounds=1))

    def make_rdm1s(self, ci: Any, norb: int, nelec: Any, **_: Any) -> tuple[np.ndarray, np.ndarray]:
        """The alpha and beta density matrices."""
        alpha, beta = self._checked(ci, norb).spin_densities()
        return alpha, beta

    def make_rdm1(self, ci: Any, norb: int, nelec: Any, **_: Any) -> np.ndarray:
        alpha, beta = self.make_rdm1s(ci, norb, nelec)
        return alpha + beta

    def make_rdm12(self, ci: Any, norb: int, nelec: Any, **_: Any) -> tuple[np.ndarray, np.ndarray]:
        """Summed over spins, with dm2[p,q,r,s] = <p† r† s q> as in PySCF."""
        blocks = self._checked(ci, norb).pair_densities(self._settings().threads)
        total = np.sum(blocks + [mixed.transpose(2, 3, 0, 1) for mixed in blocks[1:2]], axis=0)
        return self.make_rdm1(ci, norb, nelec), total

    def make_rdm12s(self, ci: Any, norb: int, nelec: Any, **_: Any) -> tuple[Any, Any]:
        """(alpha, beta) and (aa, ab, bb)."""
        if self._checked(ci, norb).point.state.symmetry != "sz":
            raise NotImplementedError("two-particle densities by spin need symmetry='sz'")
        return self.make_rdm1s(ci, norb, nelec), tuple(ci.pair_densities(self._settings().threads))

    def spin_square(self, ci: Any, norb: int, nelec: Any, **_: Any) -> tuple[float, float]:
        """<S²> and the multiplicity."""
        u, state, _energy = self._checked(ci, norb).point
        value = spin_square(u, state)
        return value, float(np.sqrt(4 * value + 1))

    def states_transform_ci_for_orbital_rotation(
        self, ci: Any, norb: int, nelec: Any, u: Any
    ) -> Wavefunction:
        """`natorb` calls this name for a `ci` that is no array; given the usual one, it would
        solve again and keep the old energy."""
        return self._checked(ci, norb).in_orbitals(np.asarray(u))

    def nevpt_intermediate(self, *_: Any) -> NoReturn:
        raise NotImplementedError(
            "GradBEASolver has no three- and four-particle densities for NEVPT2. For a small "
            "active space use PySCF's FCI solver in mc.mo_coeff; otherwise block2's DMRG-NEVPT2"
        )

    _make_dm123 = nevpt_intermediate

    def close(self) -> None:
        """Ends the block2 process now, rather than with the solver. It restarts when needed."""
        if self._engine is not None:
            self._engine.close()

    def _settings(self) -> Settings:
        settings = replace(Settings(max_cycle=SOLVER_MAX_CYCLE), **self._given)
        return settings.resolved(self._symmetry, getattr(self.mol, "verbose", lib.logger.NOTE))

    def _refuse_unsupported(self, hamiltonian: Hamiltonian, kwargs: dict[str, Any]) -> None:
        if self.nroots != 1 or kwargs.get("nroots") not in (None, 1):
            raise NotImplementedError(
                f"GradBEASolver finds one state: no several roots, no state averaging. {_INSTEAD}"
            )
        if (
            kwargs.get("wfnsym") is not None
            or self.wfnsym is not None
            and not self._wfnsym_is_guess
        ):
            raise NotImplementedError(
                "GradBEASolver cannot select a wfnsym, because its orbitals break the point "
                "group. Leave wfnsym unset for the lowest state, or use PySCF's FCI or block2"
            )
        settings, spin = self._settings(), abs(hamiltonian.nelec[0] - hamiltonian.nelec[1]) / 2
        if settings.chkfile is not None or settings.callback is not None:
            raise InputError("GradBEASolver takes no chkfile or callback; set those of the CASSCF")
        fixed = spin * (spin + 1) if self.ss_value is None else self.ss_value
        if hasattr(self, "ss_penalty") and (
            settings.symmetry == "sz" or fixed != spin * (spin + 1)
        ):
            raise NotImplementedError(
                "fix_spin is not supported. Symmetry 'su2' fixes S = (alpha − beta) / 2, so choose "
                "the spin through nelecas"
            )

    def _prepare(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float, kwargs: dict[str, Any]
    ) -> Run:
        if self.spin is not None:  # as in PySCF's FCI solver, this overrules nelec
            nelec = check_electrons(np.sum(nelec), norb, self.spin)
        hamiltonian = Hamiltonian(h1, eri, nelec, ecore)
        if hamiltonian.norb != norb:
            raise InputError(f"norb is {norb}, but h1 has {hamiltonian.norb} orbitals")
        self._symmetry = "su2" if hamiltonian.spin_free else "sz"
        self._refuse_unsupported(hamiltonian, kwargs)
        settings = self._settings()
        if self._last is not None and any(
            not np.array_equal(getattr(settings, name), getattr(self._last, name))
            for name in ("bond_dim", "symmetry", "unrestricted", "threads", "ranks", "max_memory")
        ):
            self.close()
            self._improved_at = np.full(2, np.inf)
        self._last = settings
        run = Run(hamiltonian, settings, self._live_engine(hamiltonian, settings))
        run.note = note = lambda line: lib.logger.info(self, "%s", line)
        # Not through `run`: that cycle of references would keep the worker after the solver.
        run.report = lambda progress: note(cycle_line(progress.history[-1]))
        return run

    def _solve(self, run: Run, ci0: Any) -> tuple[float, Wavefunction]:
        self.converged = False
        with caller_threads(run.settings):
            point = self._warm_start(run, ci0)
            if point is None:
                point = self._from_scratch(run)
            elif self._has_moved(run, point) and self._truncates(run):
                point = self._settle(run, improve(run, point))
            else:
                point = relax(run, point)
        self.converged = True
        return self._hold(run, point)

    def _has_moved(self, run: Run, point: Point) -> bool:
        """Both energies must have: a new constant moves the total alone, and late in CASSCF the
        active part still moves against the constant."""
        energies = point.energy - np.array([0, run.hamiltonian.ecore])
        return bool(abs(energies - self._improved_at).min() > self._worthwhile)

    def _live_engine(self, hamiltonian: Hamiltonian, settings: Settings) -> Engine:
        engine = self._engine
        if (
            engine is None
            or not engine.worker.alive
            or engine.sector != settings.sector(hamiltonian)
        ):
            self.close()
            engine = self._engine = start_engine(hamiltonian, settings)
            describe_engine(engine, lambda line: lib.logger.info(self, "%s", line))
        engine.deadline = None
        return engine

    def _nearest(self, run: Run, ci0: Any) -> Point | None:
        """The known state that best fits this Hamiltonian. CASSCF replaces `ci0` with a bool."""
        h1, spins = h1_by_spin(run.hamiltonian), 1 + run.settings.unrestricted
        known = [
            ci
            for ci in (ci0, self._held)
            if isinstance(ci, Wavefunction)
            and (ci.point.state.sector, len(ci.point.u)) == (run.engine.sector, spins)
            and ci.point.state.bond_dim <= run.settings.bond_dim
            and ci.drift(h1) < MAX_DRIFT
        ]
        return min(known, key=lambda ci: ci.drift(h1)).point if known else None

    def _warm_start(self, run: Run, ci0: Any) -> Point | None:
        if (point := self._nearest(run, ci0)) is None:
            return None
        point = point._replace(energy=run.engine.expectation(run.rotated(point.u), point.state))
        relaxed = relax(run, point, rounds=1)
        return relaxed if point.energy - relaxed.energy < MAX_RELAXATION else None

    @staticmethod
    def _truncates(run: Run) -> bool:
        return run.settings.bond_dim < exact_bond_dim(run.engine.sector)

    def _from_scratch(self, run: Run) -> Point:
        if not self._truncates(run):  # then no orbitals are better than any others
            run.settings = replace(run.settings, max_cycle=0)
        optimize(run)
        point = self._settle(run, run.best)
        if self._wfnsym_is_guess and self.wfnsym is not None and hasattr(self.mol, "groupname"):
            self._check_irrep(run.hamiltonian, point)
        return point

    def _settle(self, run: Run, point: Point) -> Point:
        run.engine = self._live_engine(run.hamiltonian, run.settings)  # max_time may have ended it
        point = relax(run, point)
        self._improved_at = point.energy - np.array([0, run.hamiltonian.ecore])
        self._worthwhile = max(run.settled_cost(), 1e-5)
        return point

    def _check_irrep(self, hamiltonian: Hamiltonian, point: Point) -> None:
        found = contradicting_irrep(
            self.mol, self.orbsym, self.wfnsym, h1_by_spin(hamiltonian), point
        )
        if found is not None:
            message = (
                f"the lowest state has symmetry {found}, not the mean field's "
                f"{symm.irrep_id2name(self.mol.groupname, self.wfnsym)}, to which PySCF's FCI "
                "solver would keep. To accept it, build the molecule with symmetry=False"
            )
            if is_abelian(self.mol):
                raise NotImplementedError(message)
            warnings.warn(message + " (the two may be degenerate)", stacklevel=2)

    def _hold(self, run: Run, point: Point) -> tuple[float, Wavefunction]:
        self._held = Wavefunction(point, h1_by_spin(run.rotated(point.u)))
        return point.energy, self._held

    @staticmethod
    def _checked(ci: Any, norb: int) -> Wavefunction:
        if not isinstance(ci, Wavefunction) or ci.point.state.sector.norb != norb:
            raise InputError(
                f"expected the state of {norb} orbitals that kernel returned, got {ci!r:.80}"
            )
        return ci
