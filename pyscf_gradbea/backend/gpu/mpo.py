"""The conventional MPO, filled from the integrals.

A term of H is a path of site operators, which `mps/channels.py` works out. At each bond the term is
named by the shorter of its two parts: the operators on its left, or those still to come. Terms with
one name and the same sites share a channel. The integral enters where the name changes sides.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from math import comb
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo
from scipy.sparse import coo_array

from ...hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of
from ...mps.channels import Product, hopping_products, pair_products
from ...mps.spin import SiteOperator, identity
from ...mps.state import Label


class Move(NamedTuple):
    """One site's operator in a term, between two labels, and the ladder operators up to it."""

    before: Label
    operator: SiteOperator
    after: Label
    ladders: int


Path = tuple[Move, ...]
Way = tuple[int, tuple[int, ...], float]  # a product, the move that fills each slot, and a factor


class Name(NamedTuple):
    """The moves to the `left` of a bond, or else those to its right."""

    left: bool
    moves: Path

    @property
    def label(self) -> Label:
        if not self.moves:
            return 0, 0
        return self.moves[-1].after if self.left else self.moves[0].before

    def ways(self, bond: int, norb: int) -> int:
        """Return the number of ways to place the moves."""
        return comb(bond if self.left else norb - bond, len(self.moves))

    def sites(self, bond: int, norb: int) -> np.ndarray:
        """Return those ways at [move, way]. The ones that use the bond's own site come last."""
        size = bond if self.left else norb - bond
        ways = np.zeros((0, 1), int), np.arange(size)[None], np.tril_indices(size, -1)[::-1]
        chosen = np.asarray(ways[len(self.moves)])
        return chosen if self.left else norb - 1 - chosen[::-1]


NOTHING, EVERYTHING = Name(True, ()), Name(False, ())


def _walks(product: Product, channel: int) -> Iterator[tuple[Path, tuple[Any, ...], float]]:
    """Yield each way from a channel to the whole product: its moves, their slots, its factor."""
    if channel == len(product.channels) - 1:
        yield (), (), 1.0
    for step in (x for x in product.steps if x.source == channel and x.variables):
        source, target = product.channels[channel], product.channels[step.target]
        whole = step.target == len(product.channels) - 1
        move = Move(
            source.label, step.operator, target.label, 4 if whole else len(target.variables)
        )
        for moves, slots, factor in _walks(product, step.target):
            yield (move, *moves), ([x.slot for x in step.variables], *slots), step.factor * factor


@cache
def _paths(symmetry: str) -> dict[Path, list[Way]]:
    paths = defaultdict(list)
    for products in hopping_products(symmetry), pair_products(symmetry):
        for number, product in enumerate(products):
            for moves, slots, factor in _walks(product, 0):
                places = sorted((slot, k) for k, own in enumerate(slots) for slot in own)
                paths[moves].append((number, tuple(k for _, k in places), factor))
    return paths


def _name(path: Path, done: int, in_left_half: bool) -> Name:
    ladders = path[done - 1].ladders if done else 0
    left = ladders < 2 or ladders == 2 and in_left_half
    return Name(left, path[:done] if left else path[done:])


@cache
def _names(symmetry: str, in_left_half: bool) -> list[Name]:
    cuts = ((path, done) for path in _paths(symmetry) for done in range(len(path) + 1))
    return list(dict.fromkeys(_name(*cut, in_left_half) for cut in cuts))


