"""A solver's state as a checkpoint, and back."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import checkpoint
from ..backend.messages import Swept
from ..errors import InputError
from ..files import PathLike
from ..hamiltonian.fingerprint import RECONVERGED, distance, fingerprint
from ..hamiltonian.hamiltonian import Hamiltonian, energy_unit
from ..method.problem import Problem
from ..method.records import RunState
from ..method.tolerances import settled_error
from ..settings import Settings
from ..state import DMRGState
from .tracked import Tracked, as_states

ONE_STEP = 0.05  # by which the fingerprint moves in a macro iteration of CASSCF, at most


def in_own_orbitals(
    saved: checkpoint.Checkpoint, hamiltonian: Hamiltonian, own: checkpoint.Origin
) -> checkpoint.Checkpoint | None:
    """The checkpoint, if it is of the calculation that begins with this Hamiltonian.

    That is one which began or ended with it. A CASSCF that goes on from PySCF's own chkfile comes
    back up to one step earlier, and is known by its molecule.
    """
    origin, unit, sector = saved.origin, energy_unit(hamiltonian), saved.sector
    if (sector.norb, sector.nelec) != (hamiltonian.norb, hamiltonian.nelec):
        return None
    if origin.irrep not in ("", own.irrep):
        return None
    if distance(saved.fingerprint, own.fingerprint) <= RECONVERGED * unit:
        return saved
    turn = origin.rotation_from(hamiltonian)
    if turn is not None and len(turn) <= len(saved.state.best.u):
        unmoved = distance(saved.fingerprint, origin.fingerprint) <= RECONVERGED * unit
        marks = own.fingerprint if unmoved else saved.fingerprint
        return checkpoint.Checkpoint(saved.options, marks, saved.state.moved(turn, 0.0), own)
    near = distance(saved.fingerprint[1:], own.fingerprint[1:]) <= ONE_STEP * unit
    return saved if near and own.molecule and own.molecule == origin.molecule else None


class Chkfile:
    """A solver's hold on its chkfile, which lasts from call to call. Its copies share it.

    Once the file is the solver's own it follows the Hamiltonian, as a CASSCF or a scan needs.
    """

    def __init__(self) -> None:
        self._lock: checkpoint.Lock | None = None
        self._digest: bytes | None = None
        self._origin: checkpoint.Origin | None = None

    def release(self) -> None:
        self._lock = None

    def take_over(self, path: PathLike, saved: checkpoint.Checkpoint) -> None:
        self._digest, self._origin = checkpoint.stored_digest(path), saved.origin

    @contextmanager
    def using(
        self, hamiltonian: Hamiltonian, settings: Settings, mol: Any
    ) -> Iterator[checkpoint.Checkpoint | None]:
        """Gives what there is to go on from. Raises InputError for another calculation's file."""
        if (path := settings.chkfile) is None:
            yield None
            return
        checkpoint.check_chkfile(path)
        with (lock := checkpoint.lock(path)).running():
            digest, found = checkpoint.stored_digest(path), None
            if digest is None or digest != self._digest or self._origin is None:
                origin = checkpoint.Origin.of(hamiltonian, mol)
                if digest is not None and not settings.overwrite:
                    saved = checkpoint.load(path)
                    reached = saved.state.history[-1].bond_dim
                    checkpoint.check_options(path, saved.options, reached, settings)
                    if (found := in_own_orbitals(saved, hamiltonian, origin)) is None:
                        raise checkpoint.other_calculation(path, "another Hamiltonian or irrep")
                self._digest, self._origin = digest, found.origin if found else origin
            self._lock = lock
            yield found

    def save(self, problem: Problem, ci: Tracked, converged: bool) -> None:
        settings, held = problem.settings, ci.held
        if (path := settings.chkfile) is None:
            return
        assert self._origin
        at_d = problem.at(held.mps.bond_dim) if settings.accuracy else problem
        swept = held.replacing(Swept(held.mps, held.energy, held.energy, ci.discarded_weight))
        run = at_d.record(RunState(first_dmrg_due=False), "start", held.u, swept, np.array(np.nan))
        run = run._replace(stop_reason="converged" if converged else "max_cycle")
        options, marks = checkpoint.stored_options(settings), fingerprint(problem.hamiltonian)
        saved = checkpoint.Checkpoint(options, marks, run, self._origin)
        self._digest = checkpoint.save_or_warn(path, saved) or self._digest


def restored_states(saved: checkpoint.Checkpoint, problem: Problem) -> list[DMRGState]:
    """As if it had been found for this Hamiltonian. If it was not, a search will challenge it."""
    run, best = saved.state, saved.state.best
    if saved.sector != problem.sector:
        raise InputError(f"the restored state is of {saved.sector}, not of {problem.sector}")
    for name in ("nroots", "point_group", "wfnsym"):
        if (stored := saved.options[name]) != (wanted := getattr(problem.settings, name)):
            raise InputError(f"the restored state has {name}={stored!r}, not {wanted!r}")
    apart = distance(saved.fingerprint, fingerprint(problem.hamiltonian))
    same = apart <= RECONVERGED * problem.unit and run.started
    reached = run.stop_reason == "converged"
    track = {
        "truncation_error": settled_error(run, problem.unit),
        "improved_at": (best.energy if same else np.inf, np.inf),
        "travelled": 0.0 if same and (reached or not problem.settings.accuracy) else np.inf,
        "accurate": same and reached,
    }
    rest = run.history[-1].discarded_weight, problem.settings.threads, track
    return as_states(problem.hamiltonian, best, *rest)
