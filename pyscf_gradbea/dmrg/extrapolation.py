"""Estimates of the exact energy, from DMRG at several bond dimensions."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from ..errors import InputError
from .schedules import GROWTH_RATIO

NOTHING_DISCARDED = 1e-12
STEEPEST = 10.0  # the highest power of D by which the error may fall
# Fitted to the runs of benchmarks/calibration.py. For converged states: the lowest power, and the
# error bar as a share of the distance from the lowest energy.
SHALLOWEST, BAR = 1.0, 0.85
# For states of one sweep each: the lowest power, and the error's bound over that distance. The bar
# reaches from there up to the state's own energy.
SHALLOWEST_IN_GROWTH, BOUND_IN_GROWTH = 0.6, 1.8
# Between these D the first floor rises to the second. With its bar that covers the power of 0.63
# which Z. Li's energies of Fe4S4 have from D = 500 to 2000.
RISING_FLOOR = 300, 1000
STEEPENING = 0.3  # states of one sweep lag behind their D, and catch up as it grows
QUICKENING = 1.5  # a gain that is so much above the last shows a state on its way elsewhere
BY_WEIGHTS, STEEPEST_WEIGHTS = 1 / 3, 3.0  # the say of the discarded weights, and their top power
# The highest power that three states can show, and what each further one adds. Early gains also
# hold what the start had left to converge.
FIRST_CEILING, RISING_CEILING = 1.25, 0.5
SHORT_STEP = 1.4  # in D. The gain and the weight of a shorter one are too erratic to show a power
GROWTH_POINTS = 4  # that give a power and its change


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


def _growth_steps(points: Sequence[Point]) -> list[float]:
    """Return the steps in ln D that the gains act like. Half of a gain is the sweep's own."""
    return ((np.diff(np.log([x.bond_dim for x in points])) + np.log(GROWTH_RATIO)) / 2).tolist()


def ratio_for_step(step: float) -> float:
    """Return the ratio in D whose sweep acts like this step in ln D."""
    return float(np.exp(2 * min(step, STEEPEST)) / GROWTH_RATIO)


def _power_of_weights(points: Sequence[Point]) -> float:
    """Each step is capped by itself, since one sweep's weight can drop tenfold by chance."""
    weights = np.maximum([x.discarded_weight for x in points], NOTHING_DISCARDED)
    steps = np.diff(np.log([x.bond_dim for x in points]))
    falls = np.minimum(-np.diff(np.log(weights)), STEEPEST_WEIGHTS * steps)
    return max(float(falls.sum() / steps.sum()), 0)


def _span(points: Sequence[Point]) -> int:
    """Return over how many steps to measure. A small gain often follows a large one."""
    return 2 if len(points) >= GROWTH_POINTS else 1


def growth_power(points: Sequence[Point]) -> float | None:
    """Return the power of D by which the error falls.

    It is that of the last gains, less half of its change, and in part that of the weights.
    """
    steps, gains = _growth_steps(points), -np.diff([x.energy for x in points])
    last = _power_of_gains(points[-3:], steps[-2:]) if len(points) >= 3 else None
    if last is None or gains[-1] > QUICKENING * gains[-2]:
        return None
    if points[-1].bond_dim < SHORT_STEP * points[-2].bond_dim and (
        earlier := growth_power(points[:-1])
    ):
        return earlier
    before = _power_of_gains(points[-4:-1], steps[-3:-1]) if len(points) >= 4 else None
    by_gains = last - abs(last - (SHALLOWEST if before is None else before)) / 2 + STEEPENING
    by_weights = _power_of_weights(points[-1 - _span(points) :])
    if len(points) < GROWTH_POINTS:  # the weight's first fall is steep, however slow the error's
        by_weights = min(by_weights, by_gains)
    power = by_gains + BY_WEIGHTS * (by_weights - by_gains)
    floors = SHALLOWEST_IN_GROWTH, SHALLOWEST
    floor = np.interp(np.log(points[-1].bond_dim), np.log(RISING_FLOOR), floors)
    return float(np.clip(power, floor, FIRST_CEILING + RISING_CEILING * (len(points) - 3)))


def _below(energy: float, distance: float, last: Point) -> Extrapolation:
    return Extrapolation(
        *map(float, (energy - distance, distance, distance / last.discarded_weight))
    )


def growth_estimate(points: Sequence[Point]) -> Extrapolation | None:
    """Extrapolate the last of states that grew out of each other, in the same orbitals."""
    if len(points) < 3:
        return None
    first, middle, last = points[-3:]
    earlier, later = first.energy - middle.energy, middle.energy - last.energy
    if last.discarded_weight < NOTHING_DISCARDED or last.bond_dim == middle.bond_dim:
        # What is left is Davidson's error, whose threshold followed the earlier gain.
        return Extrapolation(min(middle.energy, last.energy), abs(later) + abs(earlier) / 100, 0.0)
    if (power := growth_power(points)) is None:
        return None
    span = _span(points)
    gain, steps = points[-1 - span].energy - last.energy, sum(_growth_steps(points)[-span:])
    return _below(last.energy, BOUND_IN_GROWTH / 2 * gain / np.expm1(power * steps), last)


def root_estimate(
    means: Sequence[Point], energies: Sequence[float], mean: Extrapolation
) -> Extrapolation:
    """Extrapolate one root's `energies`, given the last means and their extrapolation.

    The roots trade states at each step, so one may gain next to nothing and yet have far to go. So
    no root is taken to converge faster than the mean.
    """
    own = growth_estimate(
        [PlainPoint(x.bond_dim, e, x.discarded_weight) for x, e in zip(means, energies)]
    )
    if own and not mean.slope:
        return own
    gains, mean_gains = abs(np.diff(energies)), -np.diff([x.energy for x in means])
    share = max(gains[-2:] / mean_gains[-2:])
    distance = max(
        share * (means[-1].energy - mean.energy), energies[-1] - own.energy if own else 0
    )
    return _below(energies[-1], distance, means[-1])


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
