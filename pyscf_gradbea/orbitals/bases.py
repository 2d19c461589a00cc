"""The orbitals that `start="auto"` tries. Each has shape (1, n, n) or (2, n, n)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..hamiltonian.hamiltonian import Hamiltonian, group_of, h1_by_spin, interaction_of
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
        self.spins, self.group = range(2 if unrestricted else 1), group_of(hamiltonian)

    def _irreps(self, orbitals: np.ndarray) -> np.ndarray:
        return self.group.species_of(orbitals) if self.group else np.zeros(orbitals.shape[1], int)

    def _eigh(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Diagonalize the part that keeps each irrep to itself."""
        irreps, values, vectors = (
            self._irreps(np.eye(len(matrix))),
            np.empty(len(matrix)),
            0 * matrix,
        )
        for own in np.equal.outer(np.unique(irreps), irreps):
            values[own], vectors[np.ix_(own, own)] = np.linalg.eigh(matrix[np.ix_(own, own)])
        order = np.argsort(values, kind="stable")
        return values[order], vectors[:, order]

    @cached_property
    def factors(self) -> list[np.ndarray]:
        return [interaction_of(self.hamiltonian).factors(spin, self.rng) for spin in self.spins]

    def _couplings(self, u: np.ndarray) -> np.ndarray:
        """Return the couplings between orbitals.

        Exchange integrals show which orbitals overlap; hopping does so on a lattice.
        """
        rotated = self.hamiltonian.rotated(u[0])
        exchange = interaction_of(rotated).exchange()
        np.fill_diagonal(exchange, 0)
        if abs(exchange).max() < 1e-4 * abs(h1_by_spin(rotated)[0]).max():
            exchange = h1_by_spin(rotated)[0] * (1 - np.eye(len(exchange)))
        return exchange

    def _ordered(self, orbitals: list[np.ndarray]) -> np.ndarray:
        u = np.array([self.group.paired(x) for x in orbitals] if self.group else orbitals)
        return u[:, :, chain_order(self._couplings(u))]

    def _ordered_whole(self, units: list[np.ndarray]) -> np.ndarray:
        """Order the orbitals. The columns of each unit stay side by side."""
        members = np.repeat(np.eye(len(units)), [unit.shape[1] for unit in units], axis=1)
        couplings = members @ abs(self._couplings(np.hstack(units)[None])) @ members.T
        return np.hstack([units[i] for i in chain_order(couplings)])[None]

    def _localized_among(self, orbitals: np.ndarray, spin: int = 0) -> np.ndarray:
        irreps, result = self._irreps(orbitals), orbitals.copy()
        for own in np.equal.outer(np.unique(irreps), irreps):
            result[:, own] = localize(
                self.factors[spin], result[:, own], self.rng, self.check_deadline
            )
        return result

    def compacted(self, u: np.ndarray) -> np.ndarray | None:
        """Return the same orbitals in `compact_order`, if that saves anything to speak of."""
        couplings = self._couplings(u)
        order = compact_order(couplings, self.rng, self.check_deadline)
        before, after = (compact_cost(couplings, x) for x in (np.sort(order), order))
        return u[:, :, order] if after < (1 - LEAST_SAVING) * before else None

    def _matched(self, orbitals: list[np.ndarray]) -> np.ndarray:
        """Put on each site the beta orbital whose density is most like the alpha one's."""
        if len(orbitals) == 1:
            return self._ordered(orbitals)
        if self.hamiltonian.spin_free:
            alpha, beta = (np.einsum("pij,ij->pj", self.factors[0] @ u, u) for u in orbitals)
            coulomb = alpha.T @ beta
        else:
            potential = interaction_of(self.hamiltonian.rotated(orbitals)).potential
            sites = np.eye(self.hamiltonian.norb)
            coulomb = [np.diag(potential(np.array([np.diag(s), 0 * sites]))[1]) for s in sites]
        likeness = np.where(np.equal.outer(*map(self._irreps, orbitals)), coulomb, -np.inf)
        orbitals[1] = orbitals[1][:, linear_sum_assignment(likeness, maximize=True)[1]]
        return self._ordered(orbitals)

    def localized(self) -> np.ndarray:
        identity = np.eye(self.hamiltonian.norb)
        if self.hamiltonian.spin_free:
            return self._ordered([self._localized_among(identity)] * len(self.spins))
        return self._matched([self._localized_among(identity, spin) for spin in self.spins])

    def split_localized(self, mean_field: MeanField) -> np.ndarray:
        """Return doubly occupied, singly occupied and empty orbitals, each localized among
        themselves.
        """
        nelec, orbitals = self.hamiltonian.nelec, []
        for spin in self.spins:
            apart = len(self.spins) == 2
            density = mean_field.density[spin] if apart else mean_field.density.sum(0)
            natural = self._eigh(-density)[1]
            groups = np.hsplit(natural, [nelec[spin]] if apart else sorted(nelec))
            orbitals.append(np.hstack([self._localized_among(g, spin) for g in groups]))
        return self._matched(orbitals)

    def open_shell(self, mean_field: MeanField) -> np.ndarray | None:
        """Return the closed, open and empty natural orbitals of a broken-symmetry mean field, each
        localized among themselves.

        None where another method here splits them the same way.
        """
        if not self.hamiltonian.spin_free:
            return None
        occupations, natural = self._eigh(mean_field.density.sum(0))
        cuts, (alpha, beta) = np.searchsorted(occupations, OPEN_SHELL), self.hamiltonian.nelec
        if cuts[1] - cuts[0] in (abs(alpha - beta), len(occupations)):
            return None
        groups = [self._localized_among(group) for group in np.hsplit(natural, cuts)]
        return self._ordered([np.hstack(groups)] * len(self.spins))

    def paired(self, mean_field: MeanField) -> np.ndarray | None:
        """Return the natural orbitals of a broken-symmetry mean field, each open one beside its
        partner, so that a small D holds the determinant however far they spread.

        None if it has no pair, or if each spin has its own orbitals, where `split_localized` does
        the same, or if they must keep to their irreps.
        """
        if len(self.spins) == 2 or self.group:
            return None
        result = pairing(mean_field.density, self.hamiltonian.nelec, OPEN_SHELL[1] - 1)
        if not result.overlaps.size:
            return None
        pairs, units = np.array([result.bonding, result.antibonding]), []
        shell_starts = np.flatnonzero(-np.diff(result.overlaps) > DEGENERATE) + 1
        for shell in np.split(pairs, shell_starts, axis=2):  # only equal pairs mix at no cost
            one_spin = mean_field.density[0] @ shell[0]
            one_spin /= np.linalg.norm(one_spin, axis=0)
            turn = one_spin.T @ self._localized_among(one_spin)
            units += list((shell @ turn).T)
        for group in (result.closed, result.single, result.empty):
            units += list(self._localized_among(group).T[:, :, None])
        return self._ordered_whole(units)

    def natural(self, u: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Return the natural orbitals of a correlated state's density matrix in the orbitals u."""
        if self.hamiltonian.spin_free:
            total = np.sum(u @ density @ u.transpose(0, 2, 1), axis=0)
            return self._ordered([self._eigh(-total)[1]] * len(self.spins))
        density = density if len(u) == 2 else density.sum(0, keepdims=True)
        natural = [self._eigh(-x)[1] for x in u @ density @ u.transpose(0, 2, 1)]
        if self.group:  # side by side, the two spins need the same irrep
            natural = [x[:, np.argsort(self._irreps(x), kind="stable")] for x in natural]
        return self._ordered(natural)
