"""Estimates of the exact energy, from DMRG at several bond dimensions."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from ..errors import InputError

NOTHING_DISCARDED = 1e-12
STEEPEST = 10.0  # the highest power of D by which the error may fall
# The lowest power, and the error bar as a share of the distance from the lowest energy.
SHALLOWEST, BAR = 1.0, 0.85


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

    def shifted(self, energy: float) -> "Extrapolation":
        """Return the same estimate with `energy` added."""
        return self._replace(energy=self.energy + energy)

    def error_bound(self, energy: float) -> float:
        """Return the most by which `energy` lies above the exact one, within the error bar."""
        return energy - self.energy + self.error


def mean_of(fits: Sequence[Extrapolation], weights: Sequence[float]) -> Extrapolation:
    """Return the weighted mean of several roots' estimates, whose errors lean the same way."""
    return Extrapolation(*np.dot(weights, fits).tolist())


def _power_of_gains(points: Sequence[Point], steps: Sequence[float]) -> float | None:
    """Return the p for which an error that falls as D⁻ᵖ gives these two gains; 0 if none does.

    `steps` are those in ln D. It is None unless the energy falls and D grows at both.
    """
    (earlier, later), (first, second) = -np.diff([x.energy for x in points]), steps
    if min(earlier, later, *np.diff([x.bond_dim for x in points])) <= 0:
        return None

    def excess(power: float) -> float:
        return -np.expm1(-power * second) / np.expm1(power * first) - later / earlier

    low, high = 1e-3, STEEPEST
    if excess(low) <= 0 or excess(high) >= 0:
        return 0.0 if excess(low) <= 0 else high
    return brentq(excess, low, high)


def _power_law_estimate(points: Sequence[Point]) -> Extrapolation | None:
    """Extrapolate three converged states, by the mean power of their gains and their weights."""
    steps = np.diff(np.log([x.bond_dim for x in points])).tolist()
    if len(points) < 3 or (by_gains := _power_of_gains(points, steps)) is None:
        return None
    if points[1].discarded_weight <= 0:
        return None
    by_weights = np.log(points[1].discarded_weight / points[2].discarded_weight) / steps[1]
    if max(by_gains, by_weights) <= 0:
        return None
    power, last = max((by_gains + by_weights) / 2, SHALLOWEST), points[2]
    distance = float((points[1].energy - last.energy) / np.expm1(power * steps[1]))
    return Extrapolation(last.energy - distance, BAR * distance, distance / last.discarded_weight)


def _line(first: Point, last: Point) -> Extrapolation | None:
    if first.discarded_weight <= last.discarded_weight or first.energy <= last.energy:
        return None
    slope = (first.energy - last.energy) / (first.discarded_weight - last.discarded_weight)
    distance = slope * last.discarded_weight
    return Extrapolation(last.energy - distance, BAR * distance, slope)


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
    fits = [x for x in (_power_law_estimate(points), _line(points[0], last)) if x]
    if best.energy < last.energy or not fits:
        raise InputError("the energy does not fall with D and the discarded weight; use larger D")
    return max(fits)
