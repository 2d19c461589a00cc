"""A state on the device, and the vector of two neighbouring sites. Both are in double precision."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...mps.blocks import Blocks, Bond
from ...mps.roots import root_weights
from ...mps.schmidt import count_kept
from ...mps.state import LOCAL_STATES, MPS, bond_dims, fuse
from .device import Device

Site = dict[Any, Tensor]  # padded blocks. The one that carries the roots has them on a first axis


class Half:
    """The `blocks` of one site, side by side for each label of the bond in a pair's middle.

    `middles` and `outers` number each block's labels, and `sizes` are those of the outer one.
    """

    def __init__(self, blocks: Blocks, on_left: bool) -> None:
        order = 1 if on_left else -1
        self.blocks, (self.outer, middle) = blocks, (blocks.left, blocks.right)[::order]
        self.outers, self.middles = (blocks.lefts, blocks.rights)[::order]
        self.sizes = self.outer.sizes[self.outers]
        self.members = [np.flatnonzero(self.middles == k) for k in range(len(middle.labels))]
        self.totals = np.array([self.sizes[own].sum() for own in self.members])
        self.offsets = np.zeros(len(blocks.keys), int)
        for own in self.members:
            self.offsets[own] = np.cumsum(self.sizes[own]) - self.sizes[own]

    def states(self, middle: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the block of each state of a middle label, and the state's place in it."""
        blocks = np.repeat(own := self.members[middle], self.sizes[own])
        return blocks, np.arange(len(blocks)) - self.offsets[blocks]

    def real(self, middle: int) -> np.ndarray:
        """Return the states of a middle label that are no padding."""
        blocks, places = self.states(middle)
        return np.flatnonzero(places < self.outer.dims[self.outers[blocks]])


class Split(NamedTuple):
    sites: tuple[Site, Site]
    bond: Bond
    discarded_weight: float


def _middle_labels(left: Bond, right: Bond, irreps: Sequence[int | None]) -> list[Any]:
    states, labels = LOCAL_STATES[left.symmetry][: 1 if irreps[0] is None else None], set[Any]()
    for label in left.labels:
        for local in states:
            irrep = label[2] ^ (irreps[0] or 0) * (local[0] % 2)
            labels.update((*x, irrep) for x in fuse(left.symmetry, label, local))
    reached = Bond(left.symmetry, dict.fromkeys(labels, 0))
    return [reached.labels[k] for k in np.unique(Blocks(reached, right, irreps[1]).lefts)]


