"""The two-particle density matrix, in O(N³ D³ + N⁴ D²).

By its symmetries, only the elements of <a† b† c d> in which a† lies leftmost are needed. Each is
closed at the site of its third operator, between a left block that holds up to two operators and
a right block that holds at most one. All placements of those are stacked, so products are large.

block2 has its own, but ours needs no worker, outlives it, and checks block2's energies.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, Future
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...system.cores import thread_pool
from ..channels import Channel, Product, Step, pair_products
from ..schmidt import SchmidtForm
from ..stacks import Crossing, PackedSite, crossing, diagonal_row, layout
from ..state import Label

TASK_SIZE = 1 << 19  # numbers in the rows that a thread takes at once

Move = tuple[Channel, Channel, Step]  # the step's source and target, and the step


def _moves(product: Product) -> Iterator[Move]:
    """Return the steps on which no operator lies to the left of a†."""
    for step in product.steps:
        ends = product.channels[step.source], product.channels[step.target]
        if all(end.variables[0].slot == 0 for end in ends if end.variables):
            if not (first := ends[0]).variables:  # operators on one site share being leftmost
                step = step._replace(factor=step.factor / max(len(step.variables), 1))
            yield first, ends[1], step


def _name(channel: Channel) -> Hashable:
    """Return a name that is the same for left-block operators that differ only in the slots that
    they fill.
    """
    return channel.label, *(variable._replace(slot=0) for variable in channel.variables)


@cache
def _openings(symmetry: str) -> dict[Hashable, list[Move]]:
    """Return, for each left-block operator, the steps that lead to it."""
    result: dict[Hashable, dict[Hashable, Move]] = defaultdict(dict)
    for product in pair_products(symmetry):
        for source, target, step in _moves(product):
            if 1 <= len(target.variables) <= 2:
                result[_name(target)][_name(source)] = source, target, step
    return {name: list(moves.values()) for name, moves in result.items()}


@cache
def _placements(count: int, sites: int) -> tuple[np.ndarray, ...]:
    """Return the sites of `count` operators in a left block, in the order in which they are
    stacked.
    """
    return ((), (np.arange(sites),), np.tril_indices(sites)[::-1])[count]


class _Chain:
    """A state's bonds and sites, in the form that stacks of operators need."""

    def __init__(self, form: SchmidtForm) -> None:
        self.symmetry, self.norb = form.state.symmetry, form.state.sector.norb
        self.bonds = [*form.spectra, {form.state.sector.last_label: np.ones(1)}]
        self.sites = [PackedSite.of(site) for site in form.state.sites]
        self.layout = cache(lambda k, label: layout(self.symmetry, self.bonds[k], label))
        self._crossings: dict[Hashable, Crossing] = {}

    def zeros(self, count: int, bond: int, label: Label) -> np.ndarray:
        return np.zeros((count, self.layout(bond, label).size))

    def crossing(self, k: int, move: Move, back: bool) -> Crossing:
        source, target, step = move
        if (key := (k, source.label, target.label, step.operator, back)) not in self._crossings:
            sides = self.layout(k, source.label), self.layout(k + 1, target.label)
            ranks = source.label[1], target.label[1]
            self._crossings[key] = crossing(
                self.symmetry, self.sites[k], sides, step.operator, ranks, back
            )
        found = self._crossings[key]
        return found._replace(factors=step.factor * found.factors)


def _right_blocks(chain: _Chain, product: Product) -> list[dict[Channel, np.ndarray]]:
    """Return, for each site, what completes a channel of three or four operators to the right of
    it.
    """
    whole = product.channels[-1]
    moves = [move for move in _moves(product) if len(move[0].variables) == 3]
    result = [{whole: np.ones((1, 1))}]
    for k in range(chain.norb - 1, 0, -1):
        blocks = {source: chain.zeros(chain.norb - k, k, source.label) for source, _, _ in moves}
        for source, target, step in moves:
            if target in result[-1]:
                rows = blocks[source][:1] if target == whole else blocks[source][1:]
                chain.crossing(k, (source, target, step), True).add(result[-1][target], rows)
        ones = {label: np.ones_like(values) for label, values in chain.bonds[k].items()}
        result.append(blocks | {whole: diagonal_row(ones)})
    return result[::-1]


