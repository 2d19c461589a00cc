"""The object that PySCF calls."""

import sys
import threading
import time
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ... import checkpoint
from ...checkpoint.chkfile import Chkfile
from ...dmrg.extrapolation import Extrapolation, mean_of
from ...dmrg.workers import Workers
from ...errors import InputError
from ...hamiltonian.origin import Origin
from ...method.recorder import deadline_after
from ...method.records import RunState
from ...method.run import Run
from ...method.saved import SavedRun
from ...method.settings import Settings
from ...method.tracking import SolverCall, has_converged
from ...system.files import PathLike
from ..report import sector_words
from ..state import public_states
from .nevpt2_roots import NEVPT2Roots
from .observables import SolverObservables
from .options import SolverOptions
from .refusals import missing_attribute
from .starts import nearest_start, saved_start

# Not among a solver's attributes, which PySCF copies freely: each copy gets a worker of its own.
_WORKERS: "WeakKeyDictionary[GradBEASolver, Workers]" = WeakKeyDictionary()
# A worker serves one call at a time, so threads that share a solver take turns.
_TURNS: "WeakKeyDictionary[GradBEASolver, threading.RLock]" = WeakKeyDictionary()


class GradBEASolver(SolverObservables, SolverOptions):
    """Find the lowest states of an active space by DMRG, as the `fcisolver` of CASCI or CASSCF.

    The states have one total spin. The orbitals of the DMRG are optimized inside the solver, and
    `mc.mo_coeff` is never touched. Density matrices come back in the caller's orbitals.

    Args:
        mol: The molecule, for its `verbose`, `stdout` and point group.
        **options: Those of `Settings`, but for `callback`. With neither `bond_dim` nor `accuracy`,
            D grows from 128 until the estimated error is below 1 mEh. At a fixed D `max_cycle` is 8
            by default, and 0 with `start="given"` gives plain DMRG.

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

        least = Settings.DEFAULT_BOND_DIM * self._grows(settings)
        deadline = deadline_after(settings.max_time)
        with run.problem.running(workers) as runner:
            call = SolverCall(run.problem, runner, deadline, provisional, least, keep)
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
