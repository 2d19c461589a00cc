"""A run without its source, as a checkpoint holds it."""

from typing import Any, NamedTuple

import numpy as np

from ..dmrg.ensemble import Ensemble, lowest
from ..dmrg.error import bound
from ..dmrg.runner import Runner
from ..dmrg.schedules import RESOLVING, ROUNDING, relaxing_sweeps
from ..hamiltonian.origin import Origin
from ..mps.schmidt import schmidt_form
from .guesses import unbiased
from .problem import Problem
from .records import RunState
from .tolerances import settled_error


class SavedRun(NamedTuple):
    """What a checkpoint holds: a run with a `fingerprint` in the place of its source."""

    options: dict[str, Any]
    fingerprint: np.ndarray
    state: RunState
    origin: Origin


def with_own_energies(problem: Problem, runner: Runner, state: RunState) -> RunState:
    """Return a restored state with its energies under these integrals, whose rounding differs."""
    old = state.best
    best = old.with_energies(
        [runner.expectation(old.u, schmidt_form(x.mps).state) for x in old.roots]
    )
    state = state.moved(np.eye(problem.sector.norb)[None], shift := best.energy - old.energy)
    assert state.progress
    schedule = state.schedule * (abs(shift) < ROUNDING * problem.unit)
    return state._replace(
        progress=state.progress._replace(best=best, current=best), schedule=schedule
    )


def precision_of(problem: Problem, state: RunState) -> float:
    """Return the change of the Hamiltonian that would be lost in the state's own error."""
    accuracy, unit = problem.settings.accuracy, problem.unit
    error = bound(state.best.errors) if accuracy else settled_error(state, unit)
    return max(error, ROUNDING * unit)


def solved_anew(problem: Problem, runner: Runner, state: RunState) -> RunState:
    """Return a restored run with its best states converged again, under these integrals."""
    old, bond_dim = state.best, state.history[-1].bond_dim
    guess = unbiased(problem, runner, old.u, old.mps, bond_dim, problem.rng("other integrals"))
    swept = runner.converge(old.u, guess, bond_dim, 0.5, 0.0)
    if not problem.truncates(bond_dim):
        swept = runner.sweep(old.u, swept.state, relaxing_sweeps(bond_dim, RESOLVING, 2))
    best = lowest(Ensemble.after(old.u, swept, runner.weights)._replace(errors=old.errors), old)
    assert state.progress
    return state._replace(progress=state.progress._replace(best=best, current=best), schedule=())
