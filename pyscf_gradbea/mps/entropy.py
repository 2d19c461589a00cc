"""Rényi entropies and the block entropy area (the paper's Eq. 4)."""

from typing import NamedTuple

import numpy as np

from .schmidt import SchmidtForm, Spectrum, schmidt_form
from .state import MPS, multiplicity

# Smaller Schmidt values are rounding noise. Without them the gradient at the entropy's cusp is
# the mean of its two one-sided slopes.
SCHMIDT_CUTOFF = 1e-10


class Renyi(NamedTuple):
    """Which entropy. In `su2` a multiplet of spin S is 2S + 1 equal weights, as in the physical
    entropy, or with `whole_multiplets` a single one, as in the bond dimension."""

    order: float
    whole_multiplets: bool = False


def significant_form(state: MPS) -> SchmidtForm:
    return schmidt_form(state, cutoff=SCHMIDT_CUTOFF)


def _weights(spectrum: Spectrum, symmetry: str, renyi: Renyi) -> tuple[np.ndarray, np.ndarray]:
    """Return p = λ², and how often each occurs."""
    sizes = [1 if renyi.whole_multiplets else multiplicity(symmetry, label) for label in spectrum]
    counts = np.repeat(sizes, [len(values) for values in spectrum.values()])
    return np.maximum(np.concatenate(list(spectrum.values())) ** 2 / counts, 1e-300), counts


def renyi_entropy(spectrum: Spectrum, symmetry: str, renyi: Renyi) -> float:
    """Return S = ln(Σ p^μ) / (1 − μ)."""
    (weights, counts), index = _weights(spectrum, symmetry, renyi), renyi.order
    if abs(index - 1) < 1e-8:
        return float(-counts * weights @ np.log(weights))
    largest = weights.max()  # scaled, so that no index underflows
    total = counts @ (weights / largest) ** index
    return float((np.log(total) + index * np.log(largest)) / (1 - index))


def renyi_slopes(spectrum: Spectrum, symmetry: str, renyi: Renyi) -> Spectrum:
    """Return dS/dp for each value, up to a shared constant."""
    (weights, counts), index = _weights(spectrum, symmetry, renyi), renyi.order
    if abs(index - 1) < 1e-8:
        slopes = -np.log(weights)
    else:
        scaled = weights / weights.max()
        slopes = (
            scaled ** (index - 1) * index / (1 - index) / (counts @ scaled**index) / weights.max()
        )
    return dict(zip(spectrum, np.split(slopes, np.cumsum([len(s) for s in spectrum.values()]))))


def bond_entropies(form: SchmidtForm, renyi: Renyi) -> np.ndarray:
    return np.array([renyi_entropy(s, form.state.symmetry, renyi) for s in form.spectra[1:]])
