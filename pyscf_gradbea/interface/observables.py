"""All that can be read from a state without its Hamiltonian."""

from collections.abc import Callable
from math import comb, prod
from typing import Any

import numpy as np
from pyscf import fci, lib

from ..backend import gpu
from ..dmrg.ensemble import Ensemble
from ..dmrg.exact import is_small
from ..errors import InputError
from ..mps.observables import correlations
from ..mps.observables.configurations import leading_configurations
from ..mps.observables.determinants import Determinants, determinants, fci_vector, permuted
from ..mps.observables.pair_density import pair_density, traced
from ..mps.observables.spin_square import spin_square
from ..mps.projection import to_sz
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS, Sector
from ..mps.vectors import spin_functions
from ..system.memory import MB, available_megabytes, check_memory
from ..system.progress import now_and_then
from .transitions import excitation_products

MAX_DETERMINANTS = 1_000_000
SMALL_VECTOR = 100_000  # determinants, up to which PySCF's own contractions are faster
SMALLEST_COEFFICIENT = 1e-4
PURE_SPIN = 1e-3  # the most by which 2S may miss a whole number
BYTES_PER_DETERMINANT = 60  # while they are sorted


def _check_tolerance(tol: Any) -> None:
    if not isinstance(tol, (int, float, np.floating)) or not tol >= 0:
        raise InputError(f"tol must be a number, 0 or more, got {tol!r}")


def public_rotation(u: np.ndarray) -> np.ndarray:
    """Return a copy of shape (n, n), unless the spins differ."""
    return u.copy() if len(u) == 2 else u[0].copy()


def _of_vector(density: Callable[..., Any], mps: MPS) -> Any:
    """Apply one of PySCF's functions to a small spin-adapted state."""
    functions = spin_functions(sector := mps.sector)
    vector = functions.expansion @ functions.vectors(mps)[0]
    return density(vector / np.linalg.norm(vector), sector.norb, sector.nelec)


def _leading_determinants(
    mps: MPS, tol: float, size: int, placement: np.ndarray | None, log: Any
) -> Determinants:
    room, count, report = available_megabytes(), 0, now_and_then(log, "determinants so far")

    def check(number: float) -> None:
        megabytes = number * BYTES_PER_DETERMINANT / MB
        check_memory(f"listing determinants down to {tol:g}", megabytes, "Raise tol", room)

    # At most 1 / tol² can exceed it, and real states stay far below that.
    check(min(size, 1e-3 / tol**2 if tol else np.inf))
    batches = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for batch in determinants(mps, tol):
        batches.append(batch if placement is None else permuted(batch, placement))
        report(count := count + len(batch[2]))
        check(count)
    alpha, beta, values = map(np.concatenate, zip(*batches))
    order = np.argsort(-abs(values), kind="stable")
    return alpha[order], beta[order], values[order]


