"""The truncation error of converged states, from their two-site variance.

The variance vanishes with the error, and near there the two are proportional (Hubig, Haegeman and
Schollwöck, 2018). So the states are cut to smaller D, and a line leads to zero variance.
"""

from collections.abc import Sequence

import numpy as np

from ..backend.messages import Measurement
from .ensemble import Ensemble
from .extrapolation import NOTHING_DISCARDED, Extrapolation
from .random_states import STATES_PER_ROOT
from .runner import Runner
from .schedules import GROWTH_RATIO, cycle_sweeps, davidson_threshold

BAR = 0.75  # as a share of the distance to the exact energy; see benchmarks/calibration.py
EXACT_ERROR = 1e-7  # to which sweeps converge where D truncates nothing, in the Hamiltonian's unit


def exact_energies(points: Sequence[Sequence[Measurement]]) -> np.ndarray | None:
    """Return each root's energy at zero variance, or None if the points show no trend.

    `points` are at [D, root], from the largest D down. The roots trade states as they are cut, so
    all take the slope of their mean.
    """
    energies, variances = np.moveaxis(np.array(points), 2, 0)
    rises, spreads = (np.mean(x[1:] - x[0], axis=1) for x in (energies, variances))
    if not len(rises) or min(rises.min(), spreads.min()) <= 0:
        return None
    return energies[0] - (spreads @ rises) / (spreads @ spreads) * variances[0]


def measured_points(runner: Runner, best: Ensemble) -> list[list[Measurement]]:
    """Return the measurements of the states at their own D, and after each of two cuts."""
    mps, count, unit = best.mps, len(best.roots), runner.engine.unit
    sizes = [round(mps.bond_dim / GROWTH_RATIO**cuts) for cuts in range(3)]
    threshold = davidson_threshold(best.discarded_weight * unit, unit)
    points: list[list[Measurement]] = []
    for size in (x for x in sizes if x > STATES_PER_ROOT * mps.nroots):
        sweeps = cycle_sweeps(size, threshold)[0 if points else 1 :]
        swept, wanted = runner.sweep_all(best.u, mps, sweeps, measure=True)
        if len(wanted) < count:
            break
        mps, energies = swept.state, swept.energies or [swept.energy]
        points.append([Measurement(energies[k], swept.variances[k]) for k in wanted[:count]])
    return points


def with_errors(runner: Runner, best: Ensemble, truncates: bool) -> Ensemble:
    """Return the states with their measured `errors`. There are none if D is too small for it."""
    weight, least = best.discarded_weight, EXACT_ERROR * runner.engine.unit
    if not truncates or weight < NOTHING_DISCARDED:
        return best._replace(errors=(Extrapolation(0.0, least, 0.0),) * len(best.roots))
    if not (points := measured_points(runner, best)) or (limits := exact_energies(points)) is None:
        return best._replace(errors=())
    distances = np.maximum(best.energies - limits, 0).tolist()
    errors = (Extrapolation(-x, max(BAR * x, least), x / weight) for x in distances)
    return best._replace(errors=tuple(errors))
