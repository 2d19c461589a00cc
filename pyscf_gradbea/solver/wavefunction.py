"""The `ci` object that `GradBEASolver` hands to PySCF."""

from dataclasses import dataclass, field, replace
from math import comb, prod
from typing import Any, NoReturn

import numpy as np
from pyscf import fci

from ..errors import Unsupported
from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of
from ..method.records import Ensemble
from ..mps.correlations import spin_densities
from ..mps.dense import fci_vector
from ..mps.pair_density import pair_density
from ..mps.projection import to_sz
from ..mps.schmidt import schmidt_form
from .callers import NO_VECTOR

MAX_DETERMINANTS = 1_000_000
ARRAY_ATTRIBUTES = [
    "T",
    "conj",
    "copy",
    "dot",
    "dtype",
    "flatten",
    "ndim",
    "ravel",
    "reshape",
    "transpose",
]


def landmarks(hamiltonian: Hamiltonian) -> np.ndarray:
    """Matrices that turn with the orbitals, at [kind, spin]: h1 less its mean level, and the
    potentials of a uniform spin and of a uniform charge."""
    h1, uniform = h1_by_spin(hamiltonian), np.eye(hamiltonian.norb)
    level = np.trace(h1.sum(0)) / (2 * hamiltonian.norb)
    potential = interaction_of(hamiltonian).potential
    spin, charge = (potential(np.array([uniform, sign * uniform])) for sign in (-1, 1))
    return np.array([h1 - level * uniform, spin, charge])


@dataclass(frozen=True, eq=False)
class Wavefunction:
    """An MPS with the rotation from the caller's orbitals to its own.

    `marks` are the landmarks of the Hamiltonian that it was found for, in its own orbitals, and
    `cache` holds its density matrices there. `travelled` adds up the drift since the last search
    from scratch. `improved_at` holds the total and active energies at the last change of orbitals.
    """

    held: Ensemble
    marks: np.ndarray
    discarded_weight: float
    truncation_error: float
    improved_at: np.ndarray
    travelled: float = 0.0
    converged: bool = False
    cache: dict[str, np.ndarray] = field(default_factory=dict)

    def __repr__(self) -> str:
        mps = self.held.mps
        return f"Wavefunction({mps.sector}, bond_dim={mps.bond_dim}, energy={self.held.energy})"

    def in_orbitals(self, turn: np.ndarray) -> "Wavefunction":
        """The same state, for a caller whose orbitals have been multiplied by `turn`."""
        return replace(self, held=self.held._replace(u=np.swapaxes(turn, -1, -2) @ self.held.u))

    def spin_densities(self) -> np.ndarray:
        """Of alpha and beta, in the caller's orbitals."""
        if "one" not in self.cache:
            self.cache["one"] = spin_densities(self.held.mps)
        return self.held.u @ self.cache["one"] @ self.held.u.swapaxes(1, 2)

    def own_pair_density(self, threads: int, by_spin: bool = False) -> np.ndarray:
        mps = self.held.mps
        name, mps = ("by spin", to_sz(mps)) if by_spin and mps.symmetry == "su2" else ("two", mps)
        if name not in self.cache:
            self.cache[name] = pair_density(schmidt_form(mps), threads)
        return self.cache[name]

    def pair_densities(self, threads: int, by_spin: bool = False) -> list[np.ndarray]:
        """Two-particle densities, one block or (aa, ab, bb), in the caller's orbitals."""
        a, b = self.held.u[0], self.held.u[-1]
        blocks = [
            np.einsum("pi,qj,rk,sl,ijkl->pqrs", x, x, y, y, block, optimize=True)
            for block, (x, y) in zip(
                self.own_pair_density(threads, by_spin), ((a, a), (a, b), (b, b))
            )
        ]
        return blocks + [0 * blocks[0] for _ in range(3 - len(blocks))] if by_spin else blocks

    def drift(self, marks: np.ndarray) -> float:
        """The largest relative change to these landmarks, which are in the caller's orbitals."""
        change = self.held.u.swapaxes(1, 2) @ marks @ self.held.u - self.marks
        changes, sizes = (
            np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (change, self.marks)
        )
        return float(np.max(changes / (sizes + 1e-3 * sizes.max() + 1e-300)))

    @property
    def shape(self) -> tuple[int, ...]:
        sector = self.held.mps.sector
        return tuple(comb(sector.norb, count) for count in sector.nelec)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """The FCI vector in the caller's orbitals, where that is small enough."""
        sector, u = self.held.mps.sector, self.held.u
        if sector.norb > 20 or self.size > MAX_DETERMINANTS:
            raise Unsupported(
                "this function needs an FCI vector, which would be too large here. Use the "
                "solver's own make_rdm1s, make_rdm12 or spin_square"
            )
        vector = fci.addons.transform_ci(fci_vector(self.held.mps), sector.nelec, (u[0].T, u[-1].T))
        return np.asarray(vector, dtype)

    def __getitem__(self, index: Any) -> NoReturn:
        raise Unsupported(f"a ci cannot be indexed: GradBEASolver {NO_VECTOR}")

    def __getattr__(self, name: str) -> Any:
        """PySCF's helpers take a `ci` for an array."""
        if name not in ARRAY_ATTRIBUTES:
            raise AttributeError(f"a GradBEASolver's ci is an MPS, and has no {name!r}")
        return getattr(np.asarray(self), name)