def channel_count(symmetry: str, bond: int, norb: int) -> int:
    """Return the number of channels at a bond, if no integral is zero."""
    return sum(x.ways(bond, norb) for x in _names(symmetry, bond <= norb // 2))


class Integrals(NamedTuple):
    """For each of `hopping_products` an array [a, b], and of `pair_products` one [a, b, c, d]."""

    one: np.ndarray
    two: tuple[np.ndarray, ...] = ()
    constant: float = 0.0

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, symmetry: str, constant: float = 0.0) -> "Integrals":
        """Return a Hamiltonian's, with `constant` in the place of its own."""
        interaction, norb = interaction_of(hamiltonian), hamiltonian.norb
        packed = interaction.spin_blocks() if symmetry == "sz" else interaction.packed()[:1]
        blocks = [ao2mo.restore(1, x, norb) / 2 for x in packed]
        if symmetry == "sz":
            blocks.insert(2, blocks[1].transpose(2, 3, 0, 1))
        return cls(
            h1_by_spin(hamiltonian), tuple(x.transpose(0, 2, 3, 1) for x in blocks), constant
        )

    def weights(self, ways: list[Way], sites: list[Any]) -> Any:
        """Return the weights of one path's terms, whose moves are on these `sites`."""
        arrays: dict[int, Any] = {2: self.one[[0, -1]], 4: self.two}
        return sum(
            factor * arrays[len(moves)][product][tuple(sites[k] for k in moves)]
            for product, moves, factor in ways
            if len(arrays[len(moves)])
        )


class Channels:
    """All channels of one bond. `labels` are at [channel, (electrons, spin, irrep)]."""

    def __init__(self, symmetry: str, bond: int, orbsym: np.ndarray) -> None:
        norb, self.in_left_half = len(orbsym), bond <= len(orbsym) // 2
        edges = {0: [NOTHING], norb: [EVERYTHING]}
        names = edges.get(bond) or _names(symmetry, self.in_left_half)
        self.sites = {name: name.sites(bond, norb) for name in names}
        ends = np.cumsum([x.shape[1] for x in self.sites.values()])
        self.numbers = dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1])))
        self.labels = np.zeros((ends[-1], 3), int)
        for name, numbers in self.numbers.items():
            self.labels[numbers, :2] = name.label
            for move, sites in zip(name.moves, self.sites[name]):
                self.labels[numbers, 2] ^= orbsym[sites] * (move.operator.label[0] % 2)


Piece = tuple[SiteOperator, Any, Any, Any]  # an operator, and its rows, columns and weights


def _renamings(symmetry: str, left: Channels, right: Channels) -> Iterator[Piece]:
    """Yield the steps with no integral: each name passes the site, or takes its operator."""
    for name in left.numbers | right.numbers:
        own, other = (right, left) if name.left else (left, right)
        order, shorter = -1 if name.left else 1, name.moves[:-1] if name.left else name.moves[1:]
        if name not in own.numbers:
            continue
        numbers, passing = own.numbers[name], other.numbers.get(name, np.zeros(0, int))
        rows, columns = (numbers[: len(passing)], passing)[::order]
        yield identity(symmetry), rows, columns, 1.0
        if name.moves and (before := other.numbers.get(Name(name.left, shorter))) is not None:
            operator = name.moves[-1 if name.left else 0].operator
            rows, columns = (numbers[len(numbers) - len(before) :], before)[::order]
            yield operator, rows, columns, 1.0


def _changes_of_side(
    symmetry: str, integrals: Integrals, site: int, left: Channels, right: Channels
) -> Iterator[Piece]:
    for path, ways in _paths(symmetry).items():
        for done, here in ((done, here) for done in range(len(path)) for here in (0, 1)):
            old, new = (
                _name(path, done, left.in_left_half),
                _name(path, done + here, right.in_left_half),
            )
            if old.left and not new.left and old in left.numbers and new in right.numbers:
                sites = [*left.sites[old][:, :, None], *[site] * here, *right.sites[new]]
                shape = len(left.numbers[old]), len(right.numbers[new])
                weights = np.broadcast_to(integrals.weights(ways, sites), shape)
                rows, columns = np.nonzero(weights)
                operator = path[done].operator if here else identity(symmetry)
                places = left.numbers[old][rows], right.numbers[new][columns]
                yield operator, *places, weights[rows, columns]
    if not site and integrals.constant:
        yield identity(symmetry), 0, right.numbers[EVERYTHING], integrals.constant


