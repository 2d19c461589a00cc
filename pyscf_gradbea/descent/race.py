"""The default method's first cycle: a descent at a small D from each promising start.

The start with the lowest energy often leads to a worse minimum than one that lies far behind
it. Even the race can mislead, so a runner-up that came close gets an attempt of its own.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from . import start
from .entropy_stage import fast_cycles
from .extrapolation import NOTHING_DISCARDED
from .records import Point
from .run import Run
from .schedules import LOOSEST, cycle_sweeps
from .start import Trial
from .stopping import descent_stalled, recent_gain

STARTERS, MAX_CYCLES = 3, 12
TIME_SHARE = 0.25  # of max_time, at which the race is cut short
CLOSE = 0.25  # of the way that a runner-up has come


class Heat(NamedTuple):
    best: Point
    gain: float


def _heat(run: Run, trial: Trial, bond_dim: int, to_beat: float) -> Heat:
    settings = replace(run.settings, bond_dim=bond_dim)
    heat = replace(run, settings=settings, progress=None, report=lambda _: None)
    heat.record("start", trial.u, trial.swept)
    for done, _ in enumerate(islice(fast_cycles(heat), MAX_CYCLES), 1):
        hopeless = done >= 2 and heat.best.energy - to_beat > MAX_CYCLES * recent_gain(
            heat.cycles, 2
        )
        if hopeless or descent_stalled(heat.cycles, patient=True) or run.time_used() > TIME_SHARE:
            break
    run.note(f"descent at D = {bond_dim}: E = {heat.best.energy:.8f} from {trial.name}")
    return Heat(heat.best, trial.swept.energy - heat.best.energy)


def worth_a_race(run: Run, trials: list[Trial]) -> bool:
    """Not if the orbitals make no difference, or if the start has already overrun its time."""
    if not trials or run.settings.method != "gradbea" or run.time_used() > start.TIME_SHARE:
        return False
    truncates = run.history[-1].discarded_weight >= NOTHING_DISCARDED
    return truncates and (len(trials) > 1 or run.settings.bond_dim > start.TRIAL_BOND_DIM)


def race(run: Run, trials: list[Trial]) -> list[Point]:
    """The winner, and perhaps a runner-up. `trials` are in different orbitals, lowest first."""
    bond_dim = max(trial.swept.state.bond_dim for trial in trials)
    heats: list[Heat] = []
    for trial in trials[:STARTERS]:
        if not heats or run.time_used() < TIME_SHARE:
            to_beat = min((heat.best.energy for heat in heats), default=float("inf"))
            heats.append(_heat(run, trial, bond_dim, to_beat))
    winner, *others = sorted(heats, key=lambda heat: heat.best.energy)
    close = [x for x in others if x.best.energy - winner.best.energy < CLOSE * x.gain]
    return [heat.best for heat in (winner, *close[:1])]


def promote(run: Run, finisher: Point) -> None:
    """Ends a cycle with DMRG at the full bond dimension."""
    sweeps = cycle_sweeps(run.settings.bond_dim, LOOSEST)
    run.record("descent", finisher.u, run.sweep(finisher.u, finisher.state, [sweeps[0], *sweeps]))
