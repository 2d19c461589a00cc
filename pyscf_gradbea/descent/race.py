"""The default method's first cycle: a descent at a small D from each promising start.

The start with the lowest energy often leads to a worse minimum than one just behind it.
"""

from dataclasses import replace
from itertools import islice

from .entropy_stage import fast_cycles
from .records import Point
from .run import Run
from .schedules import LOOSEST, cycle_sweeps
from .start import Trial
from .stopping import descent_stalled

MAX_CYCLES = 8
TIME_SHARE = 0.3  # of max_time, after which no further start is tried
REACH = 3  # a start is hopeless if it trails by this many times the first one's gain


def _descend(run: Run, trial: Trial, bond_dim: int) -> Point:
    heat = replace(run, settings=replace(run.settings, bond_dim=bond_dim), progress=None, report=lambda _: None)
    heat.record("start", trial.u, trial.swept)
    for _ in islice(fast_cycles(heat), MAX_CYCLES):
        if descent_stalled(heat.cycles) or run.time_used() > TIME_SHARE:
            break
    run.note(f"descent at D = {bond_dim}: {trial.name:<26} E = {heat.best.energy:.8f}")
    return heat.best


def race(run: Run, trials: list[Trial]) -> None:
    """`trials` are in different orbitals, and the lowest comes first."""
    bond_dim, lowest = max(trial.swept.state.bond_dim for trial in trials), trials[0].swept.energy
    finishers = [_descend(run, trials[0], bond_dim)]
    for trial in trials[1:3]:
        if trial.swept.energy - lowest > REACH * (lowest - finishers[0].energy):
            break
        if run.time_used() < TIME_SHARE:
            finishers.append(_descend(run, trial, bond_dim))
    u, state, _ = min(finishers, key=lambda point: point.energy)
    sweeps = cycle_sweeps(run.settings.bond_dim, LOOSEST)
    run.record("descent", u, run.sweep(u, state, [sweeps[0], *sweeps]))
