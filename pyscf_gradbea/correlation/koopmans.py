"""NEVPT2's classes with two active indices, from arrays of N⁴ numbers.

Their energies need <A† [H, B]> for products A and B of two ladder operators. With K_r = [a_r, H],
the three-particle density enters only as T[p,q,s,r] = Σ_στ <p†σ q†τ sτ K_rσ>. The formulas below
move K to the right end of each product, by its anticommutators with the ladder operators.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

einsum = partial(np.einsum, optimize=True)


class Active(NamedTuple):
    """The integrals `h1` and (pq|rs), a state's density matrices as PySCF has them, and T."""

    h1: np.ndarray
    eri: np.ndarray
    dm1: np.ndarray
    dm2: np.ndarray
    removal: np.ndarray

    @property
    def unit(self) -> np.ndarray:
        return np.eye(len(self.h1))

    @property
    def fock(self) -> np.ndarray:
        """Σ_σ <p†σ K_rσ> at [p, r]."""
        return self.dm1 @ self.h1 + einsum("pjki,rjki->pr", self.dm2, self.eri)

    @property
    def products(self) -> np.ndarray:
        """<E_pq E_rs> at [p, q, r, s]."""
        return self.dm2 + einsum("qr,ps->pqrs", self.unit, self.dm1)

    @property
    def mean_field(self) -> np.ndarray:
        """L in Σ_σ {K_aσ, p†σ} = 2 h_ap + Σ L[a,p,k,i] E_ki."""
        return 2 * self.eri - self.eri.transpose(0, 3, 2, 1)


def two_removed(x: Active) -> tuple[np.ndarray, np.ndarray]:
    """Return the overlaps and the energies of the states bτ aσ|ψ>, at [p, q, a, b]."""
    energies = einsum("aibj,piqj->pqab", x.eri, x.dm2)
    energies -= einsum("pqba->pqab", x.removal) + einsum("qpab->pqab", x.removal)
    return einsum("paqb->pqab", x.dm2), energies


def two_added(x: Active) -> tuple[np.ndarray, np.ndarray]:
    """Return the overlaps and the energies of the states a†σ b†τ|ψ>, at [p, q, a, b]."""
    unit, fock, products, holes = x.unit, x.fock, x.products, 2 * x.unit - x.dm1
    overlaps = 2 * einsum("ap,bq->pqab", unit, holes) - einsum("aq,bp->pqab", unit, holes)
    overlaps += einsum("qbpa->pqab", products) - 2 * einsum("bq,pa->pqab", unit, x.dm1)
    beside_holes = 2 * einsum("bq,ki->bqki", unit, x.dm1) - einsum("qbki->bqki", products)
    crossed = einsum("bp,kj->bpkj", unit, x.dm1) - 2 * einsum("bk,pj->bpkj", unit, x.dm1)
    crossed += einsum("pjkb->bpkj", x.dm2)
    # Σ <bτ K_aσ p†σ q†τ>, as K passes p†, then q†, and reaches the end.
    half = 2 * einsum("ap,bq->pqab", x.h1, holes) + einsum("apkq,bk->pqab", x.mean_field, holes)
    half += einsum("apki,bqki->pqab", x.mean_field, beside_holes)
    half -= einsum("aq,bp->pqab", x.h1, holes) + einsum("aqki,bpki->pqab", x.eri, beside_holes)
    half += einsum("ajkq,bpkj->pqab", x.eri, crossed) + einsum("pqba->pqab", x.removal)
    half += einsum("bp,qa->pqab", unit, fock) - 2 * einsum("bq,pa->pqab", unit, fock)
    energies = half + einsum("qpba->pqab", half) - einsum("aibj,pqij->pqab", x.eri, overlaps)
    return overlaps, energies


def excited(x: Active) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Return the overlaps and the energies of the states E_ab|ψ>, and then of a†τ bσ|ψ> summed
    over both spins. All are at [p, q, a, b]."""
    unit, removal, fock = x.unit, x.removal, einsum("pa,qb->pqab", x.unit, x.fock)
    one_body = einsum("ap,bq->pqab", x.h1, x.dm1)
    plain = one_body - fock + einsum("bpqa->pqab", removal) - einsum("aqpb->pqab", removal)
    plain += einsum("apki,bqki->pqab", x.eri, x.dm2) + einsum("ajkp,bjkq->pqab", x.eri, x.dm2)
    plain -= einsum("ajqi,bjpi->pqab", x.eri, x.dm2)
    flipped = 2 * (one_body - fock) + einsum("qapb->pqab", removal) - einsum("pbqa->pqab", removal)
    flipped += einsum("apki,bqki->pqab", x.mean_field, x.dm2)
    flipped += einsum("ajqi,bipj->pqab", x.eri, x.dm2)
    overlaps = 2 * einsum("pa,qb->pqab", unit, x.dm1) - einsum("qbap->pqab", x.dm2)
    return (einsum("qpab->pqab", x.products), plain), (overlaps, flipped)
