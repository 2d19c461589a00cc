"""The states that a solver's call can start from: its last ones, the caller's, a checkpoint's."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...hamiltonian.alignment import transported
from ...hamiltonian.fingerprint import RECONVERGED, distance
from ...hamiltonian.hamiltonian import energy_unit, group_of
from ...hamiltonian.origin import Origin
from ...hamiltonian.source import Source
from ...method.records import RunState
from ...method.run import Run
from ...method.saved import SavedRun
from ...method.tolerances import settled_error
from ...method.tracking import CONCLUSION, MAX_DRIFT, with_fits
from ..state import DMRGState, run_of

ONE_STEP = 0.05  # by which the fingerprint moves in a macro iteration of CASSCF, at most


def _fits(own: Run, other: Run) -> bool:
    best, problem = other.state.best, own.problem
    theirs = best.sector, len(best.u), len(best.roots), group_of(other.hamiltonian)
    wanted = 1 + own.settings.unrestricted, own.settings.nroots, group_of(problem.hamiltonian)
    small = all(root.mps.bond_dim <= problem.goal.most for root in best.roots)
    return small and theirs == (problem.sector, *wanted)


def _given_run(own: Run, last: Run | None, ci0: Any) -> Run | None:
    """Return the caller's states as a run under the options of the `last`."""
    states = list(ci0) if isinstance(ci0, (list, tuple)) else [ci0]
    if not (
        states
        and all(isinstance(x, DMRGState) and np.array_equal(x.u, states[0].u) for x in states)
    ):
        return None
    grouped = group_of(states[0]._hamiltonian) is not None
    run = run_of(states, replace((last or own).settings, point_group=grouped))
    same = last is not None and run.state.best.roots[0].mps is last.state.best.roots[0].mps
    if last and same and np.array_equal(run.state.best.u, last.state.best.u):
        return None
    state = run.state.with_ensemble(
        run.state.best, new_options=last is None or last.state.tracking.new_options
    )
    return replace(
        run, state=state._replace(stop_reason=last.state.stop_reason if last and same else None)
    )


def _at_next_geometry(run: Run, own: Run) -> Run:
    """Return the run in the orbitals of `own`, which an SCF may have flipped or turned."""
    turn = transported(run.hamiltonian, own.hamiltonian)
    run = replace(
        run, state=run.state.with_ensemble(run.state.best, step_drift=0.0, moved=turn is not None)
    )
    if turn is None:
        return run
    return (
        replace(run, source=Source(run.hamiltonian.rotated(turn.swapaxes(1, 2)))).in_orbitals(turn)
        or run
    )


def nearest_start(own: Run, last: Run | None, ci0: Any, micro: bool) -> Run:
    """Return `own` with the known states that best fit its Hamiltonian, if any do."""
    known = [x for x in (last, _given_run(own, last, ci0)) if x]
    if direct := not (micro or ci0 is False or last and last.state.tracking.in_casscf):
        known = [_at_next_geometry(x, own) for x in known]
    followed = (x.followed(own.source, own.settings) for x in known if _fits(own, x))
    near = (x for x in followed if x.state.tracking.drift < MAX_DRIFT)
    run = min(near, key=lambda x: x.state.tracking.drift, default=None)
    return (
        replace(
            run,
            state=run.state.with_ensemble(
                run.state.best, in_casscf=micro, moved=direct and run.state.tracking.moved
            ),
        )
        if run
        else own
    )


def _tracked(run: Run, same: bool) -> Run:
    """Return a stored run as a solver follows it.

    Unless it was found for this `same` Hamiltonian, a search will challenge it.
    """
    state, same = run.state, same and run.state.started
    accurate = same and state.stop_reason == "converged"
    known = with_fits(state.tracking, state) if state.best.errors else state.tracking
    tracking = known._replace(
        truncation_error=settled_error(state, energy_unit(run.hamiltonian)),
        improved_at=(state.best.energy if same else np.inf, np.inf),
        travelled=0.0 if accurate or same and not run.settings.accuracy else np.inf,
        accurate=accurate,
    )
    return replace(run, state=RunState(tracking=tracking).with_ensemble(state.best))


def _going_on(run: Run) -> Run:
    """Return a stored run of this Hamiltonian: whole if its search was stopped on the way."""
    ended = run.state.stage == CONCLUSION or run.state.stop_reason in ("converged", "max_cycle")
    return _tracked(run, True) if ended else run


def saved_start(own: Run, saved: SavedRun, mol: Any, anyway: bool) -> tuple[Run, Origin] | None:
    """Return a checkpoint's run and its origin, if it belongs to the calculation of `own`.

    That is one which began or ended with this Hamiltonian. A CASSCF that goes on from PySCF's own
    chkfile comes back up to one step earlier, and is known by its molecule. With `anyway`, every
    checkpoint is taken.
    """
    hamiltonian, stored, origin = own.hamiltonian, own.as_stored(saved), saved.origin
    here, unit = Origin.of(hamiltonian, mol), energy_unit(hamiltonian)
    if distance(saved.fingerprint, here.fingerprint) <= RECONVERGED * unit and (
        run := own.restored(saved)
    ):
        return _going_on(run), origin
    if origin.has_irrep_of(hamiltonian):
        same = distance(saved.fingerprint, origin.fingerprint) <= RECONVERGED * unit
        if run := stored.in_orbitals(origin.rotation_from(hamiltonian), saved.fingerprint):
            return _going_on(run) if same else _tracked(run, False), here
        near = distance(saved.fingerprint[1:], here.fingerprint[1:]) <= ONE_STEP * unit
        anyway = anyway or near and bool(here.molecule) and here.molecule == origin.molecule
    return (_tracked(stored, False), origin) if anyway else None
