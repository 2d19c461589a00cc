"""Recognizes a Hamiltonian in other orbitals, and finds the rotation between the two.

A new SCF run may flip signs, reorder a level or turn degenerate orbitals. A solver and a file come
without orbitals, so the rotation is found from the integrals alone.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from pyscf import ao2mo
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize

from .checks import nearest_orthogonal
from .fingerprint import fingerprint, level_shift
from .hamiltonian import Hamiltonian, energy_unit, group_of, h1_by_spin, interaction_of
from .interaction import DenseInteraction

# In the Hamiltonian's unit: levels that count as one, and the most by which an SCF run's
# convergence moves them.
DEGENERATE, NOISE = 2e-3, 2e-4
DETERMINED = 1e-7  # a sum of squared integrals that ties an orbital to those already placed
UNMOVED = 1e-4  # a relative change of the two-electron integrals, below which no orbital has moved
ATTEMPTS = 24  # each of an unrestricted one has a chance of 1/8 to treat both spins alike


class Outline(NamedTuple):
    """Enough to find the rotation. `reference` turns with the orbitals, and keeps irreps apart.
    `eri` holds the integrals within each spin, in single precision."""

    reference: np.ndarray
    h1: np.ndarray
    eri: np.ndarray


def outline(hamiltonian: Hamiltonian) -> Outline | None:
    """Return a Hamiltonian's outline, or None for a lattice model, whose sites no SCF run turns."""
    if not isinstance(interaction := interaction_of(hamiltonian), DenseInteraction):
        return None
    h1, spins = h1_by_spin(hamiltonian), 1 if hamiltonian.spin_free else 2
    reference = h1 + 0.3 * interaction.potential(np.array([np.eye(hamiltonian.norb)] * 2))
    if group := group_of(hamiltonian):
        reference += np.diag(group.orbsym) * np.pi * energy_unit(hamiltonian)
    eri = np.array(interaction.spin_blocks()[::2][:spins], np.float32)
    return Outline(reference[:spins], h1[:spins], eri)


def _turned(eri: np.ndarray, u: np.ndarray, count: int) -> np.ndarray:
    """Rotate the first `count` indices, each of which moves to the end."""
    for _ in range(count):
        eri = np.tensordot(eri, u, (0, 0))
    return eri


