"""Estimates of the exact energy, from DMRG at several bond dimensions."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from ..errors import InputError

NOTHING_DISCARDED = 1e-12
SHALLOWEST, STEEPEST = 1.0, 10.0  # the powers of D by which the error may fall


class Calibration(NamedTuple):
    """Fitted to the runs of benchmarks/calibration.py."""

    steepening: float  # added to the power
    bar: float  # as a share of the distance from the lowest energy


# Rungs of two sweeps lag behind their D, and catch up as it grows.
LEAN, CONVERGED = Calibration(0.2, 0.7), Calibration(0.0, 0.85)


class Rung(Protocol):
    @property
    def bond_dim(self) -> int: ...
    @property
    def energy(self) -> float: ...
    @property
    def discarded_weight(self) -> float: ...


@dataclass(frozen=True)
class DMRGResult:
    """One entry of what `dmrg(bond_dims)` returns."""

    bond_dim: int
    energy: float
    sweep_energy: float
    discarded_weight: float
    state: InitVar[Any] = None  # no field, so that `asdict` gives plain numbers
    states: InitVar[Any] = None

    def __post_init__(self, state: Any, states: Any) -> None:
        object.__setattr__(self, "state", state)
        object.__setattr__(self, "states", states)

    @property
    def e_states(self) -> np.ndarray:
        states = vars(self).get("states")
        return np.array([x.energy for x in states] if states else [self.energy])


class Extrapolation(NamedTuple):
    """`energy` is an estimate that belongs to no state. The line energy + slope × discarded weight
    goes through the point of the largest D."""

    energy: float
    error: float
    slope: float


def error_bound(fit: Extrapolation, energy: float) -> float:
    """The most by which `energy` may lie above the exact one, within the error bar."""
    return energy - fit.energy + fit.error


def _power_of_gains(sizes: Sequence[int], earlier: float, later: float) -> float:
    """The p for which an error that falls as D⁻ᵖ gives these two gains; 0 if none does."""
    first, second = np.log(np.divide(sizes[1:], sizes[:-1]))

    def excess(power: float) -> float:
        return -np.expm1(-power * second) / np.expm1(power * first) - later / earlier

    low, high = 1e-3, STEEPEST
    if excess(low) <= 0 or excess(high) >= 0:
        return 0.0 if excess(low) <= 0 else high
    return brentq(excess, low, high)


def measured_power(rungs: Sequence[Rung], kind: Calibration = LEAN) -> float | None:
    """Of D, by which the error falls over three rungs. The gains and the weights each give one."""
    first, middle, last = rungs
    earlier, later = first.energy - middle.energy, middle.energy - last.energy
    widening = min(middle.bond_dim - first.bond_dim, last.bond_dim - middle.bond_dim)
    if min(earlier, later, widening, middle.discarded_weight, last.discarded_weight) <= 0:
        return None
    step = np.log(last.bond_dim / middle.bond_dim)
    by_gains = _power_of_gains([x.bond_dim for x in rungs], earlier, later)
    by_weights = np.log(middle.discarded_weight / last.discarded_weight) / step
    return (by_gains + by_weights) / 2 + kind.steepening if max(by_gains, by_weights) > 0 else None


def distance_left(before: Rung, last: Rung, power: float) -> float:
    """From `last` to the exact energy, if the error falls as that power of D."""
    step = np.log(last.bond_dim / before.bond_dim)
    return float((before.energy - last.energy) / np.expm1(power * step))


def ladder_estimate(rungs: Sequence[Rung], kind: Calibration = LEAN) -> Extrapolation | None:
    """From the last three of states that each grew out of the one before, in the same orbitals."""
    if len(rungs) < 3:
        return None
    first, middle, last = rungs[-3:]
    earlier, later = first.energy - middle.energy, middle.energy - last.energy
    if last.discarded_weight < NOTHING_DISCARDED or last.bond_dim == middle.bond_dim:
        # What is left is Davidson's error, whose threshold followed the earlier gain.
        return Extrapolation(min(middle.energy, last.energy), abs(later) + abs(earlier) / 100, 0.0)
    if (power := measured_power(rungs[-3:], kind)) is None:
        return None
    distance = distance_left(middle, last, max(power, SHALLOWEST))
    return Extrapolation(
        last.energy - distance, kind.bar * distance, distance / last.discarded_weight
    )


def _line(first: Rung, last: Rung) -> Extrapolation | None:
    if first.discarded_weight <= last.discarded_weight or first.energy <= last.energy:
        return None
    slope = (first.energy - last.energy) / (first.discarded_weight - last.discarded_weight)
    distance = slope * last.discarded_weight
    return Extrapolation(last.energy - distance, CONVERGED.bar * distance, slope)


def extrapolate(results: Sequence[DMRGResult]) -> Extrapolation:
    """Estimates the exact energy from what `dmrg(bond_dims)` returned, by its three largest D.

    A line in the discarded weight overshoots at a small D, and a power of D near the exact one.
    So it takes the nearer of the two.
    """
    lowest = {x.bond_dim: x for x in sorted(results, key=lambda x: -x.energy)}
    if len(lowest) < 2:
        raise InputError("an extrapolation needs at least two different bond dimensions")
    rungs = [lowest[size] for size in sorted(lowest)[-3:]]
    best, last = min(results, key=lambda x: x.energy), rungs[-1]
    if min(best.discarded_weight, last.discarded_weight) < NOTHING_DISCARDED:
        return Extrapolation(best.energy, 0.0, 0.0)
    found = [x for x in (ladder_estimate(rungs, CONVERGED), _line(rungs[0], last)) if x]
    if best.energy < last.energy or not found:
        raise InputError("the energy does not fall with D and the discarded weight; use larger D")
    return max(found)
