"""<S²> of a state whose two spins may have different orbitals.

<S²> = M (M + 1) + |S₊ψ|², and S₊ = Σ_kl O_kl c†_kα c_lβ is a one-body operator. One pass gives
that norm while holding one bond, where the two-particle density matrix would hold them all.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..spin import CREATE_DOWN, CREATE_UP, SiteOperator, identity, site_operator
from ..state import MPS, Label, Site

NEGLIGIBLE = 1e-12

# A group of the MPO's channels, with a label of the state: together, a label of S₊ψ.
Group = tuple[str, Label]
Entry = tuple[str, str, SiteOperator, np.ndarray]


class Block(NamedTuple):
    """Of S₊ψ at one site: the Kronecker product of `channels` and `matrix`."""

    right: Group
    channels: np.ndarray
    matrix: np.ndarray


def _entries(overlap: np.ndarray, site: int) -> Iterator[Entry]:
    """Return the MPO of S₊ at one site. Channels are singular vectors of what crosses each bond."""
    same, one = identity("sz"), np.ones((1, 1))
    create = site_operator("sz", (1, 1), CREATE_UP[None])
    annihilate = site_operator("sz", (-1, 1), CREATE_DOWN.T[None])
    flip = site_operator("sz", (0, 2), (CREATE_UP @ CREATE_DOWN.T)[None])
    yield from [("start", "start", same, one), ("end", "end", same, one)]
    yield "start", "end", flip, overlap[site, site] * one
    for name, first, second, weights in (
        ("alpha", create, annihilate, overlap),
        ("beta", annihilate, create, -overlap.T),
    ):
        before, after = (_column_space(weights[:cut, cut:]) for cut in (site, site + 1))
        yield "start", name, first, after[site:]
        yield name, name, same, before.T @ after[:site]
        yield name, "end", second, before.T @ weights[:site, site, None]


def _column_space(matrix: np.ndarray) -> np.ndarray:
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > NEGLIGIBLE]


def _raised(site: Site, entries: Iterator[Entry]) -> dict[Group, dict[Label, list[Block]]]:
    """Return one site of S₊ψ, by left group and local state."""
    blocks: dict[Group, dict[Label, list[Block]]] = defaultdict(lambda: defaultdict(list))
    for source, target, operator, channels in entries:
        for (left, local, right), matrix in site.items():
            sign = -1 if operator.label[0] % 2 and left[0] % 2 else 1  # Jordan-Wigner
            for (bra, ket), value in operator.elements:
                if ket == local and channels.size:
                    block = Block((target, right), sign * value * channels, matrix)
                    blocks[source, left][bra].append(block)
    return blocks


def _absorb(env: np.ndarray, block: Block) -> np.ndarray:
    """Carry the first two of an environment's four axes across the site, and put them last."""
    return np.tensordot(np.tensordot(env, block.channels, (0, 0)), block.matrix, (0, 0))


def _raised_norm_square(state: MPS, overlap: np.ndarray) -> float:
    first, last = ("start", state.sector.first_label), ("end", state.sector.last_label)
    env = {(first, first): np.ones((1, 1, 1, 1))}
    for i, site in enumerate(state.sites):
        blocks = _raised(site, _entries(overlap, i))
        half: dict[tuple[Group, Label, Group], np.ndarray] = {}
        for (bra, ket), partial_sum in env.items():
            for local, choices in blocks[bra].items():
                for block in choices:
                    key = ket, local, block.right
                    half[key] = half.get(key, 0) + _absorb(partial_sum, block)
        env = {}
        for (ket, local, bra), partial_sum in half.items():
            for block in blocks[ket][local]:
                env[bra, block.right] = env.get((bra, block.right), 0) + _absorb(partial_sum, block)
    return float(np.sum(env.get((last, last), 0.0)))


def spin_square(u: np.ndarray, state: MPS) -> float:
    """Return <S²> of a normalized state in the orbitals u.

    Only in `sz` can it differ from S (S + 1).
    """
    projection = (state.sector.nelec[0] - state.sector.nelec[1]) / 2
    if state.symmetry != "sz":
        return abs(projection) * (abs(projection) + 1)
    return projection * (projection + 1) + _raised_norm_square(state, u[0].T @ u[-1])
