"""A run without its source, as a checkpoint holds it."""

from typing import Any, NamedTuple

import numpy as np

from ..dmrg.runner import Runner
from ..dmrg.schedules import ROUNDING
from ..hamiltonian.origin import Origin
from ..mps.schmidt import schmidt_form
from .problem import Problem
from .records import RunState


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
