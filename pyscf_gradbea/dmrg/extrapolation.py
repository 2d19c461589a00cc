"""Extrapolation of DMRG energies to zero discarded weight."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

NOTHING_DISCARDED = 1e-12


@dataclass(frozen=True)
class DMRGResult:
    """One entry of what `dmrg(bond_dims)` returns."""

    bond_dim: int
    energy: float
    sweep_energy: float
    discarded_weight: float
    state: InitVar[Any] = None  # no field, so that `asdict` gives plain numbers

    def __post_init__(self, state: Any) -> None:
        object.__setattr__(self, "state", state)


class Extrapolation(NamedTuple):
    """E = energy + slope × discarded weight. `energy` is an estimate that belongs to no state."""

    energy: float
    error: float
    slope: float


def extrapolate(results: Sequence[DMRGResult]) -> Extrapolation:
    """Fits a line to what `dmrg(bond_dims)` returned for two or more bond dimensions.

    The error bar is the larger of the fit's standard error and a fifth of the distance from the
    lowest energy, the rule that is customary for DMRG.
    """
    from scipy.stats import linregress  # which takes a third of a second to import

    if len({result.bond_dim for result in results}) < 2:
        raise InputError("an extrapolation needs at least two different bond dimensions")
    weights, energies = np.array([(r.discarded_weight, r.energy) for r in results]).T
    if weights.min() < NOTHING_DISCARDED:
        return Extrapolation(float(energies[weights.argmin()]), 0.0, 0.0)
    line = linregress(weights, energies) if np.ptp(weights) else None
    if line is None or line.slope <= 0:
        raise InputError("the energy does not fall with the discarded weight; use larger D")
    error = max(line.intercept_stderr, abs(energies.min() - line.intercept) / 5)
    return Extrapolation(float(line.intercept), float(error), float(line.slope))
