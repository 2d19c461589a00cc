"""Spin coupling and one-site operators. Every spin and projection is given doubled.

A spin tensor's reduced element R is defined as in block2: <j'm'|T_q|jm> = C(jm, kq | j'm') R.
Components are listed from the highest projection down.
"""

from fractions import Fraction
from functools import cache
from math import factorial, prod, sqrt
from typing import NamedTuple

import numpy as np

from .state import LOCAL_STATES, Label

# On the local states empty, up, down, and both = c†(up) c†(down) |0>.
CREATE_UP = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]], float)
CREATE_DOWN = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0], [0, -1, 0, 0]], float)
LOCAL_INDEX = {(0, 0): 0, (1, 1): 1, (1, 0): 1, (1, -1): 2, (2, 0): 3}


def projections(twos: int) -> range:
    return range(twos, -twos - 1, -2)


@cache
def clebsch_gordan(j1: int, m1: int, j2: int, m2: int, j: int, m: int) -> float:
    """Return C(j1 m1, j2 m2 | j m), by Racah's sum in exact arithmetic."""
    if m1 + m2 != m or not abs(j1 - j2) <= j <= j1 + j2 or abs(m) > j or (j1 + j2 + j) % 2:
        return 0.0

    def factorials(*doubled: int) -> int:
        return prod(factorial(x // 2) for x in doubled)

    series = Fraction(0)
    for k in range(max(0, j2 - j - m1, j1 - j + m2), min(j1 + j2 - j, j1 - m1, j2 + m2) + 1, 2):
        below = k, j1 + j2 - j - k, j1 - m1 - k, j2 + m2 - k, j - j2 + m1 + k, j - j1 - m2 + k
        series += Fraction((-1) ** (k // 2), factorials(*below))
    square = Fraction(j + 1, factorials(j1 + j2 + j + 2)) * series**2
    square *= factorials(j + j1 - j2, j - j1 + j2, j1 + j2 - j)
    square *= factorials(j + m, j - m, j1 + m1, j1 - m1, j2 + m2, j2 - m2)
    return sqrt(square) if series > 0 else -sqrt(square)


@cache
def coupling(j1: int, j2: int, j: int) -> np.ndarray:
    """Return all coefficients, indexed [m1, m2, m]."""
    table = np.zeros((j1 + 1, j2 + 1, j + 1))
    for a, m1 in enumerate(projections(j1)):
        for b, m2 in enumerate(projections(j2)):
            if abs(m1 + m2) <= j:
                table[a, b, (j - m1 - m2) // 2] = clebsch_gordan(j1, m1, j2, m2, j, m1 + m2)
    return table


@cache
def recoupling(
    bra: tuple[int, int, int], ranks: tuple[int, int, int], ket: tuple[int, int, int]
) -> float:
    """Return the reduced element of a coupled product of two tensors, over the product of theirs.

    Each argument holds the spins of (left block, site, both): a normalized 9j symbol.
    """
    left, local, both = (coupling(ket[i], ranks[i], bra[i]) for i in range(3))
    # One projection of the bra is enough, by the Wigner-Eckart theorem.
    site = np.einsum("pqs,as->apq", local, coupling(*bra)[:, :, 0])
    block = np.tensordot(left, site, (2, 0))
    product = np.einsum("lkpq,kqr->lpr", block, coupling(*ranks))
    return float(np.vdot(np.tensordot(coupling(*ket), product, ((0, 1), (0, 1))), both[:, :, 0]))


class SiteOperator(NamedTuple):
    """An operator on one site that adds `label`: (electrons, spin rank or projection).

    `elements` are ((bra state, ket state), value), reduced in `su2`.
    """

    label: Label
    elements: tuple[tuple[tuple[Label, Label], float], ...]


def site_operator(symmetry: str, label: Label, components: np.ndarray) -> SiteOperator:
    """Return a site operator from 4 × 4 matrices: all of a tensor's components in `su2`, otherwise
    one.
    """

    def rows(state: Label) -> slice:
        size = state[1] + 1 if symmetry == "su2" else 1
        return slice(LOCAL_INDEX[state], LOCAL_INDEX[state] + size)

    elements = []
    for bra in LOCAL_STATES[symmetry]:
        for ket in LOCAL_STATES[symmetry]:
            block = components[:, rows(bra), rows(ket)]
            if symmetry == "su2":
                table = coupling(ket[1], label[1], bra[1])
                value = np.einsum("qbk,kqb->", block, table) / (bra[1] + 1)
            else:
                value = block.item()
            if abs(value) > 1e-12:
                elements.append(((bra, ket), float(value)))
    return SiteOperator(label, tuple(elements))


def ladder(creates: bool, projection: int) -> np.ndarray:
    """Return a component of the doublet (c†up, c†down), or of the doublet (−c_down, c_up)."""
    if creates:
        return CREATE_UP if projection > 0 else CREATE_DOWN
    return -CREATE_DOWN.T if projection > 0 else CREATE_UP.T


class Hopping(NamedTuple):
    """The pieces of E_kl = Σ_σ c†_kσ c_lσ: `create` at k, `annihilate` at l, `number` if k = l."""

    create: SiteOperator
    annihilate: SiteOperator
    number: SiteOperator


@cache
def hoppings(symmetry: str) -> tuple[Hopping, ...]:
    """Return the hopping operators, one for each spin in `sz`; otherwise one in all."""
    if symmetry == "su2":
        create = np.array([ladder(True, m) for m in (1, -1)])
        annihilate = sqrt(2) * np.array([ladder(False, m) for m in (1, -1)])
        number = np.diag([0.0, 1, 1, 2])[None]
        pieces = [(((1, 1), create), ((-1, 1), annihilate), ((0, 0), number))]
    else:
        spins = {1: CREATE_UP, -1: CREATE_DOWN} if symmetry == "sz" else {0: CREATE_UP}
        pieces = [
            (((1, m), c[None]), ((-1, -m), c.T[None]), ((0, 0), (c @ c.T)[None]))
            for m, c in spins.items()
        ]
    return tuple(Hopping(*(site_operator(symmetry, *op) for op in ops)) for ops in pieces)


@cache
def identity(symmetry: str) -> SiteOperator:
    return site_operator(symmetry, (0, 0), np.eye(4)[None])
