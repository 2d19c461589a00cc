"""The point group that is in force, and how it restricts integrals and rotations."""

from dataclasses import dataclass, field, replace

import numpy as np
from pyscf import lib
from scipy.optimize import linear_sum_assignment

from .interaction import Blocks, largest

MIXING = 1e-6  # of another irrep into an orbital, as a rotation file's digits leave


@dataclass(frozen=True)
class PointGroup:
    """`orbsym` and `wfnsym` are irreps of D2h or a subgroup, as Molpro's numbers less one. `name`
    is the state's irrep as the user knows it.

    Atoms and linear molecules have more irreps, which `species` tells apart. A linear molecule has
    `lz`, the real matrix of i L_z for each spin, and its states may have to have the `momentum` Λ.
    """

    orbsym: tuple[int, ...]
    wfnsym: int
    name: str
    species: tuple[int, ...] = field(default=(), compare=False)
    lz: np.ndarray | None = field(default=None, compare=False)
    momentum: int | None = field(default=None, compare=False)

    @property
    def sparsity(self) -> float:
        """The factor by which it leaves fewer integrals, and fewer elements of an operator."""
        pairs = np.bincount(np.bitwise_xor.outer(self.orbsym, self.orbsym).ravel())
        return float(pairs.sum() ** 2 / (pairs @ pairs))

    def irreps_of(self, orbitals: np.ndarray) -> np.ndarray:
        return np.array(self.orbsym)[abs(orbitals).argmax(-2)]

    def species_of(self, orbitals: np.ndarray) -> np.ndarray:
        return np.array(self.species or self.orbsym)[abs(orbitals).argmax(-2)]

    def rotated(self, u: np.ndarray) -> "PointGroup | None":
        """Return the group in the orbitals u.

        It is None if they mix irreps, or the two spins of a site differ in theirs.
        """
        orbsym = self.irreps_of(u[0])
        if largest(u * np.not_equal.outer(self.orbsym, orbsym)) > MIXING:
            return None
        lz = None if self.lz is None else u.transpose(0, 2, 1) @ self.lz @ u
        species = tuple(self.species_of(u[0]).tolist())
        return replace(self, orbsym=tuple(orbsym.tolist()), species=species, lz=lz)

    def allowed(self, h1: np.ndarray, blocks: Blocks) -> Blocks:
        """Return h1 and the blocks, without the integrals that the symmetry forbids."""
        products = np.bitwise_xor.outer(self.orbsym, self.orbsym)
        pairs = products[np.tril_indices(len(products))]
        square = 1.0 * np.equal.outer(pairs, pairs)
        masks = {1: lib.pack_tril(square), 2: square}
        return h1 * (products == 0), *(block * masks[block.ndim] for block in blocks)

    @property
    def _partners(self) -> np.ndarray:
        """Takes each π, δ, ... orbital to the other one of its pair, and the rest to zero."""
        if self.lz is None:
            return np.zeros((len(self.orbsym),) * 2)
        return self.lz[0] / np.maximum(np.linalg.norm(self.lz[0], axis=0), 1)

    def mixable(self, u: np.ndarray) -> np.ndarray:
        """Return a label for each orbital.

        Two with the same one may turn into each other by themselves, which the half of a pair never
        may.
        """
        paired = np.linalg.norm(self._partners @ u[0], axis=0) > 0.5
        return np.where(paired, -1 - np.arange(len(paired)), self.species_of(u[0]))

    def symmetric_part(self, u: np.ndarray, generator: np.ndarray) -> np.ndarray:
        """Return the symmetric part of a generator in the orbitals u: within each irrep, and alike
        in a pair's halves.
        """
        irreps = self.irreps_of(u[0])
        if self.species:
            turn, back = self._partners, u.transpose(0, 2, 1)
            own = u @ generator @ back * np.equal.outer(self.species, self.species)
            own += (turn.T @ own @ turn - turn.T @ turn @ own) / 2
            generator = back @ own @ u
        return generator * np.equal.outer(irreps, irreps)

    def paired(self, orbitals: np.ndarray) -> np.ndarray:
        """Return the orbitals with each πy orbital replaced by the partner of the πx one that fits
        best, and so on.
        """
        partners, odd = self._partners @ orbitals, self.species_of(orbitals) % 2 == 1
        degenerate = np.linalg.norm(partners, axis=0) > 0.5
        kept, replaced = np.flatnonzero(degenerate & ~odd), np.flatnonzero(degenerate & odd)
        species = self.species_of(orbitals)
        overlaps = abs(orbitals[:, replaced].T @ partners[:, kept])
        fits = overlaps + 2 * np.equal.outer(species[replaced] ^ 1, species[kept])
        result = orbitals.copy()
        result[:, replaced] = partners[:, kept[linear_sum_assignment(fits, maximize=True)[1]]]
        return result

    def placement(self, u: np.ndarray, excited: bool) -> np.ndarray | None:
        """Return a signed permutation for each spin, after which PySCF's solver reads u rightly.

        It keeps the labels of its first run, and takes an open shell's irrep from their order. To
        stay `excited` above another angular momentum, it needs the pairs' signs as they were.
        None means that u needs none.
        """
        if not excited and np.array_equal(self.species_of(u[0]), self.species or self.orbsym):
            return None
        return np.array([np.round(x.T @ self._in_own_places(x)) for x in u])

    def _in_own_places(self, orbitals: np.ndarray) -> np.ndarray:
        """Return the same columns, each with the place and the sign of the orbital that it is most
        like.

        The second of a pair follows the first.
        """
        own, turn = np.array(self.species or self.orbsym), self._partners
        alike = np.equal.outer(own, self.species_of(orbitals))
        second = (np.linalg.norm(turn, axis=0) > 0.5) & (own % 2 == 1)

        def nearest(goal: np.ndarray) -> np.ndarray:
            overlaps = goal.T @ orbitals
            rows, columns = linear_sum_assignment(overlaps**2 + 2 * alike, maximize=True)
            return orbitals[:, columns] * np.copysign(1, overlaps[rows, columns])

        result = nearest(np.eye(len(own)))
        return nearest(np.where(second, turn.T @ result @ turn, result))
