"""Estimates of the exact energy, from DMRG at several bond dimensions."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from ..errors import InputError

NOTHING_DISCARDED = 1e-12
SHALLOWEST, STEEPEST = 1.0, 10.0  # the powers of D by which the error may fall


class Calibration(NamedTuple):
    """Fitted to the runs of benchmarks/calibration.py."""

    steepening: float  # added to the power
    bar: float  # as a share of the distance from the lowest energy


# States from two sweeps lag behind their D, and catch up as it grows.
LEAN, CONVERGED = Calibration(0.2, 0.7), Calibration(0.0, 0.85)


class Point(Protocol):
    @property
    def bond_dim(self) -> int: ...
    @property
    def energy(self) -> float: ...
    @property
    def discarded_weight(self) -> float: ...


class PlainPoint(NamedTuple):
    bond_dim: int
    energy: float
    discarded_weight: float


class Extrapolation(NamedTuple):
    """An estimate of the exact energy, in hartree or in a model's own unit.

    Attributes:
        energy: The extrapolated energy. It belongs to no state.
        error: Half the width of its error bar.
        slope: The line `energy + slope * discarded_weight` goes through the point of the largest D.
    """

    energy: float
    error: float
    slope: float

    def error_bound(self, energy: float) -> float:
        """Return the most by which `energy` lies above the exact one, within the error bar."""
        return energy - self.energy + self.error


def _power_of_gains(sizes: Sequence[int], earlier: float, later: float) -> float:
    """Return the p for which an error that falls as D⁻ᵖ gives these two gains; 0 if none does."""
    first, second = np.log(np.divide(sizes[1:], sizes[:-1]))

    def excess(power: float) -> float:
        return -np.expm1(-power * second) / np.expm1(power * first) - later / earlier

    low, high = 1e-3, STEEPEST
    if excess(low) <= 0 or excess(high) >= 0:
        return 0.0 if excess(low) <= 0 else high
    return brentq(excess, low, high)


def measured_power(points: Sequence[Point], kind: Calibration = LEAN) -> float | None:
    """Return the power of D by which the error falls, from three gains and discarded weights."""
    first, middle, last = points
    earlier, later = first.energy - middle.energy, middle.energy - last.energy
    widening = min(middle.bond_dim - first.bond_dim, last.bond_dim - middle.bond_dim)
    if min(earlier, later, widening, middle.discarded_weight, last.discarded_weight) <= 0:
        return None
    step = np.log(last.bond_dim / middle.bond_dim)
    by_gains = _power_of_gains([x.bond_dim for x in points], earlier, later)
    by_weights = np.log(middle.discarded_weight / last.discarded_weight) / step
    return (by_gains + by_weights) / 2 + kind.steepening if max(by_gains, by_weights) > 0 else None


def distance_left(before: Point, last: Point, power: float) -> float:
    """Return how far `last` lies above the exact energy, if the error falls as that power of D."""
    step = np.log(last.bond_dim / before.bond_dim)
    return float((before.energy - last.energy) / np.expm1(power * step))


def power_law_estimate(points: Sequence[Point], kind: Calibration = LEAN) -> Extrapolation | None:
    """Extrapolate the last three of states that grew out of each other, in the same orbitals."""
    if len(points) < 3:
        return None
    first, middle, last = points[-3:]
    earlier, later = first.energy - middle.energy, middle.energy - last.energy
    if last.discarded_weight < NOTHING_DISCARDED or last.bond_dim == middle.bond_dim:
        # What is left is Davidson's error, whose threshold followed the earlier gain.
        return Extrapolation(min(middle.energy, last.energy), abs(later) + abs(earlier) / 100, 0.0)
    if (power := measured_power(points[-3:], kind)) is None:
        return None
    distance = distance_left(middle, last, max(power, SHALLOWEST))
    return Extrapolation(
        last.energy - distance, kind.bar * distance, distance / last.discarded_weight
    )


def root_estimate(
    means: Sequence[Point], energies: Sequence[float], mean: Extrapolation
) -> Extrapolation:
    """Extrapolate one root's `energies`, given the last three means and their extrapolation.

    The roots trade states at each step, so one may gain next to nothing and yet have far to go. So
    no root is taken to converge faster than the mean.
    """
    own = power_law_estimate(
        [PlainPoint(x.bond_dim, e, x.discarded_weight) for x, e in zip(means, energies)]
    )
    if own and not mean.slope:
        return own
    gains, mean_gains = abs(np.diff(energies)), -np.diff([x.energy for x in means])
    share = max(gains[1] / mean_gains[1], gains[0] / mean_gains[0])
    distance = max(
        share * (means[-1].energy - mean.energy), energies[-1] - own.energy if own else 0
    )
    return Extrapolation(
        float(energies[-1] - distance),
        float(LEAN.bar * distance),
        float(distance / means[-1].discarded_weight),
    )


def _line(first: Point, last: Point) -> Extrapolation | None:
    if first.discarded_weight <= last.discarded_weight or first.energy <= last.energy:
        return None
    slope = (first.energy - last.energy) / (first.discarded_weight - last.discarded_weight)
    distance = slope * last.discarded_weight
    return Extrapolation(last.energy - distance, CONVERGED.bar * distance, slope)


def extrapolate(results: Sequence[Point]) -> Extrapolation:
    """Estimate the exact energy from DMRG at several bond dimensions.

    The three largest D count. A line in the discarded weight overshoots at a small D, and a power
    of D near the exact one, so the nearer of the two is taken.

    Args:
        results: What `GradBEAOrbitalOptimizer.dmrg` has returned, for at least two values of D.

    Returns:
        The extrapolated energy with its error bar.

    Raises:
        InputError: The energy does not fall with D and with the discarded weight.
    """
    lowest = {x.bond_dim: x for x in sorted(results, key=lambda x: -x.energy)}
    if len(lowest) < 2:
        raise InputError("an extrapolation needs at least two different bond dimensions")
    points = [lowest[size] for size in sorted(lowest)[-3:]]
    best, last = min(results, key=lambda x: x.energy), points[-1]
    if min(best.discarded_weight, last.discarded_weight) < NOTHING_DISCARDED:
        return Extrapolation(best.energy, 0.0, 0.0)
    fits = [x for x in (power_law_estimate(points, CONVERGED), _line(points[0], last)) if x]
    if best.energy < last.energy or not fits:
        raise InputError("the energy does not fall with D and the discarded weight; use larger D")
    return max(fits)
