"""The states that DMRG has found, with their orbitals."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backend.messages import Swept
from ..mps.roots import basis_weights, join_roots, split_roots
from ..mps.state import MPS, Sector
from .error import Errors, after_gains


class Root(NamedTuple):
    mps: MPS
    energy: float  # its expectation value
    weight: float = 1.0


class Ensemble(NamedTuple):
    """What is optimized: one rotation, (1, n, n) or (2, n, n), and states in those orbitals.

    `other_roots` are lower states of another angular momentum, which DMRG must carry along.
    `checked` says that the states' density matrices have confirmed their energy. `errors`
    are the roots' extrapolations less their own energies, or None until they are measured.
    """

    u: np.ndarray
    roots: tuple[Root, ...]
    other_roots: tuple[MPS, ...] = ()
    discarded_weight: float = 0.0
    checked: bool = False
    errors: Errors | None = None

    @classmethod
    def after(cls, u: np.ndarray, swept: Swept, weights: Sequence[float]) -> "Ensemble":
        """Return the states that sweeps in the orbitals u have left."""
        states = split_roots(swept.state)
        roots = tuple(map(Root, states, swept.energies or [swept.energy], weights))
        rest = swept.discarded_weight or 0.0, swept.gradient is not None
        # Contiguous as a checkpoint gives it back, since a product's rounding depends on that.
        return cls(np.ascontiguousarray(u), roots, tuple(states[len(roots) :]), *rest)

    def replacing(self, swept: Swept) -> Swept:
        """Return `swept` with these states in the place of its own."""
        energies = tuple(self.energies) if len(self.roots) > 1 else ()
        return Swept(self.mps, self.energy, swept.sweep_energy, swept.discarded_weight, energies)

    def with_energies(self, energies: Iterable[float]) -> "Ensemble":
        roots = tuple(root._replace(energy=x) for root, x in zip(self.roots, energies))
        return self._replace(roots=roots, checked=False)

    def knowing(self, earlier: "Ensemble") -> "Ensemble":
        """Return these states with what an `earlier` measurement says of their errors."""
        gains = np.subtract(earlier.energies, self.energies).tolist()
        return self._replace(errors=after_gains(earlier.errors, gains))

    def singles(self) -> list["Ensemble"]:
        """Return each root as an ensemble of its own."""
        if len(self.roots) == 1 and not self.other_roots:
            return [self]
        roots = (root._replace(weight=1.0) for root in self.roots)
        errors: list[Any] = [(x,) for x in self.errors or ()] or [self.errors] * len(self.roots)
        weight = self.discarded_weight
        return [Ensemble(self.u, (x,), (), weight, errors=own) for x, own in zip(roots, errors)]

    @property
    def energies(self) -> list[float]:
        return [root.energy for root in self.roots]

    @property
    def weights(self) -> list[float]:
        return [root.weight for root in self.roots]

    @property
    def sector(self) -> Sector:
        return self.roots[0].mps.sector

    @property
    def energy(self) -> float:
        return sum(root.weight * root.energy for root in self.roots)

    @property
    def mps(self) -> MPS:
        """The one state, or the joint state of several."""
        states = [*(root.mps for root in self.roots), *self.other_roots]
        return join_roots(states, basis_weights(self.weights + [0.0] * len(self.other_roots)))


def lowest(*ensembles: Ensemble) -> Ensemble:
    return min(ensembles, key=lambda ensemble: ensemble.energy)
