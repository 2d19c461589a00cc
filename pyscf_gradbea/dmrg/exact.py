"""Diagonalization, in the place of sweeps that would truncate nothing in a small space.

The roots are sought among the functions of one spin and irrep, with PySCF's product of H and a
vector. They come and go as an MPS, so that nothing else need know.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from math import comb, prod

import numpy as np
from pyscf.fci import cistring, direct_spin0, direct_spin1, direct_spin1_symm

from ..backend.davidson import Davidson
from ..backend.messages import Sweep, Swept
from ..hamiltonian.hamiltonian import Hamiltonian, group_of, h1_by_spin, interaction_of
from ..mps.roots import basis_weights
from ..mps.state import MPS, Sector
from ..mps.vectors import spin_functions
from .random_states import seeded
from .runner import Runner
from .schedules import LOOSEST
from .selection import wanted_roots
from .shortcuts import USUAL, Shortcuts

LARGEST_WORK = 1e9  # determinants times N⁴, which admits any ten orbitals. 0 switches this off
STRING_BITS = 64
GUESS_DETERMINANTS = 200  # the lowest ones, among which the first roots are sought
ROOM, MOST_PRODUCTS = 10, 1000  # of Davidson's method, for each root
NOISE = 0.1  # in a first root, so that it has a part in every symmetry


def is_small(sector: Sector) -> bool:
    """Return whether a space is diagonalized, at a D that truncates nothing."""
    work = prod(comb(sector.norb, count) for count in sector.nelec) * sector.norb**4
    return sector.symmetry == "su2" and work <= LARGEST_WORK and sector.norb < STRING_BITS


def _product(absorbed: np.ndarray, hamiltonian: Hamiltonian) -> Callable[[np.ndarray], np.ndarray]:
    """Return the fastest of PySCF's products that applies."""
    norb, nelec, group = hamiltonian.norb, hamiltonian.nelec, group_of(hamiltonian)
    links = [cistring.gen_linkstr_index_trilidx(range(norb), count) for count in nelec]
    if group:
        labels = {"orbsym": np.array(group.orbsym), "wfnsym": group.wfnsym}
        contract = partial(direct_spin1_symm.contract_2e, link_index=links, **labels)
    elif nelec[0] == nelec[1]:
        contract = partial(direct_spin0.contract_2e, link_index=links[0])
    else:
        contract = partial(direct_spin1.contract_2e, link_index=links)
    return lambda x: contract(absorbed, x, norb, nelec)


class _Matrix:
    """H less its constant, in units of `unit`, among the functions of its spin and irrep."""

    def __init__(self, hamiltonian: Hamiltonian, unit: float, check: Callable[[], None]) -> None:
        norb, nelec = hamiltonian.norb, hamiltonian.nelec
        self.functions, self._check = spin_functions(Sector("su2", norb, nelec)), check
        group, expansion = group_of(hamiltonian), self.functions.expansion
        self.kept = np.arange(expansion.shape[1])
        if group:
            self.kept = self.kept[self.functions.irreps(group.orbsym) == group.wfnsym]
        self._expansion = expansion[:, self.kept] if group else expansion
        h1, eri = h1_by_spin(hamiltonian)[0], interaction_of(hamiltonian).packed()[0]
        self._integrals = h1 / unit, eri / unit, norb, nelec
        self._product = _product(direct_spin1.absorb_h1e(*self._integrals, 0.5), hamiltonian)
        self._energies, squares = direct_spin1.make_hdiag(*self._integrals), self._expansion**2
        self._energies[squares.sum(1) == 0] = np.inf
        self.diagonal = squares.T @ self._energies

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        self._check()
        images = (self._product(self._expansion @ x) for x in vectors)
        return np.array([np.ravel(image) @ self._expansion for image in images])

    def guesses(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return the lowest roots among the lowest determinants, each with noise, and noise."""
        size = min(GUESS_DETERMINANTS, np.isfinite(self._energies).sum())
        addresses, block = direct_spin1.pspace(*self._integrals, self._energies, size)
        roots = np.linalg.eigh(block)[1].T @ self._expansion[addresses]
        roots = roots[np.linalg.norm(roots, axis=1) > 0.5][: count - 1]  # the rest have other spins
        noise = (
            rng.normal(size=(count, len(self.kept)))
            / (self.diagonal - self.diagonal.min() + 1) ** 4
        )
        noise *= NOISE / np.linalg.norm(noise, axis=1, keepdims=True)
        noise[: len(roots)] += roots
        return noise

    def lowest(self, x: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        davidson = Davidson(free_step=False, room=ROOM, most_products=MOST_PRODUCTS)
        return davidson.solve(self, x, self.diagonal, Sweep(1, 0, 0, threshold))

    def searched(self, x: np.ndarray, threshold: float, rng: np.random.Generator) -> np.ndarray:
        """Return as many roots as x has, once spare ones can no longer come down past them.

        A residual bounds the distance to an eigenvalue.
        """
        count, loose = len(x), LOOSEST
        x = np.linalg.qr(np.vstack([x, self.guesses(count + 2, rng)]).T)[0].T
        while len(x) > count and loose > threshold:
            x, energies = self.lowest(x, loose)
            x, loose = x[energies - loose**0.5 < energies[count - 1]], loose / 100
        return x


class ExactRunner(Runner):
    """A runner that searches for lower roots if asked for two-site sweeps, and else follows."""

    @classmethod
    def like(cls, runner: Runner) -> "ExactRunner":
        return cls(**{x.name: getattr(runner, x.name) for x in fields(runner) if x.init})

    def sweep_all(
        self,
        u: np.ndarray,
        mps: MPS,
        sweeps: list[Sweep],
        shortcuts: Shortcuts = USUAL,
        measure_at: tuple[int, ...] = (),
    ) -> tuple[Swept, list[int]]:
        full, unit, count = self.rotated(u), self.engine.unit, mps.nroots
        matrix, threshold = _Matrix(full, unit, self.engine.check_deadline), sweeps[-1].threshold
        vectors = matrix.functions.vectors(mps)
        x = vectors[:, matrix.kept]
        if sweeps[0].sites == 2:
            x = matrix.searched(x, threshold, seeded(self.seed, "spare roots", count))
        x, levels = matrix.lowest(x, threshold)
        weights = basis_weights(self.weights if count == len(self.weights) else np.ones(count))
        vectors = np.zeros_like(vectors)
        vectors[:, matrix.kept] = np.sqrt(weights)[:, None] * x[:count]
        energies = levels[:count] * unit + full.ecore
        mean, each = float(weights @ energies), tuple(energies.tolist()) * (count > 1)
        swept = Swept(matrix.functions.state(vectors), mean, mean, 0.0, each)
        return wanted_roots(swept, group_of(full))

    def expectation(self, u: np.ndarray, mps: MPS) -> float:
        matrix = _Matrix(full := self.rotated(u), 1.0, self.engine.check_deadline)
        x = matrix.functions.vectors(mps)[:, matrix.kept]
        return float(np.vdot(x, matrix(x)) / np.vdot(x, x)) + full.ecore
