"""The one-particle density matrix between two states of one sector, and Dyson amplitudes."""

from functools import partial

import numpy as np

from ..spin import Hopping, SiteOperator, hoppings, identity
from ..state import MPS
from ..transfer import Environment, stack, transfer


def _right_overlaps(bra: MPS, ket: MPS) -> list[Environment]:
    """Return, for each site, the overlap of all that lies to its right."""
    result = [{(bra.sector.last_label,) * 2: np.ones((1, 1))}]
    for a, b in zip(bra.sites[:0:-1], ket.sites[:0:-1]):
        moved: Environment = {}
        for key in a:
            if key in b and (right := result[-1].get((key[2],) * 2)) is not None:
                moved[key[0], key[0]] = moved.get((key[0],) * 2, 0) + a[key] @ right @ b[key].T
        result.append(moved)
    return result[::-1]


def _upper_triangle(bra: MPS, ket: MPS, hopping: Hopping) -> np.ndarray:
    def past(i: int, env: Environment, operator: SiteOperator, *ranks: int) -> Environment:
        spins = ranks[0], ranks[1]
        return transfer(bra.symmetry, bra.sites[i], env, operator, spins, ket_site=ket.sites[i])

    def closed(env: Environment, right: Environment) -> np.ndarray | float:
        return sum(np.einsum("akb,ab->k", env[pair], right[pair]) for pair in env if pair in right)

    norb, rank, one = bra.sector.norb, hopping.create.label[1], identity(bra.symmetry)
    result, left = np.zeros((norb, norb)), {(bra.sector.first_label,) * 2: np.ones((1, 1, 1))}
    opened: Environment = {}
    for i, right in enumerate(_right_overlaps(bra, ket)):
        result[i, i : i + 1] = closed(past(i, left, hopping.number, 0, 0), right)
        result[:i, i] = closed(past(i, opened, hopping.annihilate, rank, 0), right)
        parts = past(i, opened, one, rank, rank), past(i, left, hopping.create, 0, rank)
        opened, left = stack(parts, (i, 1)), past(i, left, one, 0, 0)
    return result


def transition_density(bra: MPS, ket: MPS) -> np.ndarray:
    """Return <bra|E_kl|ket>: shape (2, n, n) by spin in `sz`, and otherwise (1, n, n)."""
    return np.array(
        [
            _upper_triangle(bra, ket, hopping) + np.triu(_upper_triangle(ket, bra, hopping), 1).T
            for hopping in hoppings(bra.symmetry)
        ]
    )


def annihilation_amplitudes(bra: MPS, ket: MPS) -> np.ndarray:
    """Return <bra|c_kσ|ket> at [spin, k], for two states in `sz`."""
    result, ends = np.zeros((2, ket.sector.norb)), (bra.sector.last_label, ket.sector.last_label)
    for spin, hopping in enumerate(hoppings("sz")):
        if np.any(np.subtract(*ends) != hopping.annihilate.label):
            continue
        left, opened = {(bra.sector.first_label,) * 2: np.ones((1, 1, 1))}, Environment()
        for k, (a, b) in enumerate(zip(bra.sites, ket.sites)):
            past = partial(transfer, "sz", a, ranks=(0, 0), ket_site=b)
            parts = past(opened, identity("sz")), past(left, hopping.annihilate)
            opened, left = stack(parts, (k, 1)), past(left, identity("sz"))
        result[spin] = np.ravel(opened.get(ends, 0))
    return result