class Pair:
    """The space of two sites between two bonds: a matrix for each label in the middle.

    A site with no irrep is left out, so that this serves one site or none as well.
    """

    def __init__(
        self, device: Device, left: Bond, right: Bond, irreps: Sequence[int | None]
    ) -> None:
        self.device, labels = device, _middle_labels(left, right, irreps)
        self.middle = Bond(left.symmetry, dict.fromkeys(labels, 0))
        self.halves = (
            Half(Blocks(left, self.middle, irreps[0]), on_left=True),
            Half(Blocks(self.middle, right, irreps[1]), on_left=False),
        )
        self.heights, self.widths = (half.totals for half in self.halves)
        sizes = self.heights * self.widths
        self.starts, self.size = np.cumsum(sizes) - sizes, int(sizes.sum())

    def places(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets and the strides of the matrices that belong to two sites' blocks."""
        middles = self.halves[0].middles[first]
        rows, widths = self.halves[0].offsets[first], self.widths[middles]
        return self.starts[middles] + rows * widths + self.halves[1].offsets[second], widths

    def matrices(self, x: Tensor) -> list[Tensor]:
        """Return views of the vectors, at [root, left state, right state] for each middle label."""
        shapes = zip(self.starts.tolist(), self.heights.tolist(), self.widths.tolist())
        return [x[:, start : start + m * n].unflatten(1, (m, n)) for start, m, n in shapes]

    def _side(self, site: Site | None, side: int, middle: int) -> Tensor | None:
        """Return a site's blocks at [root, outer state, middle state], or None if it has none."""
        half, own = self.halves[side], self.halves[side].members[middle]
        if site is None:
            return torch.eye(half.totals[middle], dtype=torch.float64, device=self.device.place)[
                None
            ]
        blocks = [site.get(half.blocks.keys[k]) for k in own]
        blocks = [x.mT if side and x is not None else x for x in blocks]
        if (some := next((x for x in blocks if x is not None), None)) is None:
            return None
        zeros = (some.new_zeros(len(some), size, some.shape[2]) for size in half.sizes[own])
        return torch.cat([zero if x is None else x for x, zero in zip(blocks, zeros)], 1)

    def join(self, first: Site | None, second: Site | None) -> Tensor:
        """Return the vectors of two sites, with a row for each root."""
        x = self.device.zeros(
            max(len(block) for site in (first, second) if site for block in site.values()),
            self.size,
        )
        for middle, matrix in enumerate(self.matrices(x)):
            left, right = self._side(first, 0, middle), self._side(second, 1, middle)
            if left is not None and right is not None:
                matrix[:] = left @ right.mT
        return x

    def _blocks(self, side: int, middle: int, matrix: Tensor) -> Site:
        """Return the inverse of `_side`."""
        half, own = self.halves[side], self.halves[side].members[middle]
        parts = matrix.split(half.sizes[own].tolist(), 1)
        return {half.blocks.keys[k]: x.mT if side else x for k, x in zip(own, parts)}

    def as_site(self, x: Tensor, side: int) -> Site:
        """Return vectors as the one site on this `side`. The other must have been left out."""
        matrices = (matrix.mT if side else matrix for matrix in self.matrices(x))
        blocks = (self._blocks(side, *item) for item in enumerate(matrices))
        return {key: block for own in blocks for key, block in own.items()}

    def split(
        self, x: Tensor, weights: Tensor, forward: bool, bond_dim: int | None, cutoff: float
    ) -> Split:
        """Return an isometry for the roots' weighted mean, and the roots in its basis.

        The isometry is the first site if the sweep goes `forward`, and else the second.
        """
        device, side, labels = self.device, int(not forward), self.middle.labels
        matrices = [matrix.mT if side else matrix for matrix in self.matrices(x)]
        reals = [device.array(self.halves[side].real(k)) for k in range(len(labels))]
        scales = (weights / x.square().sum(1)).sqrt()[:, None, None]
        wide = (
            (scales * m[:, real]).transpose(0, 1).flatten(1) for m, real in zip(matrices, reals)
        )
        spectra = device.spectra([rows @ rows.T for rows in wide])
        ranks = (len(x) * len(self.halves[1 - side].real(k)) for k in range(len(labels)))
        values = {
            a: w[::-1][:rank].clip(0) ** 0.5 for a, (w, _), rank in zip(labels, spectra, ranks)
        }
        kept = count_kept(values, bond_dim, cutoff**0.5)
        bond, sites = Bond(self.middle.symmetry, kept, device.multiple), (Site(), Site())
        for label, size in zip(bond.labels, bond.sizes.tolist()):
            k = self.middle.index[label]
            basis = device.zeros(1, matrices[k].shape[1], size)
            basis[0, reals[k], : kept[label]] = spectra[k][1][:, -kept[label] :].flip(1)
            sites[side].update(self._blocks(side, k, basis))
            sites[1 - side].update(self._blocks(1 - side, k, matrices[k].mT @ basis))
        discarded = sum(np.square(own[kept.get(a, 0) :]).sum() for a, own in values.items())
        return Split(sites, bond, float(discarded))


class Chain:
    """The `sites` and `bonds` of a state with irreps, which is right-canonical at first."""

    def __init__(self, device: Device, state: MPS, orbsym: np.ndarray) -> None:
        self.device, self.sector, self.orbsym = device, state.sector, orbsym.tolist()
        dims = bond_dims(state)
        dims[0] = dict.fromkeys(dims[0], 1)
        self.bonds = [Bond(state.symmetry, own, device.multiple) for own in dims]
        self.sites: list[Site] = [
            {key: device.padded(block)[None] for key, block in site.items()} for site in state.sites
        ]
        for key, block in state.sites[0].items():
            self.sites[0][key] = torch.stack([device.padded(row[None]) for row in block])

    def pair(self, bond: int, sites: Sequence[int | None]) -> Pair:
        """Return the space of the `sites` on both sides of a bond. Each may be None."""
        left, right = bond - (sites[0] is not None), bond + (sites[1] is not None)
        irreps = [None if k is None else self.orbsym[k] for k in sites]
        return Pair(self.device, self.bonds[left], self.bonds[right], irreps)

    def vectors(self, pair: Pair, sites: Sequence[int | None]) -> Tensor:
        return pair.join(*(None if k is None else self.sites[k] for k in sites))

    def blocks(self, site: int) -> Blocks:
        return Blocks(self.bonds[site], self.bonds[site + 1], self.orbsym[site])

    def absorb(self, site: int, carried: Site, forward: bool) -> None:
        """Multiply a site by the matrices on the bond that the sweep has just left."""
        side, matrices = 0 if forward else 2, {key[0]: x for key, x in carried.items()}
        self.sites[site] = {
            key: matrices[key[side]] @ x if forward else x @ matrices[key[side]]
            for key, x in self.sites[site].items()
            if key[side] in matrices
        }

    def state(self, weights: Sequence[float]) -> MPS:
        """Return the state with these weights for its roots, which must be on the first site."""
        sites = []
        for k, site in enumerate(self.sites):
            left, right = (dict(zip(x.labels, x.dims.tolist())) for x in self.bonds[k : k + 2])
            own = ((key, x) for key, x in site.items() if key[0] in left and key[2] in right)
            cut = ((key, x[:, : left[key[0]], : right[key[2]]].flatten(0, 1)) for key, x in own)
            sites.append({key: np.ascontiguousarray(self.device.numpy(x)) for key, x in cut})
        scales = np.sqrt(weights / root_weights(MPS(self.sector, sites)))
        sites[0] = {key: scales[:, None] * block for key, block in sites[0].items()}
        return MPS(self.sector, sites)
