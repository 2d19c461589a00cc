"""The orbitals that `start="auto"` tries. Each has shape (1, n, n) or (2, n, n)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of
from .localize import localize
from .mean_field import MeanField
from .ordering import chain_order, compact_cost, compact_order
from .pairing import pairing

# Pulay and Hamilton's bounds (1988) on the occupation of a natural orbital that is open.
OPEN_SHELL = 0.02, 1.98
LEAST_SAVING = 0.01
DEGENERATE = 1e-3  # between the overlaps of two pairs


class Bases:
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        unrestricted: bool,
        rng: np.random.Generator,
        check_deadline: Callable[[], None],
    ) -> None:
        self.hamiltonian, self.rng, self.check_deadline = hamiltonian, rng, check_deadline
        self.spins = range(2 if unrestricted else 1)

    @cached_property
    def factors(self) -> list[np.ndarray]:
        return [interaction_of(self.hamiltonian).factors(spin, self.rng) for spin in self.spins]

    def _couplings(self, u: np.ndarray) -> np.ndarray:
        """Exchange integrals show which orbitals overlap; hopping does so on a lattice."""
        rotated = self.hamiltonian.rotated(u[0])
        exchange = interaction_of(rotated).exchange()
        np.fill_diagonal(exchange, 0)
        if abs(exchange).max() < 1e-4 * abs(h1_by_spin(rotated)[0]).max():
            exchange = h1_by_spin(rotated)[0] * (1 - np.eye(len(exchange)))
        return exchange

    def _ordered(self, orbitals: list[np.ndarray]) -> np.ndarray:
        u = np.array(orbitals)
        return u[:, :, chain_order(self._couplings(u))]

    def _ordered_whole(self, units: list[np.ndarray]) -> np.ndarray:
        """The columns of each unit stay side by side."""
        members = np.repeat(np.eye(len(units)), [unit.shape[1] for unit in units], axis=1)
        couplings = members @ abs(self._couplings(np.hstack(units)[None])) @ members.T
        return np.hstack([units[i] for i in chain_order(couplings)])[None]

    def _localized_among(self, orbitals: np.ndarray, spin: int = 0) -> np.ndarray:
        return localize(self.factors[spin], orbitals, self.rng, self.check_deadline)

    def compacted(self, u: np.ndarray) -> np.ndarray | None:
        """The same orbitals in `compact_order`, if that saves anything to speak of."""
        couplings = self._couplings(u)
        order = compact_order(couplings, self.rng, self.check_deadline)
        before, after = (compact_cost(couplings, x) for x in (np.sort(order), order))
        return u[:, :, order] if after < (1 - LEAST_SAVING) * before else None

    def _matched(self, orbitals: list[np.ndarray]) -> np.ndarray:
        """Puts on each site the beta orbital whose density is most like the alpha one's."""
        if len(orbitals) == 2 and self.hamiltonian.spin_free:
            alpha, beta = (np.einsum("pij,ij->pj", self.factors[0] @ u, u) for u in orbitals)
            orbitals[1] = orbitals[1][:, linear_sum_assignment(alpha.T @ beta, maximize=True)[1]]
        elif len(orbitals) == 2:
            rotated = interaction_of(self.hamiltonian.rotated(orbitals))
            sites = np.eye(self.hamiltonian.norb)
            coulomb = [
                np.diag(rotated.potential(np.array([np.diag(s), 0 * sites]))[1]) for s in sites
            ]
            orbitals[1] = orbitals[1][:, linear_sum_assignment(coulomb, maximize=True)[1]]
        return self._ordered(orbitals)

    def localized(self) -> np.ndarray:
        identity = np.eye(self.hamiltonian.norb)
        if self.hamiltonian.spin_free:
            return self._ordered([self._localized_among(identity)] * len(self.spins))
        return self._matched([self._localized_among(identity, spin) for spin in self.spins])

    def split_localized(self, mean_field: MeanField) -> np.ndarray:
        """Doubly occupied, singly occupied and empty orbitals, each localized among themselves."""
        nelec, orbitals = self.hamiltonian.nelec, []
        for spin in self.spins:
            apart = len(self.spins) == 2
            density = mean_field.density[spin] if apart else mean_field.density.sum(0)
            natural = np.linalg.eigh(-density)[1]
            groups = np.hsplit(natural, [nelec[spin]] if apart else sorted(nelec))
            orbitals.append(np.hstack([self._localized_among(g, spin) for g in groups]))
        return self._matched(orbitals)

    def open_shell(self, mean_field: MeanField) -> np.ndarray | None:
        """The closed, open and empty natural orbitals of a broken-symmetry mean field, each
        localized among themselves. None where another method here splits them the same way."""
        if not self.hamiltonian.spin_free:
            return None
        occupations, natural = np.linalg.eigh(mean_field.density.sum(0))
        cuts, (alpha, beta) = np.searchsorted(occupations, OPEN_SHELL), self.hamiltonian.nelec
        if cuts[1] - cuts[0] in (abs(alpha - beta), len(occupations)):
            return None
        groups = [self._localized_among(group) for group in np.hsplit(natural, cuts)]
        return self._ordered([np.hstack(groups)] * len(self.spins))

    def paired(self, mean_field: MeanField) -> np.ndarray | None:
        """The natural orbitals of a broken-symmetry mean field, each open one beside its partner,
        so that a small D holds the determinant however far they spread. None if it has no pair, or
        if each spin has its own orbitals, where `split_localized` does the same."""
        if len(self.spins) == 2:
            return None
        found = pairing(mean_field.density, self.hamiltonian.nelec, OPEN_SHELL[1] - 1)
        if not found.overlaps.size:
            return None
        pairs, units = np.array([found.bonding, found.antibonding]), []
        shell_starts = np.flatnonzero(-np.diff(found.overlaps) > DEGENERATE) + 1
        for shell in np.split(pairs, shell_starts, axis=2):  # only equal pairs mix at no cost
            one_spin = mean_field.density[0] @ shell[0]
            one_spin /= np.linalg.norm(one_spin, axis=0)
            turn = one_spin.T @ self._localized_among(one_spin)
            units += list((shell @ turn).T)
        for group in (found.closed, found.single, found.empty):
            units += list(self._localized_among(group).T[:, :, None])
        return self._ordered_whole(units)

    def natural(self, u: np.ndarray, density: np.ndarray) -> np.ndarray:
        """From a correlated state's density matrix in the orbitals u."""
        if self.hamiltonian.spin_free:
            total = np.sum(u @ density @ u.transpose(0, 2, 1), axis=0)
            return self._ordered([np.linalg.eigh(-total)[1]] * len(self.spins))
        density = density if len(u) == 2 else density.sum(0, keepdims=True)
        return self._ordered(list(u @ np.linalg.eigh(-density)[1]))
