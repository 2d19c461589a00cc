"""Writes a run's history: a stage adds a cycle, and the loop's recorder gives it its time."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backend.messages import Swept
from ..dmrg.ensemble import Ensemble, lowest
from ..dmrg.growth import Pace
from ..mps.entropy import Renyi
from ..mps.roots import RootForms
from .goal import Accuracy
from .problem import Problem
from .records import Cycle, Progress, RunState

UNTIMED = math.nan
NO_GRADIENT = np.array(np.nan)


def with_cycle(
    problem: Problem,
    state: RunState,
    stage: str,
    u: np.ndarray,
    swept: Swept,
    bond_dim: int,
    gradient: np.ndarray | None = None,
) -> RunState:
    """Return the state after a cycle that ends in `swept`. The gradient is by default the BEA's."""
    weights, renyi = problem.settings.weights, Renyi(problem.settings.renyi)
    forms, earlier = (
        RootForms.of(swept.state, weights),
        state.history if state.started else state.history[:-1],
    )
    if swept.discarded_weight is None and state.history:
        swept = swept._replace(discarded_weight=state.history[-1].discarded_weight)
    if gradient is None:
        gradient = problem.by_rotation(u, forms.gradient(renyi))
    first = best = current = Ensemble.after(u, swept, weights)
    entropies = forms.entropies(renyi)
    cycle = Cycle(
        cycle=len(earlier),
        stage=stage,
        energy=swept.energy,
        sweep_energy=swept.energy if swept.sweep_energy is None else swept.sweep_energy,
        bea=float(entropies.sum()),
        entropies=entropies,
        von_neumann=forms.entropies(Renyi(1)),
        gradient_norm=float(np.linalg.norm(gradient) / np.sqrt(2)),
        discarded_weight=current.discarded_weight,
        seconds=UNTIMED,
        bond_dim=bond_dim,
        e_states=np.array(current.energies),
        two_site=swept.sweep_energy is not None,
    )
    given = state.progress.given if state.progress else None
    if stage == "trial" and (u == np.eye(problem.sector.norb)).all():
        given = current
    pace = Pace()
    if state.progress and stage != "trial":
        if isinstance(problem.goal, Accuracy):  # at a fixed D the last state is measured anew
            current = current.knowing(state.best)
        first, best, pace = state.progress.first, lowest(state.best, current), state.pace
    progress = Progress(first, best, current, (*earlier, cycle), given, pace)
    return state._replace(progress=progress, own_cycles=state.own_cycles + 1)


def cycle_lines(cycle: Cycle, error: float | None = None) -> str:
    """Return the log's line for a cycle, under a header if it is the first."""
    header = (
        f"{'cycle':>5}  {'stage':<7} {'D':>5} {'energy':>17} {'two-site':>17} {'BEA':>10} "
        f"{'|gradient|' if error is None else 'error':>10} {'discarded':>9} {'seconds':>8}\n"
    )
    figure = cycle.gradient_norm if error is None else error
    return (
        f"{'' if cycle.cycle else header}{cycle.cycle:5}  {cycle.stage:<7} {cycle.bond_dim:5} "
        f"{cycle.energy:17.9f} {cycle.sweep_energy:17.9f} {cycle.bea:10.4f} "
        f"{f'{figure:.2e}' if math.isfinite(figure) else 'unknown':>10} "
        f"{cycle.discarded_weight:9.1e} {cycle.seconds:8.1f}"
    )


def deadline_after(seconds: float | None) -> float | None:
    return None if seconds is None else time.monotonic() + seconds


class Recorder:
    """The clock of one job, and the latest `state` of its run, which it hands to `keep`.

    `on_cycle` then hears of each new cycle, once the start is chosen.
    """

    def __init__(
        self,
        state: RunState,
        deadline: float | None = None,
        keep: Callable[[RunState], None] = lambda _: None,
        on_cycle: Callable[[Cycle], None] = lambda _: None,
    ) -> None:
        self.state, self.deadline, self._keep, self._on_cycle = state, deadline, keep, on_cycle
        self._began = time.monotonic() - state.seconds

    def record(self, state: RunState) -> RunState:
        seconds, known = time.monotonic() - self._began, self.state.history[-1:]
        if state.progress:
            timed = (
                replace(x, seconds=seconds) if math.isnan(x.seconds) else x for x in state.history
            )
            state = state._replace(progress=state.progress._replace(history=tuple(timed)))
        self.state = state._replace(seconds=seconds)
        self._keep(self.state)
        if state.started and state.history[-1:] != known:
            self._on_cycle(state.history[-1])
        return self.state
