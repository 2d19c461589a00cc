"""Rényi entropies and the block entropy area (the paper's Eq. 4)."""

import numpy as np

from .schmidt import SchmidtForm, Spectrum, schmidt_form
from .state import MPS, multiplicity

# Smaller Schmidt values are rounding noise. Without them the gradient at the entropy's cusp is
# the mean of its two one-sided slopes.
SCHMIDT_CUTOFF = 1e-10


def significant_form(state: MPS) -> SchmidtForm:
    return schmidt_form(state, cutoff=SCHMIDT_CUTOFF)


def renyi_entropy(spectrum: Spectrum, symmetry: str, index: float) -> tuple[float, Spectrum]:
    """S = ln(Σ p^μ) / (1 − μ) with p = λ², and dS/dp for each value, up to a shared constant.

    In `su2` a multiplet of spin S counts as 2S + 1 equal weights.
    """
    sizes = {label: multiplicity(symmetry, label) for label in spectrum}
    weights = {a: np.maximum(s**2 / sizes[a], 1e-300) for a, s in spectrum.items()}
    if abs(index - 1) < 1e-8:
        slopes = {a: -np.log(p) for a, p in weights.items()}
        return float(sum(sizes[a] * p @ slopes[a] for a, p in weights.items())), slopes
    largest = max(p.max() for p in weights.values())  # scaled, so that no index underflows
    total = sum(sizes[a] * np.sum((p / largest) ** index) for a, p in weights.items())
    scale = index / (1 - index) / total / largest
    slopes = {a: scale * (p / largest) ** (index - 1) for a, p in weights.items()}
    return float((np.log(total) + index * np.log(largest)) / (1 - index)), slopes


def bond_entropies(form: SchmidtForm, index: float) -> np.ndarray:
    return np.array([renyi_entropy(s, form.state.symmetry, index)[0] for s in form.spectra[1:]])


def block_entropy_area(form: SchmidtForm, index: float) -> float:
    return float(bond_entropies(form, index).sum())
