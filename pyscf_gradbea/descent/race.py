"""The default method's first cycle: a descent at a small D from each promising start.

The start with the lowest energy often leads to a worse minimum than one that lies far behind
it. Even the race can mislead, so a runner-up that came close gets an attempt of its own.
"""

from dataclasses import replace
from functools import partial
from itertools import islice

from ..backend.resources import TRIAL_BOND_DIM
from . import start
from .entropy_stage import fast_cycles
from .extrapolation import NOTHING_DISCARDED
from .lanes import side_by_side
from .records import Point
from .run import Run
from .schedules import LOOSEST, cycle_sweeps
from .start import Trial
from .stopping import descent_stalled, recent_gain

STARTERS, MAX_CYCLES = 3, 12
TIME_SHARE = 0.25  # of max_time, at which the race is cut short
CLOSE = 0.25  # of the way that a runner-up has come


def _heat(trial: Trial, bond_dim: int, heats: list[Run], lane: Run) -> None:
    """Joins `heats`, some of which may still be running."""
    settings = replace(lane.settings, bond_dim=bond_dim)
    heat = replace(lane, settings=settings, progress=None, report=lambda _: None)
    heat.record("start", trial.u, trial.swept)
    heats.append(heat)
    for done, _ in enumerate(islice(fast_cycles(heat), MAX_CYCLES), 1):
        deficit = heat.best.energy - min(other.best.energy for other in heats)
        hopeless = done >= 2 and deficit > MAX_CYCLES * recent_gain(heat.cycles, 2)
        if hopeless or descent_stalled(heat.cycles, patient=True) or lane.time_used() > TIME_SHARE:
            break
    lane.note(f"descent at D = {bond_dim}: E = {heat.best.energy:.8f} from {trial.name}")


def _gain(heat: Run) -> float:
    return heat.history[0].energy - heat.best.energy


def worth_a_race(run: Run, trials: list[Trial]) -> bool:
    """Not if the orbitals make no difference, or if the start has already overrun its time."""
    if not trials or run.settings.method != "gradbea" or run.time_used() > start.TIME_SHARE:
        return False
    truncates = run.history[-1].discarded_weight >= NOTHING_DISCARDED
    return truncates and (len(trials) > 1 or run.settings.bond_dim > TRIAL_BOND_DIM)


def race(run: Run, trials: list[Trial]) -> list[Point]:
    """The winner, and perhaps a runner-up. `trials` are in different orbitals, lowest first."""
    bond_dim = max(trial.swept.state.bond_dim for trial in trials)
    heats: list[Run] = []
    starters = (x for x in trials[:STARTERS] if not heats or run.time_used() < TIME_SHARE)
    side_by_side(run, (partial(_heat, trial, bond_dim, heats) for trial in starters))
    winner, *others = sorted(heats, key=lambda heat: heat.best.energy)
    close = [x for x in others if x.best.energy - winner.best.energy < CLOSE * _gain(x)]
    return [heat.best for heat in (winner, *close[:1])]


def promote(run: Run, finisher: Point) -> None:
    """Ends a cycle with DMRG at the full bond dimension."""
    sweeps = cycle_sweeps(run.settings.bond_dim, LOOSEST)
    run.record("descent", finisher.u, run.sweep(finisher.u, finisher.state, [sweeps[0], *sweeps]))
