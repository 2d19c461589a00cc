"""Between a small spin-adapted MPS and its vector of configuration state functions."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import product

import numpy as np
from pyscf.fci import cistring
from scipy import sparse

from .schmidt import svd
from .spin import LOCAL_INDEX, clebsch_gordan, projections
from .state import LOCAL_STATES, MPS, Key, Label, Sector, Site, exact_dims, fuse


class SpinFunctions:
    """The genealogical functions of a sector. Each is a path through the labels of the bonds.

    Vectors are rows, with one for each root.

    Attributes:
        expansion: The functions as columns of determinants, in the order of PySCF's FCI vector.
        open_shells: For each function, the bits of its singly occupied orbitals.
    """

    def __init__(self, sector: Sector) -> None:
        self.sector = sector
        self._counts: list[dict[Label, int]] = [{sector.first_label: 1}]  # of paths to each label
        self._starts: list[dict[Key, int]] = []  # where those through each block begin among them
        for labels in exact_dims(sector)[1:]:
            before, counts, starts = self._counts[-1], defaultdict[Label, int](int), {}
            for left, local in product(before, LOCAL_STATES["su2"]):
                for right in (x for x in fuse("su2", left, local) if x in labels):
                    starts[left, local, right] = counts[right]
                    counts[right] += before[left]
            self._counts.append(counts)
            self._starts.append(starts)
        (paths, *strings), values = self._determinants()
        sizes = [cistring.num_strings(sector.norb, count) for count in sector.nelec]
        alpha, beta = (cistring.strs2addr(sector.norb, *x) for x in zip(sector.nelec, strings))
        shape = sizes[0] * sizes[1], self._counts[-1][sector.last_label]
        self.expansion = sparse.csr_array((values, (alpha * sizes[1] + beta, paths)), shape)
        self.open_shells = np.zeros(shape[1], int)
        self.open_shells[paths] = strings[0] ^ strings[1]

    def _steps(self, k: int, left: Label, m: int) -> Iterator[tuple[Key, int, float]]:
        for key in (key for key in self._starts[k] if key[0] == left):
            for s in projections(key[1][1]):
                if factor := clebsch_gordan(left[1], m, key[1][1], s, key[2][1], m + s):
                    yield key, s, factor

    def _determinants(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows (path, alpha string, beta string), and the coefficient of each column.

        The phases are those of `to_sz` and `determinants`.
        """
        excess = self.sector.nelec[0] - self.sector.nelec[1]
        first = np.zeros((3, 1), int), np.full(1, (abs(excess) + 1) ** 0.5)
        begun = {(self.sector.first_label, -excess): first}
        for k, starts in enumerate(self._starts):
            grown = defaultdict(list)
            for (left, m), (rows, values) in begun.items():
                for key, s, factor in self._steps(k, left, m):
                    beta, alpha = divmod(LOCAL_INDEX[key[1][0], s], 2)
                    sign = (-1) ** (alpha * ((left[0] - m - excess) // 2))
                    added = [[starts[key]], [alpha << k], [beta << k]]
                    grown[key[2], m + s].append((rows + added, sign * factor * values))
            begun = {
                end: (np.hstack([x for x, _ in parts]), np.hstack([x for _, x in parts]))
                for end, parts in grown.items()
            }
        return begun[self.sector.last_label, 0]

    def irreps(self, orbsym: tuple[int, ...]) -> np.ndarray:
        """Return each function's irrep, in the numbering of D2h in which products are XORs."""
        return np.bitwise_xor.reduce(
            [x * (self.open_shells >> k & 1) for k, x in enumerate(orbsym)]
        )

    def vectors(self, state: MPS) -> np.ndarray:
        roots = state.nroots
        amplitudes = {self.sector.first_label: np.eye(roots)}  # at [(path, root), bond state]
        for site, starts, counts in zip(state.sites, self._starts, self._counts[1:]):
            before, amplitudes = amplitudes, {}
            for key, block in site.items():
                if key in starts and key[0] in before:
                    if key[2] not in amplitudes:
                        amplitudes[key[2]] = np.zeros((counts[key[2]] * roots, block.shape[1]))
                    part = before[key[0]] @ block
                    amplitudes[key[2]][starts[key] * roots :][: len(part)] = part
        return amplitudes[self.sector.last_label].reshape(-1, roots).T

    def state(self, vectors: np.ndarray) -> MPS:
        """Return the right-canonical joint state of these roots, with nothing truncated."""
        roots, sites = len(vectors), list[Site]()
        amplitudes = {self.sector.last_label: vectors.T.reshape(-1, 1)}
        for starts, counts in zip(self._starts[::-1], self._counts[-2::-1]):
            after, amplitudes, site = amplitudes, {}, {}
            for left, count in counts.items():
                keys = [key for key in starts if key[0] == left]
                parts = [after[key[2]][starts[key] * roots :][: count * roots] for key in keys]
                u, values, rows = svd(np.hstack(parts))
                amplitudes[left] = u * values
                for key, part in zip(keys, parts):
                    site[key], rows = rows[:, : part.shape[1]], rows[:, part.shape[1] :]
            sites.append(site)
        sites[-1] = {key: amplitudes[key[0]] @ block for key, block in sites[-1].items()}
        return MPS(self.sector, sites[::-1])


spin_functions = lru_cache(8)(SpinFunctions)
