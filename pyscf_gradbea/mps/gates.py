"""Rotations of two neighbouring modes, applied to a state exactly and then truncated."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache

import numpy as np

from .schmidt import Spectrum, count_kept, schmidt_form, singular_values, svd, weighted
from .spin import hoppings
from .state import LOCAL_STATES, MPS, Key, Label, Site, fuse
from .transfer import links


@cache
def _generators(
    symmetry: str, left: Label, right: Label
) -> tuple[list[tuple[Key, Key]], np.ndarray]:
    """Return the ways from `left` to `right` over two sites, and each spin's E_12 − E_21 there."""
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
        """Return the matrices of exp(Σ_spin angle (E_12 − E_21))|ψ>, for each label and each row of
        `angles`.
        """
        matrices = {
            a: np.zeros((len(angles), _extent(self.rows[a]), _extent(self.columns[a])))
            for a in self.rows
        }
        for pair, amplitudes in self.amplitudes.items():
            values, vectors = _eigenmodes(self.symmetry, *pair)
            phases = np.exp(-1j * angles.T[:, :, None, None] * values[:, None, None])
            gates = (vectors[:, None] * phases @ vectors[:, None].conj().swapaxes(2, 3)).real
            gate = gates[0] if len(gates) == 1 else gates[0] @ gates[1]
            turned = (gate @ amplitudes.reshape(len(amplitudes), -1)).reshape(-1, *amplitudes.shape)
            for (a, b), block in zip(_generators(self.symmetry, *pair)[0], turned.swapaxes(0, 1)):
                matrices[a[2]][:, self.rows[a[2]][a], self.columns[a[2]][b]] = block
        return matrices

    def spectra_along(
        self, angles: np.ndarray, direction: np.ndarray
    ) -> Callable[[float], Spectrum]:
        """Return the Schmidt values at angles + t × direction, whose entries are 0 or 1.

        At most two electrons turn, so the state has harmonics of t up to the second, and five
        samples give it exactly.
        """
        nodes = np.arange(5) * 2 * np.pi / 5
        samples = self._matrices(angles + nodes[:, None] * direction)

        def spectrum(t: float) -> Spectrum:
            shares = (1 + 2 * np.cos(t - nodes) + 2 * np.cos(2 * (t - nodes))) / 5
            return {
                a: singular_values((shares @ m.reshape(5, -1)).reshape(m.shape[1:]))
                for a, m in samples.items()
            }

        return spectrum

    def decompose(self, angles: np.ndarray, bond_dim: int) -> tuple[Site, Spectrum, Site]:
        """Return the rotated sites, left- and right-canonical, and their Schmidt values."""
        parts = {label: svd(matrix[0]) for label, matrix in self._matrices(angles[None]).items()}
        kept = count_kept({label: part[1] for label, part in parts.items()}, bond_dim, 1e-12)
        norm = np.sqrt(sum(np.sum(parts[a][1][:count] ** 2) for a, count in kept.items()))
        first: Site = {}
        second: Site = {}
        for label, count in kept.items():
            u, _, vt = parts[label]
            first |= {key: u[rows, :count] for key, rows in self.rows[label].items()}
            second |= {key: vt[:count, columns] for key, columns in self.columns[label].items()}
        return first, {a: parts[a][1][:count] / norm for a, count in kept.items()}, second

    def split(self, angles: np.ndarray, bond_dim: int) -> tuple[Site, Site]:
        """Return the rotated sites, of which the first is left-canonical."""
        first, spectrum, second = self.decompose(angles, bond_dim)
        return first, weighted(second, spectrum, 0)


def _extent(places: dict[Key, slice]) -> int:
    return next(reversed(places.values())).stop if places else 0


def _turn_orbitals(u: np.ndarray, i: int, angles: np.ndarray) -> None:
    cos, sin = np.cos(angles), np.sin(angles)
    u[:, :, i : i + 2] = u[:, :, i : i + 2] @ np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)


def sweep_gates(
    u: np.ndarray,
    state: MPS,
    bond_dim: int,
    choose: Callable[[int, Bond], np.ndarray],
    bonds: int | None = None,
) -> tuple[np.ndarray, MPS]:
    """Rotate each pair of neighbours in turn, from the left, by the angles that `choose` gives.

    It gives one angle for each matrix in u, and is asked for the first `bonds`, or all.
    Returns the new orbitals and the state in them.
    """
    u, sites = u.copy(), list(schmidt_form(state).state.sites)
    for i in range(len(sites) - 1)[:bonds]:
        bond = Bond(state.symmetry, sites[i], sites[i + 1])
        angles = choose(i, bond)
        sites[i : i + 2] = bond.split(angles, bond_dim)
        _turn_orbitals(u, i, angles)
    return u, MPS(state.sector, sites)


def sort_by_swaps(
    u: np.ndarray,
    state: MPS,
    targets: np.ndarray,
    bond_dim: int,
    check_deadline: Callable[[], None],
) -> tuple[np.ndarray, MPS]:
    """Take mode i to `targets[i]`. The state's centre goes to the nearest swap that is due."""
    u, targets, sites, centre = u.copy(), targets.copy(), list(schmidt_form(state).state.sites), 0
    while len(due := np.flatnonzero(np.diff(targets) < 0)):
        check_deadline()
        nearest = due[np.argmin(abs(due + 0.5 - centre))]
        i = centre if nearest >= centre else centre - 1
        angles = np.full(len(u), np.pi / 2 if i == nearest else 0.0)
        first, spectrum, second = Bond(state.symmetry, *sites[i : i + 2]).decompose(
            angles, bond_dim
        )
        sites[i : i + 2], centre = (first, second), 2 * i + 1 - centre
        sites[centre] = weighted(sites[centre], spectrum, 2 if centre == i else 0)
        _turn_orbitals(u, i, angles)
        if i == nearest:
            targets[[i, i + 1]] = targets[[i + 1, i]]
    return u, MPS(state.sector, sites)
