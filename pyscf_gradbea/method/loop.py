"""The loop that runs a recipe. It alone knows the budgets, so they cut a path but never bend it."""

from typing import ClassVar, Protocol

from ..dmrg.runner import Runner
from ..errors import OutOfReach, OutOfTime
from .problem import Problem
from .recorder import Recorder
from .records import RunState

# Rows of every recipe: a state from elsewhere enters at the first, and is accepted at the second.
FIRST_DMRG, START = "first DMRG", "start"


class Stage(Protocol):
    """A step holds at most one DMRG run at the full D, and depends on nothing but its arguments."""

    moves_orbitals: ClassVar[bool]

    def finished(self, problem: Problem, state: RunState) -> bool: ...
    def step(self, problem: Problem, runner: Runner, state: RunState) -> RunState: ...


Recipe = dict[str, Stage]


def _remaining_rows(recipe: Recipe, state: RunState) -> list[str]:
    """Return the rows that are left.

    The state's row may be another recipe's, if options have changed since.
    """
    names = list(recipe)
    if state.stage in recipe:
        return names[names.index(state.stage) :]
    if not state.progress or FIRST_DMRG not in recipe:
        return names
    if state.started:
        return names[names.index(START) + 1 :]
    return names[names.index(FIRST_DMRG) :]


def optimize(problem: Problem, runner: Runner, recipe: Recipe, recorder: Recorder) -> RunState:
    """Go on from the recorder's state, and return the last one with its reason for stopping."""
    state = recorder.state
    try:
        for name in _remaining_rows(recipe, state):
            stage, state = recipe[name], state if state.stage == name else state.entering(name)
            while not stage.finished(problem, state):
                if stage.moves_orbitals and len(state.cycles) > problem.settings.max_cycle:
                    return recorder.state._replace(stop_reason="max_cycle")
                if state.progress or state.fallback:  # else there would be no result
                    runner.engine.deadline = recorder.deadline
                state = stage.step(problem, runner, state)
                state = recorder.record(state._replace(steps=state.steps + 1, schedule=()))
    except OutOfTime:
        if not state.progress:
            recorder.record(state._replace(progress=state.fallback))
        return recorder.state._replace(stop_reason="max_time")
    except OutOfReach as cause:
        if not recorder.state.progress:
            raise
        runner.log.note("the goal is out of reach: %s", cause)
        return recorder.state._replace(stop_reason="max_bond_dim")
    return recorder.state._replace(stop_reason=state.stop_reason or "converged")
