"""Carries matrix elements of left-block operators across one site.

An environment maps (bra label, ket label) to an array [bra state, operator, ket state]. The
middle axis runs over operators that share a label, so that each product is one large one.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from .spin import SiteOperator, recoupling
from .state import Key, Label, Site, fuse

Pair = tuple[Label, Label]
Environment = dict[Pair, np.ndarray]


@lru_cache(maxsize=1 << 17)
def links(
    symmetry: str, pair: Pair, ranks: tuple[int, int], operator: SiteOperator
) -> list[tuple[Key, Key, float]]:
    """Return (bra block, ket block, factor) for each way to extend the left labels `pair` by one
    site.

    `ranks` are the spin ranks of the block operator before and after; only `su2` reads them.
    """
    sign = -1 if operator.label[0] % 2 and pair[1][0] % 2 else 1  # Jordan-Wigner
    result = []
    for (bra_state, ket_state), value in operator.elements:
        for bra_right in fuse(symmetry, pair[0], bra_state):
            for ket_right in fuse(symmetry, pair[1], ket_state):
                bra, ket = (pair[0], bra_state, bra_right), (pair[1], ket_state, ket_right)
                factor = sign * value
                if symmetry == "su2":
                    spins = ranks[0], operator.label[1], ranks[1]
                    factor *= recoupling(_spins(bra), spins, _spins(ket))
                if abs(factor) > 1e-14:
                    result.append((bra, ket, factor))
    return result


def _spins(key: Key) -> tuple[int, int, int]:
    return key[0][1], key[1][1], key[2][1]


def _present_links(
    symmetry: str,
    sites: tuple[Site, Site],
    pairs: Iterable[Pair],
    ranks: tuple[int, int],
    operator: SiteOperator,
) -> Iterator[tuple[Key, Key, float]]:
    for pair in pairs:
        for link in links(symmetry, pair, ranks, operator):
            if link[0] in sites[0] and link[1] in sites[1]:
                yield link


def _sandwich(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    half = np.dot(left, middle.reshape(len(middle), -1)).reshape(-1, len(right))
    return np.dot(half, right).reshape(len(left), -1, right.shape[1])


def accumulate(env: Environment, pair: Pair, block: np.ndarray) -> None:
    """Add `block`, which the environment may keep and change."""
    if pair in env:
        env[pair] += block
    else:
        env[pair] = block


def transfer(
    symmetry: str,
    site: Site,
    env: Environment,
    operator: SiteOperator,
    ranks: tuple[int, int],
    scale: float = 1.0,
    ket_site: Site | None = None,
) -> Environment:
    """Return the environment of (scale × block operator × site operator), right of `site`."""
    moved: Environment = {}
    other = site if ket_site is None else ket_site
    for bra, ket, factor in _present_links(symmetry, (site, other), env, ranks, operator):
        block = _sandwich(scale * factor * site[bra].T, env[bra[0], ket[0]], other[ket])
        accumulate(moved, (bra[2], ket[2]), block)
    return moved


def transfer_back(
    symmetry: str,
    site: Site,
    pairs: Iterable[Pair],
    operator: SiteOperator,
    ranks: tuple[int, int],
    right: Environment,
    scale: float = 1.0,
) -> Environment:
    """Return the adjoint of `transfer`, applied to `right`, on the blocks that `pairs` names."""
    moved: Environment = {}
    for bra, ket, factor in _present_links(symmetry, (site, site), pairs, ranks, operator):
        if (bra[2], ket[2]) in right:
            block = _sandwich(scale * factor * site[bra], right[bra[2], ket[2]], site[ket].T)
            accumulate(moved, (bra[0], ket[0]), block)
    return moved


def weight_environment(spectrum: dict[Label, np.ndarray]) -> Environment:
    """Return the identity's environment at a bond of a Schmidt form."""
    return {(label, label): np.diag(s**2)[:, None, :] for label, s in spectrum.items()}


def trace(env: Environment) -> np.ndarray | float:
    """Return expectation values of scalar operators, where all sites to the right are canonical."""
    return sum(np.einsum("aka->k", block) for block in env.values())


def stack(envs: Sequence[Environment], sizes: Sequence[int]) -> Environment:
    """Return one environment with the operators of all, which hold `sizes` operators."""
    joined: Environment = {}
    start = 0
    for env, size in zip(envs, sizes):
        for pair, block in env.items():
            if pair not in joined:
                joined[pair] = np.zeros((block.shape[0], sum(sizes), block.shape[2]))
            joined[pair][:, start : start + size] = block
        start += size
    return joined
