"""Rotations of two neighbouring modes, applied to a state exactly and then truncated."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache

import numpy as np

from .schmidt import Spectrum, count_kept, schmidt_form, svd
from .spin import hoppings
from .state import LOCAL_STATES, MPS, Key, Label, Site, fuse
from .transfer import links


@cache
def _generators(
    symmetry: str, left: Label, right: Label
) -> tuple[list[tuple[Key, Key]], np.ndarray]:
    """The ways from `left` to `right` over two sites, and E_12 − E_21 on them for each spin."""
    states = LOCAL_STATES[symmetry]
    paths = [
        ((left, a, middle), (middle, b, right))
        for a in states
        for middle in fuse(symmetry, left, a)
        for b in states
        if right in fuse(symmetry, middle, b)
    ]
    hops = np.zeros((len(hoppings(symmetry)), len(paths), len(paths)))
    for matrix, hopping in zip(hops, hoppings(symmetry)):
        rank = hopping.create.label[1]
        for bra, ket, first in links(symmetry, (left, left), (0, rank), hopping.create):
            for bra2, ket2, second in links(
                symmetry, (bra[2], ket[2]), (rank, 0), hopping.annihilate
            ):
                if bra2[2] == ket2[2] == right:
                    matrix[paths.index((bra, bra2)), paths.index((ket, ket2))] = first * second
    return paths, hops - hops.transpose(0, 2, 1)


@cache
def _eigenmodes(symmetry: str, left: Label, right: Label) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh(1j * _generators(symmetry, left, right)[1])


class Bond:
    """The two-site wave function around a bond, where the rest of the chain is canonical."""

    def __init__(self, symmetry: str, first: Site, second: Site) -> None:
        self.symmetry = symmetry
        ends = {
            (a[0], b[2]): (len(x), y.shape[1])
            for a, x in first.items()
            for b, y in second.items()
            if a[2] == b[0]
        }
        self.amplitudes = {}
        self.rows: dict[Label, dict[Key, slice]] = defaultdict(dict)
        self.columns: dict[Label, dict[Key, slice]] = defaultdict(dict)
        for pair, shape in ends.items():
            paths = _generators(symmetry, *pair)[0]
            self.amplitudes[pair] = np.array(
                [
                    first[a] @ second[b] if a in first and b in second else np.zeros(shape)
                    for a, b in paths
                ]
            )
            for a, b in paths:
                for places, key, size in (
                    (self.rows[a[2]], a, shape[0]),
                    (self.columns[a[2]], b, shape[1]),
                ):
                    end = _extent(places)
                    places.setdefault(key, slice(end, end + size))

    def _matrices(self, angles: np.ndarray) -> dict[Label, np.ndarray]:
        """Of exp(Σ_spin angle (E_12 − E_21))|ψ>, for each label of the bond."""
        found = {a: np.zeros((_extent(self.rows[a]), _extent(self.columns[a]))) for a in self.rows}
        for pair, amplitudes in self.amplitudes.items():
            values, vectors = _eigenmodes(self.symmetry, *pair)
            phases = np.exp(-1j * angles[:, None] * values)
            gates = (vectors * phases[:, None, :] @ vectors.conj().transpose(0, 2, 1)).real
            gate = gates[0] if len(gates) == 1 else gates[0] @ gates[1]
            turned = (gate @ amplitudes.reshape(len(gate), -1)).reshape(amplitudes.shape)
            for (a, b), block in zip(_generators(self.symmetry, *pair)[0], turned):
                found[a[2]][self.rows[a[2]][a], self.columns[a[2]][b]] = block
        return found

    def spectrum(self, angles: np.ndarray) -> Spectrum:
        return {a: np.linalg.svd(m, compute_uv=False) for a, m in self._matrices(angles).items()}

    def split(self, angles: np.ndarray, bond_dim: int) -> tuple[Site, Site]:
        """The rotated sites, of which the first is left-canonical."""
        parts = {label: svd(matrix) for label, matrix in self._matrices(angles).items()}
        kept = count_kept({label: part[1] for label, part in parts.items()}, bond_dim, 1e-12)
        norm = np.sqrt(sum(np.sum(parts[a][1][:count] ** 2) for a, count in kept.items()))
        first: Site = {}
        second: Site = {}
        for label, count in kept.items():
            u, s, vt = parts[label]
            first |= {key: u[rows, :count] for key, rows in self.rows[label].items()}
            weighted = s[:count, None] / norm * vt[:count]
            second |= {key: weighted[:, columns] for key, columns in self.columns[label].items()}
        return first, second


def _extent(places: dict[Key, slice]) -> int:
    return next(reversed(places.values())).stop if places else 0


def sweep_gates(
    u: np.ndarray, state: MPS, bond_dim: int, choose: Callable[[int, Bond], np.ndarray]
) -> tuple[np.ndarray, MPS]:
    """Rotates each pair of neighbours in turn, from the left, by the angles that `choose` gives.

    It gives one angle for each matrix in u. Returns the new orbitals and the state in them.
    """
    u, sites = u.copy(), list(schmidt_form(state).state.sites)
    for i in range(len(sites) - 1):
        bond = Bond(state.symmetry, sites[i], sites[i + 1])
        angles = choose(i, bond)
        sites[i : i + 2] = bond.split(angles, bond_dim)
        cos, sin = np.cos(angles), np.sin(angles)
        u[:, :, i : i + 2] = u[:, :, i : i + 2] @ np.array([[cos, -sin], [sin, cos]]).transpose(
            2, 0, 1
        )
    return u, MPS(state.sector, sites)
