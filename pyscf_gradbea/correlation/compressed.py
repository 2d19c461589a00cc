"""Strongly contracted NEVPT2 with no array of N⁶ numbers.

Each perturber with three active indices is compressed into an MPS, after Roemelt, Guo and Chan
(2016). At too small a D that loses weight and shifts energies, so D doubles until a sample of them
has settled. The classes with two active indices come from `koopmans.py`, and PySCF has the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyscf.mrpt import nevpt2

from .. import DMRGState, InputError
from .koopmans import Active, einsum, excited, two_added, two_removed

SAMPLE = 3  # of each class: so many of the strongest perturbers, and as many from all the others
SETTLED = 2e-3  # the most by which doubling D may change the sample, as a share of it
WIDEST = 8  # times the state's D, beyond which the compression has failed
LEAST_BOND_DIM = 32


class Perturbers(NamedTuple):
    """A class of operators for `DMRGState.perturbers`, and the orbital energy that each costs."""

    one: np.ndarray
    two: np.ndarray
    creates: bool
    costs: np.ndarray

    def sample(self) -> "Perturbers":
        order = np.argsort(-np.square(self.two).sum((1, 2, 3)) / (1 + abs(self.costs)))
        spread = order[SAMPLE :: len(order) // SAMPLE + 1]
        own = np.append(order[:SAMPLE], spread)
        return Perturbers(self.one[own], self.two[own], self.creates, self.costs[own])


def _energy(norms: np.ndarray, weighted: np.ndarray, costs: np.ndarray) -> float:
    """Return the second-order energy, from each perturber's norm times its excitation energy."""
    kept = abs(norms) > nevpt2.NUMERICAL_ZERO
    return -float(np.sum(norms[kept] / (costs[kept] + weighted[kept] / norms[kept])))


def _forms(left: np.ndarray, matrices: Any, right: np.ndarray) -> np.ndarray:
    """Return Σ left[x,p,y,q] matrix[p,q,a,b] right[x,a,y,b] at [matrix, x, y]."""
    return np.array([einsum("xpyq,pqab,xayb->xy", left, matrix, right) for matrix in matrices])


def _two_active_indices(x: Active, eris: dict[str, Any], levels: np.ndarray, ncore: int) -> float:
    core, virtual = slice(ncore), slice(ncore + len(x.h1), None)
    holes, particles = -levels[core], levels[virtual]
    total = 0.0
    for space, costs, matrices in (virtual, particles, two_removed(x)), (core, holes, two_added(x)):
        pairs = np.asarray(eris["papa"][space, :, space])
        norms, weighted = _forms(pairs, matrices, pairs) / 2
        total += _energy(norms, weighted, np.add.outer(costs, costs))
    direct = np.asarray(eris["ppaa"][virtual, core]).transpose(0, 2, 1, 3)
    exchange = np.asarray(eris["papa"][virtual, :, core]).transpose(0, 3, 2, 1)
    (plain, flipped), one = excited(x), eris["h1eff"][virtual, core]
    norms, weighted = (
        _forms(direct, plain, 2 * direct - exchange)
        - _forms(exchange, plain, direct)
        + _forms(exchange, flipped, exchange)
    )
    norms += 2 * one * (one + einsum("xayb,ab->xy", 2 * direct - exchange, x.dm1))
    return total + _energy(norms, weighted, np.add.outer(particles, holes))


def compressed_correction(
    method: Any, state: DMRGState, eris: dict[str, Any], note: Callable[..., None]
) -> tuple[float, float]:
    """Return the correction, and the error that the compression leaves in it.

    `method` has the canonical orbitals and their energies, and `eris` are PySCF's for NEVPT2.
    """
    ncore, levels = method.ncore, method.mo_energy
    active, (dm1, dm2) = slice(ncore, ncore + method.ncas), state.make_rdm12()
    h1, eri = eris["h1eff"][active, active], np.asarray(eris["ppaa"][active, active])
    classes = [
        Perturbers(
            eris["h1eff"][own, active], np.asarray(eris["ppaa"][own, active]), creates, costs
        )
        for own, creates, costs in (
            (slice(active.stop, None), False, levels[active.stop :]),
            (slice(method.frozen, ncore), True, -levels[method.frozen : ncore]),
        )
    ]

    def three_indices(classes: list[Perturbers], bond_dim: int) -> float:
        found = (state.perturbers(h1, eri, *x[:3], bond_dim) for x in classes)
        return sum(
            _energy(norms, norms * gaps, x.costs) for (norms, gaps), x in zip(found, classes)
        )

    def probe(bond_dim: int) -> np.ndarray:
        x = Active(h1, eri, dm1, dm2, state.removal_density(h1, eri, bond_dim))
        sample = three_indices([own.sample() for own in classes], bond_dim)
        return np.array([_two_active_indices(x, eris, levels, ncore), sample])

    first = bond_dim = max(state.bond_dim, LEAST_BOND_DIM)
    wider = probe(bond_dim)
    while True:
        narrow, wider = wider, probe(2 * bond_dim)
        changes = abs(wider - narrow) / np.maximum(abs(wider), nevpt2.NUMERICAL_ZERO)
        note(
            "NEVPT2: from D = %d to %d the perturbers change by %.1e",
            bond_dim,
            2 * bond_dim,
            max(changes),
        )
        if changes.max() <= SETTLED:
            break
        if 2 * (bond_dim := 2 * bond_dim) > WIDEST * first:
            raise InputError(
                f"the compressed perturbers have not converged at D = {bond_dim}: they still "
                f"change by {changes.max():.1%}. Raise the solver's bond_dim, or set compress=False"
            )
    parts = np.array([wider[0], three_indices(classes, bond_dim)])
    dms = {"1": dm1, "2": dm2 + einsum("qr,ps->pqrs", np.eye(len(dm1)), dm1)}
    rest = (
        nevpt2.Sijrs(method, eris),
        nevpt2.Sijr(method, dms, eris),
        nevpt2.Srsi(method, dms, eris),
    )
    # The next doubling may change as much again.
    return float(parts.sum() + sum(x[1] for x in rest)), float(2 * changes @ abs(parts))
