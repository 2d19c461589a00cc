"""The `ci` object that `GradBEASolver` hands to PySCF."""

from dataclasses import dataclass, field, replace
from math import comb, prod
from typing import Any

import numpy as np
from pyscf import fci

from .descent.records import Point
from .mps.correlations import spin_densities
from .mps.dense import fci_vector
from .mps.pair_density import pair_density
from .mps.schmidt import schmidt_form

MAX_DETERMINANTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Wavefunction:
    """An MPS with the rotation from the caller's orbitals to its own.

    `h1` is the one-electron Hamiltonian that it was found for, in its own orbitals, and `cache`
    holds its density matrices there.
    """

    point: Point
    h1: np.ndarray = field(repr=False)
    cache: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    def __repr__(self) -> str:
        state = self.point.state
        return (
            f"Wavefunction({state.sector}, bond_dim={state.bond_dim}, energy={self.point.energy})"
        )

    def in_orbitals(self, turn: np.ndarray) -> "Wavefunction":
        """The same state, for a caller whose orbitals have been multiplied by `turn`."""
        u = np.swapaxes(turn, -1, -2) @ self.point.u
        return replace(self, point=self.point._replace(u=u))

    def spin_densities(self) -> np.ndarray:
        """Of alpha and beta, in the caller's orbitals."""
        if "one" not in self.cache:
            self.cache["one"] = spin_densities(self.point.state)
        return self.point.u @ self.cache["one"] @ self.point.u.swapaxes(1, 2)

    def pair_densities(self, threads: int) -> list[np.ndarray]:
        """Two-particle densities, one block or (aa, ab, bb), in the caller's orbitals."""
        if "two" not in self.cache:
            self.cache["two"] = pair_density(schmidt_form(self.point.state), threads)
        a, b = self.point.u[0], self.point.u[-1]
        return [
            np.einsum("pi,qj,rk,sl,ijkl->pqrs", x, x, y, y, block, optimize=True)
            for block, (x, y) in zip(self.cache["two"], ((a, a), (a, b), (b, b)))
        ]

    def drift(self, h1: np.ndarray) -> float:
        """The relative change from the old one-electron Hamiltonian to h1, of shape (2, n, n)."""
        u, norb = self.point.u, h1.shape[-1]
        old, new = (
            x - np.trace(x.sum(0)) * np.eye(norb) / (2 * norb)
            for x in (self.h1, u.swapaxes(1, 2) @ h1 @ u)
        )
        return float(np.linalg.norm(new - old) / (np.linalg.norm(old) + 1e-12))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """The FCI vector in the caller's orbitals, where that is small enough."""
        sector, u = self.point.state.sector, self.point.u
        if sector.norb > 20 or prod(comb(sector.norb, n) for n in sector.nelec) > MAX_DETERMINANTS:
            raise NotImplementedError(
                "this function needs an FCI vector, which would be too large here. Use the "
                "solver's own make_rdm1s, make_rdm12 or spin_square"
            )
        vector = fci.addons.transform_ci(
            fci_vector(self.point.state), sector.nelec, (u[0].T, u[-1].T)
        )
        return np.asarray(vector, dtype)

    def reshape(self, *shape: Any) -> np.ndarray:
        """What `mcscf.spin_square` calls on a CI vector."""
        return np.asarray(self).reshape(*shape)
