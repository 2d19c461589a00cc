"""The loop that runs a recipe. It alone knows the budgets, so they cut a path but never bend it."""

from collections.abc import Callable
from typing import ClassVar, Protocol

from ..errors import OutOfRoom, OutOfTime
from .problem import Problem
from .records import RunState

# Rows of every recipe: a state from elsewhere enters at the first, and is accepted at the second.
FIRST_DMRG, START = "first DMRG", "start"


class Stage(Protocol):
    """A step holds at most one DMRG run at the full D, and depends on nothing but its arguments."""

    moves_orbitals: ClassVar[bool]

    def finished(self, problem: Problem, state: RunState) -> bool: ...
    def step(self, problem: Problem, state: RunState) -> RunState: ...


Recipe = dict[str, Stage]


def _remaining_rows(recipe: Recipe, state: RunState) -> list[str]:
    """The state's row may be another recipe's, if options have changed since."""
    names = list(recipe)
    if state.stage in recipe:
        return names[names.index(state.stage) :]
    if state.started:
        return names[names.index(START) + 1 :]
    return names[names.index(FIRST_DMRG) :] if state.progress else names


def optimize(
    problem: Problem, recipe: Recipe, state: RunState, keep: Callable[[RunState], None]
) -> str:
    """Goes on from `state`, hands each new one to `keep`, and returns the reason for stopping."""
    problem.earlier_seconds = state.seconds
    try:
        for name in _remaining_rows(recipe, state):
            stage, state = recipe[name], state if state.stage == name else state.entering(name)
            while not stage.finished(problem, state):
                if stage.moves_orbitals and len(state.cycles) > problem.settings.max_cycle:
                    return "max_cycle"
                if state.progress:
                    problem.enforce_deadline()
                    problem.home = state.progress.first.u
                state = stage.step(problem, state)
                state = state._replace(steps=state.steps + 1, seconds=problem.seconds, ladder=())
                keep(state)
    except OutOfTime:
        if problem.stopgap and not state.progress:
            keep(problem.stopgap)
        return "max_time"
    except OutOfRoom as cause:
        problem.log.note("the accuracy is out of reach: %s", cause)
        return "max_bond_dim"
    return "converged"
