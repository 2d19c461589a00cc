"""Where a run's Hamiltonian comes from, and all that is derived from it only once."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from .active_space import ActiveSpace
from .checks import check_electrons, nearest_orthogonal
from .fingerprint import fingerprint
from .hamiltonian import Hamiltonian, group_of, h1_by_spin, interaction_of, with_point_group
from .origin import Origin


class Source:
    """A Hamiltonian, or the active space of a PySCF object, which is transformed on first use."""

    def __init__(self, given: Hamiltonian | ActiveSpace) -> None:
        self._given, self.space = given, given if isinstance(given, ActiveSpace) else None
        self._in_group: dict[Any, Hamiltonian] = {}  # by wfnsym
        self._origins: dict[Hamiltonian, Origin] = {}

    @property
    def untransformed(self) -> ActiveSpace | None:
        return self._given if isinstance(self._given, ActiveSpace) else None

    @property
    def hamiltonian(self) -> Hamiltonian:
        if isinstance(self._given, ActiveSpace):
            self._given = self._given.hamiltonian()
        return self._given

    def with_spin(self, spin: int) -> "Source":
        """Return the same integrals for states of this 2S, of any irrep unless one was wished.

        The mean field's irrep says nothing about another spin.
        """
        hamiltonian = copy.copy(self.hamiltonian)
        nelec = hamiltonian._nelec = check_electrons(sum(hamiltonian.nelec), hamiltonian.norb, spin)
        other = Source(hamiltonian)
        if self.space:
            request = self.space.request._replace(nelec=nelec, symmetric=False)
            other.space = self.space._replace(request=request)
        return other

    def in_group(self, wfnsym: Any) -> Hamiltonian:
        """Return the Hamiltonian with its point group in force, for states of this irrep."""
        if group_of(self.hamiltonian):  # as a state carries it
            return self.hamiltonian
        if wfnsym not in self._in_group:
            self._in_group = {wfnsym: with_point_group(self.hamiltonian, wfnsym)}
        return self._in_group[wfnsym]

    def origin(self, hamiltonian: Hamiltonian) -> Origin:
        """Return the origin of a calculation on this source's Hamiltonian, in its group or not."""
        if hamiltonian not in self._origins:
            self._origins = {hamiltonian: Origin.of(hamiltonian)}
        return self._origins[hamiltonian]

    @cached_property
    def fingerprint(self) -> np.ndarray:
        return fingerprint(self.hamiltonian)

    @cached_property
    def _reference_integrals(self) -> np.ndarray:
        """Rows that turn with the orbitals: h1 less its mean level, and the potentials of a uniform
        spin and of a uniform charge."""
        h1, uniform = h1_by_spin(self.hamiltonian), np.eye(self.hamiltonian.norb)
        level, potential = (
            np.trace(h1.sum(0)) / (2 * len(uniform)),
            interaction_of(self.hamiltonian).potential,
        )
        spin, charge = (potential(np.array([uniform, sign * uniform])) for sign in (-1, 1))
        return np.reshape([h1 - level * uniform, spin, charge], (3, -1))

    def drift_to(self, other: "Source") -> tuple[float, float]:
        """Return the largest relative change of the integrals, and the largest as an energy."""
        old, new = self._reference_integrals, other._reference_integrals
        changes, sizes = np.linalg.norm([new - old, old], axis=2)
        return float(np.max(changes / (sizes + 1e-3 * sizes.max() + 1e-300))), float(changes.max())

    def matching(self, other: "Source", u: np.ndarray) -> np.ndarray:
        """Return the rotation of these orbitals that is most like the rotation u of `other`'s."""
        if other is self or self.space is None or other.space is None:
            return u
        if len(u) < len(self.space.orbitals.coefficients):
            raise InputError("following spin-dependent orbitals needs unrestricted=True")
        return nearest_orthogonal(self.space.orbitals.overlap(other.space.orbitals) @ u)
