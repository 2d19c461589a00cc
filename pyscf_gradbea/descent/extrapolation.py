"""Extrapolation of DMRG energies to zero discarded weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .records import DMRGResult

NOTHING_DISCARDED = 1e-12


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
    if len({result.bond_dim for result in results}) < 2:
        raise InputError("an extrapolation needs at least two different bond dimensions")
    weights, energies = np.array([(r.discarded_weight, r.energy) for r in results]).T
    if weights.min() < NOTHING_DISCARDED:
        return Extrapolation(float(energies[weights.argmin()]), 0.0, 0.0)
    spread = weights - weights.mean()
    slope = spread @ energies / (spread @ spread) if spread.any() else 0.0
    if slope <= 0:
        raise InputError("the energy does not fall with the discarded weight; use larger D")
    energy = energies.mean() - slope * weights.mean()
    residuals = energies - energy - slope * weights
    variance = residuals @ residuals / max(len(results) - 2, 1)
    standard = np.sqrt(variance * np.mean(weights**2) / (spread @ spread))
    error = max(standard, abs(energies.min() - energy) / 5)
    return Extrapolation(float(energy), float(error), float(slope))
