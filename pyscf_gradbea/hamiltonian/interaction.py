"""The two forms of a two-electron interaction, with the same methods.

A rotation `u` has shape (1, n, n), or (2, n, n) with one matrix for each spin.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyscf import ao2mo, lib
from pyscf.scf.hf import dot_eri_dm

from ..mps.products import DensityTerms

Blocks = tuple[np.ndarray, ...]

SAME_SPINS = 1e-11  # share of the largest integral, by which rounding parts alpha's from beta's


def largest(values: np.ndarray) -> float:
    """Return the largest magnitude, without a copy of the array."""
    return float(max(values.max(initial=0), -values.min(initial=0)))


def pair_index(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Return the position of (i, j) in a packed lower triangle."""
    high, low = np.maximum(i, j).astype(np.int64), np.minimum(i, j)
    return high * (high + 1) // 2 + low


def triangle(n: int) -> int:
    return n * (n + 1) // 2


def _square(packed: np.ndarray) -> np.ndarray:
    return packed if packed.ndim == 2 else lib.unpack_tril(packed)


def _rotate_block(block: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    pairs = triangle(len(left))
    return ao2mo.incore.general(block, (left, left, right, right)).reshape(pairs, pairs)


@dataclass(frozen=True)
class DenseInteraction:
    """`blocks` is (eri,) if spin-free, or (aa, ab, bb). ab is 4-fold packed, the others 8-fold."""

    norb: int
    blocks: Blocks

    @property
    def spin_free(self) -> bool:
        return len(self.blocks) == 1

    def packed(self) -> Blocks:
        return self.blocks

    def spin_blocks(self) -> Blocks:
        if self.spin_free:
            return self.blocks[0], _square(self.blocks[0]), self.blocks[0]
        return self.blocks

    def largest(self) -> float:
        return max(map(largest, self.blocks))

    def scaled(self, factor: float) -> "DenseInteraction":
        return DenseInteraction(self.norb, tuple(factor * block for block in self.blocks))

    def rotated(self, u: np.ndarray) -> "DenseInteraction":
        alpha = lib.pack_tril(_rotate_block(self.blocks[0], u[0], u[0]))
        if self.spin_free and len(u) == 1:
            return DenseInteraction(self.norb, (alpha,))
        mixed = _rotate_block(self.blocks[len(self.blocks) // 2], u[0], u[-1])
        beta = lib.pack_tril(_rotate_block(self.blocks[-1], u[-1], u[-1]))
        return DenseInteraction(self.norb, (alpha, mixed, beta))

    def potential(self, density: np.ndarray) -> np.ndarray:
        """Return the Hartree-Fock potential of each spin, for densities of shape (2, n, n)."""
        if self.spin_free:
            coulomb, exchange = dot_eri_dm(self.blocks[0], density, hermi=1)
            return coulomb.sum(0) - exchange
        same = [dot_eri_dm(eri, d, hermi=1) for eri, d in zip(self.blocks[::2], density)]
        alpha, beta = (lib.pack_tril(2 * d - np.diag(np.diag(d))) for d in density)
        other = lib.unpack_tril(np.array([self.blocks[1] @ beta, alpha @ self.blocks[1]]))
        return np.array([coulomb - exchange for coulomb, exchange in same]) + other

    def quick_potential(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return `potential` as two matrix products, for hundreds of calls."""
        if not self.spin_free:
            return self.potential
        coulomb, (k, l) = _square(self.blocks[0]), np.tril_indices(self.norb)
        pairs, exchange = lib.square_mat_in_trilu_indices(self.norb), np.empty_like(coulomb)
        for i, row in enumerate(pairs):
            both = lib.unpack_tril(coulomb[row])[:, : i + 1]  # (ik|jl) at [k, j, l]
            exchange[row[: i + 1]] = (both[k, :, l] + both[l, :, k]).T / 2

        def potential(density: np.ndarray) -> np.ndarray:
            packed = density[:, k, l] * np.where(k == l, 1, 2)
            return lib.unpack_tril(packed.sum(0) @ coulomb - packed @ exchange)

        return potential

    def exchange(self) -> np.ndarray:
        """Return (ij|ij) of the alpha orbitals."""
        pairs = np.arange(triangle(self.norb))
        return lib.unpack_tril(self.blocks[0][pair_index(pairs, pairs)])

    def factors(self, spin: int, rng: np.random.Generator) -> np.ndarray:
        """Return the leading symmetric L in (ij|kl) ≈ Σ_P ± L_Pij L_Pkl, by a randomized
        projection.
        """
        eri = _square(self.blocks[-spin])
        sample = rng.normal(size=(len(eri), min(len(eri), 4 * self.norb)))
        basis = np.linalg.qr(eri @ np.linalg.qr(eri @ sample)[0])[0]
        values, vectors = np.linalg.eigh(basis.T @ eri @ basis)
        return lib.unpack_tril((basis @ vectors * np.sqrt(abs(values))).T)


@dataclass(frozen=True)
class ProductInteraction:
    """An interaction between the densities of some set of modes, as in a lattice model."""

    terms: DensityTerms

    @classmethod
    def from_couplings(cls, couplings: np.ndarray) -> "ProductInteraction":
        """Return the interaction of the symmetric matrix (aa|bb), with no other integral."""
        pairs = np.argwhere(np.triu(couplings))
        modes = np.array([np.eye(len(couplings))] * 2)
        return cls(DensityTerms(pairs, couplings[pairs[:, 0], pairs[:, 1]], modes))

    @property
    def norb(self) -> int:
        return self.terms.modes.shape[-1]

    @property
    def spin_free(self) -> bool:
        return np.array_equal(*self.terms.modes)

    def _couplings(self) -> np.ndarray:
        couplings = np.zeros((self.norb, self.norb))
        a, b = self.terms.pairs.T
        couplings[a, b] = couplings[b, a] = self.terms.weights
        return couplings

    def _densities(self, spin: int) -> np.ndarray:
        """Return x in n_a = Σ_kl x[a, kl] E_kl, with kl packed."""
        k, l = np.tril_indices(self.norb)
        return self.terms.modes[spin][:, k] * self.terms.modes[spin][:, l]

    def _block(self, left: int, right: int) -> np.ndarray:
        return self._densities(left).T @ self._couplings() @ self._densities(right)

    def packed(self) -> Blocks:
        return (lib.pack_tril(self._block(0, 0)),) if self.spin_free else self.spin_blocks()

    def spin_blocks(self) -> Blocks:
        return lib.pack_tril(self._block(0, 0)), self._block(0, 1), lib.pack_tril(self._block(1, 1))

    def largest(self) -> float:
        return largest(self.terms.weights)

    def scaled(self, factor: float) -> "ProductInteraction":
        return ProductInteraction(self.terms._replace(weights=factor * self.terms.weights))

    def rotated(self, u: np.ndarray) -> "ProductInteraction":
        return ProductInteraction(self.terms._replace(modes=self.terms.modes @ u))

    def potential(self, density: np.ndarray) -> np.ndarray:
        modes, couplings = self.terms.modes, self._couplings()
        local = modes @ density @ modes.transpose(0, 2, 1)
        coulomb = np.diag(couplings @ np.diag(local.sum(0)))
        return modes.transpose(0, 2, 1) @ (coulomb - couplings * local) @ modes

    def quick_potential(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.potential

    def exchange(self) -> np.ndarray:
        densities = self._densities(0)
        return lib.unpack_tril(np.sum(densities * (self._couplings() @ densities), axis=0))

    def factors(self, spin: int, rng: np.random.Generator) -> np.ndarray:
        return lib.unpack_tril(self._densities(spin))


Interaction = DenseInteraction | ProductInteraction


def simplest_form(norb: int, blocks: Blocks) -> Interaction:
    """Drop a spin dependence that is none, and recognize products of densities."""
    if len(blocks) == 3:
        differences = blocks[2] - blocks[0], blocks[1] - _square(blocks[0])
        if max(map(largest, differences)) > SAME_SPINS * largest(blocks[0]):
            return DenseInteraction(norb, blocks)
    diagonal = pair_index(np.arange(norb), np.arange(norb))
    couplings = blocks[0][pair_index(diagonal[:, None], diagonal)]
    if np.count_nonzero(np.triu(couplings)) == np.count_nonzero(blocks[0]):
        return ProductInteraction.from_couplings(couplings)
    return DenseInteraction(norb, blocks[:1])
