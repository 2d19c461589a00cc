"""The error of a state, from its two-site variance. Every error bar of a run comes from here.

The variance vanishes with the error, and near there the two are proportional (Hubig, Haegeman and
Schollwöck, 2018). So the state is measured at its own D and at a smaller one, and a line through
the two leads to zero variance. These functions judge measured numbers, and run no DMRG.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..backend.messages import Measurement
from .extrapolation import Extrapolation
from .random_states import STATES_PER_ROOT
from .schedules import TRIAL_BOND_DIM

CUT = 3  # the state's D over that of the next measurement
BAR = 0.4  # as a share of the distance to the exact energy; see benchmarks/calibration.py
# Where nothing is truncated, the error is about the squared residual over the gap to the next
# state. This is the gap that is assumed, in the Hamiltonian's unit, until spare roots measure it.
USUAL_GAP = 0.01

Errors = tuple[Extrapolation, ...]  # for each root, with its own energy as the zero


def measured_bond_dims(bond_dim: int, nroots: int) -> tuple[int, ...]:
    """Return the D at which to measure a state, until `spans_a_line` holds.

    There are none if the state is too small to be cut.
    """
    smaller, least = bond_dim // CUT, STATES_PER_ROOT * nroots
    further = [smaller // CUT] * (smaller // CUT >= max(TRIAL_BOND_DIM, least + 1))
    return (bond_dim, smaller, *further) if smaller > least else ()


def spans_a_line(points: Sequence[Sequence[Measurement]]) -> bool:
    """Return whether the cuts have raised the variance by as much as they have lowered D at first.

    Where the error falls slowly that takes a second cut, or the line would reach far beyond its
    points.
    """
    first, last = (sum(x.variance for x in points[k]) for k in (0, -1))
    return len(points) > 1 and last >= CUT * first


def truncation_errors(
    points: Sequence[Sequence[Measurement]],
    lag: float,
    discarded_weight: float,
    fitted: float = 0.0,
) -> Errors:
    """Return each root's error, or none if the cut has not raised both energy and variance.

    `points` are at [D, root], and the line goes through the first and the last. The roots trade
    states as they are cut, so all take the slope of their mean.

    The bar has four parts. One is a share of the distance. The next grows as that distance outruns
    the two points, as a line's neglect of curvature does. The `lag` is what the last sweep still
    gained: a state on its way down shows next to no variance for it. Orbitals that are optimized
    for a state lower its variance more than its error, and `fitted` is their D over the state's.
    """
    if len(points) < 2:
        return ()
    rise, spread = np.subtract(points[-1], points[0]).mean(0)
    if min(rise, spread) <= 0:
        return ()
    share = math.hypot(BAR, CUT * min(fitted, 1))
    distances = (float(rise / spread * x.variance) for x in points[0])
    return tuple(
        Extrapolation(-x, math.hypot(share * x, x * x / rise, lag), x / discarded_weight)
        for x in distances
    )


def convergence_errors(nroots: int, gain: float, threshold: float, unit: float) -> Errors:
    """Return the errors where nothing is truncated, after sweeps that gained `gain`."""
    return (Extrapolation(0.0, abs(gain) + threshold * unit / USUAL_GAP, 0.0),) * nroots


def after_gains(errors: Errors | None, gains: Sequence[float]) -> Errors | None:
    """Return the errors of roots that have since come down by `gains`.

    The exact energies are the same. There are none if a root has passed its own.
    """
    shifted = tuple(x.shifted(gain) for x, gain in zip(errors or (), gains))
    return shifted if shifted and max(x.energy for x in shifted) <= 0 else None


def bound(errors: Errors | None) -> float:
    """Return the most by which any root may be too high."""
    return max((x.error_bound(0.0) for x in errors or ()), default=math.inf)