class StateObservables:
    """A matrix product state in its own orbitals `u`, and its expectation values.

    Density matrices are in the source's active orbitals, with PySCF's conventions. Entropies and
    configurations are in `u`. Below, n is the number of orbitals.
    """

    _log: Any = None  # for long work
    _device = "cpu"
    _placement: np.ndarray | None = None  # from `u` to the optimizer's `mo_coeff`, if they differ

    def __init__(self, ensemble: Ensemble, threads: int | None = None) -> None:
        self._ensemble, self._threads = ensemble, threads
        self._cache: dict[str, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"DMRGState({self._sector}, bond_dim={self.bond_dim}, energy={self.energy})"

    @property
    def energy(self) -> float:
        """The expectation value with the core energy, in hartree or in a model's own unit."""
        return self._ensemble.energy

    @property
    def bond_dim(self) -> int:
        """The largest bond dimension that the state has: multiplets in `su2`, and else states."""
        return self._ensemble.mps.bond_dim

    @property
    def spin(self) -> int | None:
        """The total spin as 2S, or None for a state in `sz` that is a mixture of several."""
        if self._sector.symmetry != "sz":
            return abs(self._sector.nelec[0] - self._sector.nelec[1])
        twos = self.spin_square()[1] - 1
        nearest = 2 * round((twos - self._sector.twos) / 2) + self._sector.twos
        return nearest if abs(twos - nearest) < PURE_SPIN else None

    @property
    def discarded_weight(self) -> float:
        """The largest weight that was discarded in the last two-site sweep that led to it."""
        return self._ensemble.discarded_weight

    @property
    def u(self) -> np.ndarray:
        """The state's orbitals as columns in chain order: (n, n) or for each spin (2, n, n)."""
        return public_rotation(self._ensemble.u)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of alpha and of beta strings, which are the shape of the FCI vector."""
        return tuple(comb(self._sector.norb, count) for count in self._sector.nelec)

    @property
    def size(self) -> int:
        """The number of determinants."""
        return prod(self.shape)

    def make_rdm1s(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `dm[p,q] = <q† p>` for alpha and for beta, each of shape (n, n)."""
        own, u = self._cached("one", self._spin_densities), self._ensemble.u
        alpha, beta = u @ own @ u.swapaxes(1, 2)
        return alpha, beta

    def make_rdm1(self) -> np.ndarray:
        """Return the one-particle density matrix summed over the spins, shape (n, n)."""
        if self._on_gpu and self._sector.symmetry == "su2":
            (u,), form = self._ensemble.u, schmidt_form(self._ensemble.mps)
            return u @ traced(self._own_pair_density(), form)[0] @ u.T
        return np.add(*self.make_rdm1s())

    def make_rdm12(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the results of `make_rdm1` and `make_rdm2`."""
        return self.make_rdm1(), self.make_rdm2()

    def make_rdm2(self) -> np.ndarray:
        """Return `dm[p,q,r,s] = <p† r† s q>` summed over the spins, shape (n, n, n, n)."""
        dm2, *others = self._pair_densities()
        if others:
            dm2 += others[0] + others[0].transpose(2, 3, 0, 1) + others[1]
        return dm2

    def make_rdm12s(self) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Return the density matrices by spin: (alpha, beta), and (aa, ab, bb) of two particles."""
        return self.make_rdm1s(), tuple(self._pair_densities(by_spin=True))

    def spin_square(self) -> tuple[float, float]:
        """Return ⟨S²⟩ and the multiplicity 2S + 1."""
        value = spin_square(self._ensemble.u, self._ensemble.mps)
        return value, float(np.sqrt(4 * value + 1))

    def orbital_entropies(self, basis: str = "optimized") -> np.ndarray:
        """Return the von Neumann entropy S_k of each orbital in nats, shape (n,).

        Args:
            basis: `"optimized"` for the orbitals `u`, or `"source"` for the source's active ones.
        """
        if basis not in ("optimized", "source"):
            raise InputError(f"basis must be 'optimized' or 'source', got {basis!r}")
        if basis == "optimized":
            return correlations.orbital_entropies(self._ensemble.mps)
        alpha, beta = map(np.diagonal, self.make_rdm1s())
        return correlations.entropies_of(alpha, beta, np.einsum("pppp->p", self.make_rdm2()) / 2)

    def make_rdm123(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the density matrices of one, two and three particles, summed over the spins.

        The last is `dm3[p,q,r,s,t,u] = <p† r† t† u s q>`, and takes 8 n⁶ bytes.
        """
        return fci.rdm.reorder_dm123(*self._excitation_products())

    def determinants(
        self, tol: float = 0.1, basis: str = "mo_coeff"
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the leading determinants in the optimized orbitals, the largest first.

        Of a spin-adapted state this is the component with the source's numbers of alpha and beta
        electrons.

        Args:
            tol: The size that a coefficient must exceed.
            basis: `"mo_coeff"` for the active orbitals of the optimizer's `mo_coeff`, or `"u"` for
                those of `u` and `to_fcidump`. They differ only for a molecule with its point group,
                and only in order and sign. A solver's state has `u` alone.

        Returns:
            The alpha strings, the beta strings and the coefficients, with PySCF's bits and signs:
            bit k is set if orbital k is occupied. From 64 orbitals on, the strings are Python
            integers.

        Example:
            >>> alpha, beta, coefficients = state.determinants(1e-3)
        """
        _check_tolerance(tol)
        if basis not in ("mo_coeff", "u"):
            raise InputError(f"basis must be 'mo_coeff' or 'u', got {basis!r}")
        placement = self._placement if basis == "mo_coeff" else None
        return _leading_determinants(self._ensemble.mps, tol, self.size, placement, self._log)

    def mutual_information(self) -> np.ndarray:
        """Return S_k + S_l − S_kl between the orbitals of `u` in nats, shape (n, n).

        The diagonal is zero.
        """
        return correlations.mutual_information(
            self._ensemble.mps, self._threads or lib.num_threads()
        )

    def large_ci(self, tol: float = 0.1) -> list[tuple[float, str]]:
        """Return the leading configurations in the orbitals `u`, the largest first.

        Args:
            tol: The smallest coefficient to list.

        Returns:
            Pairs of a coefficient and a word with a letter for each orbital: `0`, `2`, and `a` or
            `b`. In `su2`, `+` and `-` stand for a step up and down in the total spin.
        """
        _check_tolerance(tol)
        if tol < SMALLEST_COEFFICIENT and self.size > MAX_DETERMINANTS:
            raise InputError(f"tol must be at least {SMALLEST_COEFFICIENT} for a state this large")
        return leading_configurations(self._ensemble.mps, tol)

    @property
    def _sector(self) -> Sector:
        return self._ensemble.mps.sector

    def _cached(self, name: str, compute: Callable[[MPS], np.ndarray]) -> np.ndarray:
        if name not in self._cache:
            self._cache[name] = compute(self._ensemble.mps)
        return self._cache[name]

    def _own_pair_density(self, by_spin: bool = False) -> np.ndarray:
        project = by_spin and self._sector.symmetry == "su2"
        if is_small(self._sector) and not project:
            return self._cached(
                "two", lambda x: _of_vector(fci.direct_spin1.make_rdm12, x)[1][None]
            )
        threads = self._threads or lib.num_threads()
        compute = gpu.open_device(self._device).pair_density if self._on_gpu else pair_density
        return self._cached(
            "by spin" if project else "two",
            lambda mps: compute(schmidt_form(to_sz(mps) if project else mps), threads),
        )

    @property
    def _on_gpu(self) -> bool:
        return gpu.takes_over(self._device, self._sector, self.bond_dim)

    def _spin_densities(self, mps: MPS) -> np.ndarray:
        """Return the density of each spin. A GPU gives it by way of the pairs, where it can."""
        if is_small(self._sector):
            return np.array(_of_vector(fci.direct_spin1.make_rdm1s, mps))
        if not self._on_gpu or self._sector.symmetry == "su2" and self._sector.twos:
            return correlations.spin_densities(mps)
        own = traced(self._own_pair_density(), schmidt_form(mps))
        shares = {"su2": (0.5, 0.5), "sz": (1, 1), "spinless": (1, 0)}[self._sector.symmetry]
        return np.reshape(shares, (2, 1, 1)) * own

    def _pair_densities(self, by_spin: bool = False) -> list[np.ndarray]:
        """Return one block or (aa, ab, bb), in the caller's orbitals."""
        a, b = self._ensemble.u[0], self._ensemble.u[-1]
        blocks = [
            np.einsum("pi,qj,rk,sl,ijkl->pqrs", x, x, y, y, block, optimize=True)
            for block, (x, y) in zip(self._own_pair_density(by_spin), ((a, a), (a, b), (b, b)))
        ]
        return blocks + [0 * blocks[0] for _ in range(3 - len(blocks))] if by_spin else blocks

    @property
    def _has_vector(self) -> bool:
        return self._sector.norb <= 20 and self.size <= MAX_DETERMINANTS

    def _vector(self, excess: int | None = None) -> np.ndarray:
        """Return the FCI vector in the source's orbitals, perhaps of another 2 S_z."""
        mps, u = to_sz(self._ensemble.mps, excess), self._ensemble.u
        own = fci.addons.transform_ci(fci_vector(mps), mps.sector.nelec, (u[0].T, u[-1].T))
        return np.ascontiguousarray(own)

    @property
    def _is_small(self) -> bool:
        return self._has_vector and self.size <= SMALL_VECTOR

    def _excitation_products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the expectation values of E_pq, E_pq E_rs and E_pq E_rs E_tu."""
        sector, ensemble = self._sector, self._ensemble
        if self._is_small:
            check_memory("this density matrix", 24 * sector.norb**6 / MB, "Use fewer orbitals")
            dm3 = fci.rdm.make_dm123(
                "FCI3pdm_kern_sf", *[self._vector()] * 2, sector.norb, sector.nelec
            )[2]
        else:
            threads = self._threads or lib.num_threads()
            dm3 = excitation_products(ensemble.u, None, ensemble.mps, 3, threads, self._log)
        dm2 = np.einsum("pqrstt->pqrs", dm3) / (count := sum(sector.nelec) or 1)
        return np.einsum("pqrr->pq", dm2) / count, dm2, np.ascontiguousarray(dm3)
