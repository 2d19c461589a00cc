"""A small state as the FCI vector that PySCF's own functions take."""

from collections import defaultdict
from math import comb

import numpy as np

from ..projection import to_sz
from ..spin import LOCAL_INDEX
from ..state import MPS, Label


def fci_vector(state: MPS) -> np.ndarray:
    """Return the FCI vector, indexed [alpha string, beta string], with strings in PySCF's order and
    sign convention.
    """
    state = to_sz(state)
    # For each label: the alpha and beta bit strings so far, and their amplitudes.
    partial: dict[Label, list[np.ndarray]] = {(0, 0): [np.zeros((1, 2), np.int64), np.ones((1, 1))]}
    for k, site in enumerate(state.sites):
        grown = defaultdict(list)
        for (left, local, right), block in site.items():
            if left in partial:
                strings, amplitudes = partial[left]
                beta, alpha = divmod(LOCAL_INDEX[local], 2)
                betas = (left[0] - left[1]) // 2 * (state.symmetry == "sz")
                # The chain orders operators by site; PySCF puts all alphas on one side.
                sign = (-1) ** (alpha * betas)
                grown[right].append((strings + [alpha << k, beta << k], sign * amplitudes @ block))
        partial = {label: [np.vstack(x) for x in zip(*parts)] for label, parts in grown.items()}
    strings, amplitudes = partial[state.sector.last_label]
    vector = np.zeros([comb(state.sector.norb, count) for count in state.sector.nelec])
    codes = np.arange(1 << state.sector.norb)
    counts = sum((codes >> k) & 1 for k in range(state.sector.norb))
    addresses = [
        np.searchsorted(codes[counts == n], x) for n, x in zip(state.sector.nelec, strings.T)
    ]
    vector[addresses[0], addresses[1]] = amplitudes[:, 0]
    return vector
