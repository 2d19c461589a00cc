"""The determinants of a state, with PySCF's strings and signs."""

from collections import defaultdict
from collections.abc import Iterator
from math import comb

import numpy as np

from ..projection import to_sz
from ..schmidt import schmidt_form
from ..spin import LOCAL_INDEX
from ..state import MPS, Label

CHUNK = 20_000  # partial strings that go on together, which bounds the memory

Determinants = tuple[np.ndarray, np.ndarray, np.ndarray]
_Partial = dict[Label, tuple[np.ndarray, np.ndarray]]  # rows of (alpha, beta), and of amplitudes


def _grown(state: MPS, k: int, begun: _Partial, least: float) -> _Partial:
    grown = defaultdict(list)
    for (left, local, right), block in state.sites[k].items():
        if left in begun:
            strings, amplitudes = begun[left][0], begun[left][1] @ block
            kept = np.einsum("ij,ij->i", amplitudes, amplitudes) > least**2
            beta, alpha = divmod(LOCAL_INDEX[local], 2)
            # The chain orders operators by site; PySCF puts all alphas on one side.
            sign = (-1) ** (alpha * ((left[0] - left[1]) // 2) * (state.symmetry == "sz"))
            bits = np.array([alpha << k, beta << k], strings.dtype)
            if kept.any():
                grown[right].append((strings[kept] + bits, sign * amplitudes[kept]))
    return {
        label: (np.vstack([x for x, _ in parts]), np.vstack([x for _, x in parts]))
        for label, parts in grown.items()
    }


def determinants(state: MPS, least: float) -> Iterator[Determinants]:
    """Yield in batches the alpha strings, beta strings and coefficients larger than `least`.

    In canonical form the norm of a string's beginning bounds every coefficient that follows from
    it.
    """
    state, norb = schmidt_form(to_sz(state)).state, state.sector.norb
    waiting = [
        (0, {(0, 0): (np.zeros((1, 2), np.int64 if norb < 64 else object), np.ones((1, 1)))})
    ]
    while waiting:
        k, begun = waiting.pop()
        if k == norb:
            yield from (
                (strings[:, 0], strings[:, 1], values[:, 0]) for strings, values in begun.values()
            )
        elif (count := sum(len(strings) for strings, _ in begun.values())) > CHUNK:
            waiting += [
                (k, {a: (x[half::2], y[half::2]) for a, (x, y) in begun.items()}) for half in (0, 1)
            ]
        elif count:
            waiting.append((k + 1, _grown(state, k, begun, least)))


def permuted(found: Determinants, placement: np.ndarray) -> Determinants:
    """Return the determinants in the orbitals times a signed permutation, (1 or 2, n, n)."""
    strings, values = [], found[2]
    for old, matrix in zip(found[:2], placement[[0, -1]]):
        sites = abs(matrix).argmax(0)
        bits = [(old >> site) & 1 for site in sites.tolist()]
        filled = np.array(bits, float)
        crossings = np.sum(np.triu(sites[:, None] > sites) @ filled * filled, axis=0)
        values = values * (-1) ** (crossings + (matrix.sum(0) < 0) @ filled)
        strings.append(np.sum([bit << k for k, bit in enumerate(bits)], axis=0))
    return strings[0], strings[1], values


def fci_vector(state: MPS) -> np.ndarray:
    """Return the FCI vector, indexed [alpha string, beta string] in PySCF's order."""
    norb, nelec = state.sector.norb, state.sector.nelec
    codes, vector = np.arange(1 << norb), np.zeros([comb(norb, count) for count in nelec])
    counts = sum((codes >> k) & 1 for k in range(norb))
    alphas, betas = (codes[counts == count] for count in nelec)
    for alpha, beta, values in determinants(state, 0):
        vector[alphas.searchsorted(alpha), betas.searchsorted(beta)] = values
    return vector