class _Pair:
    """One spin's old and new integrals, each in the eigenvectors of its reference."""

    def __init__(self, old: Outline, new: Outline, spin: int, unit: float) -> None:
        self.frames, self.h1, self.eri, spectra = [], [], [], []
        for own in (old, new):
            levels, frame = np.linalg.eigh(own.reference[spin] / unit)
            eri = ao2mo.restore(1, own.eri[spin].astype(float) / unit, len(frame))
            spectra.append(levels)
            self.frames.append(frame)
            self.h1.append(frame.T @ own.h1[spin] @ frame / unit)
            self.eri.append(_turned(eri, frame, 4))
        # Levels may have crossed if their distance has changed by as much as it is.
        old_gaps, gaps = np.diff(spectra)
        self.level = np.cumsum([False, *(gaps > np.maximum(DEGENERATE, 4 * abs(gaps - old_gaps)))])

    def _pull(self, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how the integrals' overlap grows with each element of the rotation, by h1 and by
        eri.
        """
        two = np.tensordot(_turned(self.eri[1], turn, 3), self.eri[0], ([1, 2, 3], [0, 1, 2]))
        return self.h1[1] @ turn @ self.h1[0], two

    def _placed(self, rng: np.random.Generator) -> np.ndarray:
        """Place the orbitals level by level.

        Where those before leave one free, a symmetry usually does too.
        """
        turn, numbers = np.zeros((len(self.level),) * 2), rng.permutation(self.level[-1] + 1)
        blocks = [np.ix_(*[self.level == number] * 2) for number in numbers]
        left = sorted(blocks, key=lambda block: len(block[0]))
        while left:
            pull = np.add(*self._pull(turn))
            tied = [np.linalg.svd(pull[x], compute_uv=False).min() > DETERMINED for x in left]
            if not any(tied):
                tied[0], pull = True, rng.normal(size=pull.shape)
            for block in (x for x, known in zip(left, tied) if known):
                turn[block] = nearest_orthogonal(pull[block])
            left = [x for x, known in zip(left, tied) if not known]
        return turn

    def _polished(self, turn: np.ndarray, everywhere: bool = False) -> np.ndarray:
        """Refine the angles within each level.

        A finite group, such as benzene's, does not leave a level free to turn by any angle.
        """
        free = np.triu(np.equal.outer(self.level, self.level) | everywhere, 1)

        def generator(angles: np.ndarray) -> np.ndarray:
            upper = np.zeros(free.shape)
            upper[free] = angles
            return upper - upper.T

        def cost(angles: np.ndarray) -> tuple[float, np.ndarray]:
            one, two = self._pull(moved := turn @ expm(generator(angles)))
            slope = expm_frechet(-generator(angles), turn.T @ (one + two), compute_expm=False)
            return -np.vdot(moved, one / 2 + two / 4), (slope.T - slope)[free]

        if not free.any():
            return turn
        result = minimize(
            cost,
            np.zeros(free.sum()),
            jac=True,
            method="L-BFGS-B",
            options={"gtol": 1e-9, "ftol": 0, "maxiter": 300},
        )
        return turn @ expm(generator(result.x))

    def rotation(self, rng: np.random.Generator) -> np.ndarray:
        return self.frames[1] @ self._polished(self._placed(rng)) @ self.frames[0].T

    def transport(self, rng: np.random.Generator) -> np.ndarray:
        """Return the rotation that best lays the new integrals over the old ones."""

        def overlap(turn: np.ndarray) -> float:
            one, two = self._pull(turn)
            return round(float(np.vdot(turn, one / 2 + two / 4)), 9)

        unchanged = self.frames[1].T @ self.frames[0]
        turn = max([unchanged, *(self._placed(rng) for _ in range(3))], key=overlap)
        return self.frames[1] @ self._polished(turn, everywhere=True) @ self.frames[0].T


def transported(old: Hamiltonian, new: Hamiltonian) -> np.ndarray | None:
    """Return the orbitals of a nearby geometry as they have moved along, in those of `new`.

    That undoes whatever the SCF has flipped or turned. None means that they are the same orbitals.
    """
    before, after = outline(old), outline(new)
    if before is None or after is None or before.eri.shape != after.eri.shape:
        return None
    if np.linalg.norm(after.eri - before.eri) <= UNMOVED * np.linalg.norm(before.eri):
        return None
    irreps = [x.species or x.orbsym if x else (-1,) * new.norb for x in map(group_of, (new, old))]
    if sorted(irreps[0]) != sorted(irreps[1]):
        return None
    rng, unit = np.random.default_rng(0), energy_unit(new)
    turn = np.array(
        [_Pair(before, after, spin, unit).transport(rng) for spin in range(len(after.h1))]
    )
    return nearest_orthogonal(turn * np.equal.outer(*irreps))


def rotations_onto(old: Outline | None, hamiltonian: Hamiltonian) -> Iterator[np.ndarray]:
    """Yield candidates for the u with which `hamiltonian.rotated(u)` is the old one."""
    new, unit = outline(hamiltonian), energy_unit(hamiltonian)
    if old is None or new is None or old.reference.shape != new.reference.shape:
        return
    if (
        abs(np.linalg.eigvalsh(old.reference) - np.linalg.eigvalsh(new.reference)).max()
        > NOISE * unit
    ):
        return
    pairs = [_Pair(old, new, spin, unit) for spin in range(len(new.h1))]
    rng = np.random.default_rng(0)
    for _ in range(ATTEMPTS):
        yield np.array([pair.rotation(rng) for pair in pairs])


def symmetry_operations(hamiltonian: Hamiltonian) -> Iterator[np.ndarray]:
    """Yield random rotations (n, n) that leave a spin-free Hamiltonian as it is, or nearly so.

    There are none unless it has degenerate orbitals.
    """
    own, tolerance = outline(hamiltonian), DEGENERATE * energy_unit(hamiltonian)
    if own is None or not np.any(np.diff(np.linalg.eigvalsh(own.reference[0])) < tolerance):
        return
    before = fingerprint(hamiltonian)
    for u in islice(rotations_onto(own, hamiltonian), ATTEMPTS // 2):
        if level_shift(before, fingerprint(hamiltonian.rotated(u)), hamiltonian.norb) < tolerance:
            yield u[0]