def _grow(
    chain: _Chain, k: int, left: dict[Hashable, np.ndarray], moves: list[Move], pool: Executor
) -> tuple[np.ndarray, list[Future[None]]]:
    """Return a left-block operator past site k, and the tasks that fill it.

    Its old placements come first, then those that use k.
    """
    target = moves[0][1]
    starts = np.cumsum([0, *(k * (k + 1) // 2, k, 1)[-len(target.variables) - 1 :]])
    grown, tasks = chain.zeros(starts[-1], k + 1, target.label), []
    size = TASK_SIZE // (grown.shape[1] + 1) + 1
    for move in moves:
        if (old := left.get(_name(move[0]))) is not None:
            new, across = grown[starts[len(move[2].variables)] :], chain.crossing(k, move, False)
            for i in range(0, len(old), size):
                tasks.append(pool.submit(across.add, old[i : i + size], new[i:]))
    return grown, tasks


def _closed(left: np.ndarray, closings: list[tuple[Crossing, np.ndarray]]) -> list[np.ndarray]:
    """Return the scalar products of `left` with each right block, once that has crossed."""
    ends = np.cumsum([len(right) for _, right in closings])
    back = np.zeros((ends[-1], left.shape[1]))
    for (across, right), end in zip(closings, ends):
        across.add(right, back[end - len(right) :])
    return np.hsplit(left @ back.T, ends[:-1])


def _index(norb: int, k: int, move: Move) -> list[np.ndarray]:
    """Return the sites of the four operators, for the elements that `move` closes at k."""
    source, _, step = move
    index: list[np.ndarray] = [np.arange(k + 1, norb)] * 4
    for variable, places in zip(source.variables, _placements(len(source.variables), k)):
        index[variable.slot] = places[:, None]
    for variable in step.variables:
        index[variable.slot] = np.full((1, 1), k)
    return index


def _leftmost_elements(
    chain: _Chain, pool: Executor, check_deadline: Callable[[], None]
) -> np.ndarray:
    """Return the elements at [product, a, b, c, d]."""
    products, norb = pair_products(chain.symmetry), chain.norb
    rights = list(pool.map(lambda product: _right_blocks(chain, product), products))
    result = np.zeros((len(products), *[norb] * 4))
    left: dict[Hashable, np.ndarray] = {}
    for k in range(norb):
        check_deadline()
        weights = {label: values**2 for label, values in chain.bonds[k].items()}
        left[_name(products[0].channels[0])] = diagonal_row(weights)
        closings = defaultdict(list)
        places: dict[Hashable, list[Any]] = defaultdict(list)
        for output, (product, right) in enumerate(zip(products, rights)):
            for move in _moves(product):
                if (name := _name(move[0])) in left and move[1] in right[k]:
                    closings[name].append((chain.crossing(k, move, True), right[k][move[1]]))
                    places[name].append((output, *_index(norb, k, move)))
        closed = {name: pool.submit(_closed, left[name], x) for name, x in closings.items()}
        openings = _openings(chain.symmetry) if k + 1 < norb else {}
        grown = {name: _grow(chain, k, left, moves, pool) for name, moves in openings.items()}
        for name, task in closed.items():
            for index, values in zip(places[name], task.result()):
                result[index] += values
        for _, tasks in grown.values():
            for filling in tasks:
                filling.result()
        left = {name: stack for name, (stack, _) in grown.items()}
    return result


def _add_mirror(array: np.ndarray, axes: tuple[int, ...]) -> None:
    """Do array += array.transpose(axes), which must exchange the first axis, in slices of it."""
    mirror, other = array.transpose(axes), axes[0]
    for i in range(len(array)):
        part: Any = i, *[slice(None)] * (other - 1), slice(i, None)
        array[part] = mirror[part] = array[part] + mirror[part]


def _from_leftmost_elements(parts: np.ndarray) -> np.ndarray:
    """Return the whole density, in the memory of `parts`."""
    for part in parts:
        _add_mirror(part, (3, 2, 1, 0))
    for same_spin in parts[::3]:
        _add_mirror(same_spin, (1, 0, 3, 2))
    if len(parts) == 4:
        parts[1] += parts[2].transpose(1, 0, 3, 2)
        parts[2] = parts[3]
    return parts[:3].transpose(0, 1, 4, 2, 3)


def pair_density(
    form: SchmidtForm, threads: int = 1, check_deadline: Callable[[], None] = lambda: None
) -> np.ndarray:
    """Return <c†_i c†_k c_l c_j> at [block, i, j, k, l]: one block, or aa, ab and bb in `sz`."""
    with threadpool_limits(1), thread_pool(threads) as pool:
        return _from_leftmost_elements(_leftmost_elements(_Chain(form), pool, check_deadline))