class SiteMatrix(NamedTuple):
    """The entries of one site's matrix of operators."""

    operators: np.ndarray  # their numbers in `MPO.operators`
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


class MPO:
    """The matrices of each site, and the `labels` of each bond's channels.

    Channels that no term needs are left out, and the others are sorted by label.
    """

    def __init__(self, symmetry: str, integrals: Integrals, orbsym: np.ndarray) -> None:
        self.symmetry, self.orbsym, norb = symmetry, orbsym, len(orbsym)
        moves = (move.operator for path in _paths(symmetry) for move in path)
        self.operators = list(dict.fromkeys([identity(symmetry), *moves]))
        bonds = [Channels(symmetry, bond, orbsym) for bond in range(norb + 1)]
        sites = [self._matrix(integrals, k, *bonds[k : k + 2]) for k in range(norb)]
        self.labels, renumbered = [], []
        for bond, used in zip(bonds, self._used(bonds, sites)):
            kept = np.flatnonzero(used)[np.lexsort(bond.labels[used].T[::-1])]
            self.labels.append(bond.labels[kept])
            renumbered.append(np.full(len(used), -1, np.int32))
            renumbered[-1][kept] = np.arange(len(kept))
        self.sites = []
        for site, rows, columns in zip(sites, renumbered, renumbered[1:]):
            site = site._replace(rows=rows[site.rows], columns=columns[site.columns])
            needed = np.minimum(site.rows, site.columns) >= 0
            self.sites.append(SiteMatrix(*(x[needed] for x in site)))

    def _matrix(self, integrals: Integrals, site: int, *bonds: Channels) -> SiteMatrix:
        numbers = {operator: k for k, operator in enumerate(self.operators)}
        pieces = (
            *_renamings(self.symmetry, *bonds),
            *_changes_of_side(self.symmetry, integrals, site, *bonds),
        )
        columns = zip(*(np.broadcast_arrays(numbers[x], *rest) for x, *rest in pieces))
        matrix = SiteMatrix(*map(np.concatenate, columns))
        odd = np.array([x.label[0] % 2 for x in self.operators])[matrix.operators]
        irreps = bonds[0].labels[matrix.rows, 2] ^ bonds[1].labels[matrix.columns, 2]
        return SiteMatrix(*(x[irreps == odd * self.orbsym[site]] for x in matrix))

    @staticmethod
    def _used(bonds: list[Channels], sites: list[SiteMatrix]) -> list[np.ndarray]:
        """Return which channels lie on a way from one end to the other."""
        reached, needed = ([np.zeros(len(x.labels), bool) for x in bonds] for _ in range(2))
        reached[0][:] = needed[-1][:] = True
        for k, site in enumerate(sites):
            reached[k + 1][site.columns[reached[k][site.rows]]] = True
        for k, site in reversed(list(enumerate(sites))):
            needed[k][site.rows[needed[k + 1][site.columns]]] = True
        used = [a & b for a, b in zip(reached, needed)]
        for bond, own in zip(bonds, used):  # so that even a Hamiltonian of zeros has a channel
            own[bond.numbers.get(NOTHING, 0)] = True
        return used

    def stacked(self, site: int | None, bond: int, by_rows: bool) -> coo_array:
        """Return a site's matrices for all operators, one above the other or side by side.

        No site stands for the identity at `bond`.
        """
        if site is None:
            own = np.arange(len(self.labels[bond]))
            matrix, shape = SiteMatrix(0 * own, own, own, np.ones(len(own))), [len(own)] * 2
        else:
            matrix, shape = self.sites[site], [len(x) for x in self.labels[site : site + 2]]
        places, side = [matrix.rows, matrix.columns], 0 if by_rows else 1
        places[side] = places[side] + matrix.operators * shape[side]
        shape[side] *= len(self.operators)
        return coo_array((matrix.weights, tuple(places)), tuple(shape))
