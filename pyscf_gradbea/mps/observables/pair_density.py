"""The two-particle density matrix, in O(N³ D³ + N⁴ D²).

By its symmetries, only the elements of <a† b† c d> in which a† lies leftmost are needed. Each is
closed at the site of its third operator, between a left block that holds up to two operators and
a right block that holds at most one. All placements of those are stacked, so products are large.

block2 has its own, but ours needs no worker, outlives it, and checks block2's energies.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, Future
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...system.cores import thread_pool
from ..blocks import Blocks, Bond
from ..channels import Channel, Product, Step, pair_products
from ..gradient import one_particle_density
from ..schmidt import SchmidtForm
from ..stacks import CPU, Crossing, Processor, crossing
from ..state import Label

Move = tuple[Channel, Channel, Step]  # the step's source and target, and the step
Across = Callable[[Any, Any], None]  # adds its first stack, carried across a site, to its second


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

    def __init__(self, form: SchmidtForm, processor: Processor) -> None:
        self.symmetry, self.norb = form.state.symmetry, form.state.sector.norb
        self.processor = processor
        self.spectra = [*form.spectra, {form.state.sector.last_label: np.ones(1)}]
        dims = ({label: len(values) for label, values in own.items()} for own in self.spectra)
        self.bonds = [Bond(self.symmetry, own, processor.multiple) for own in dims]
        self.blocks = [Blocks(*sides) for sides in pairwise(self.bonds)]
        self.sites = [
            processor.packed({key: processor.padded(x) for key, x in site.items()}, blocks)
            for site, blocks in zip(form.state.sites, self.blocks)
        ]
        self._crossings: dict[Hashable, Crossing] = {}

    def zeros(self, count: int, bond: int, label: Label) -> Any:
        return self.processor.zeros(count, self.bonds[bond].layout(label).size)

    def weights(self, bond: int, power: int) -> Any:
        """Return a power of the Schmidt values, as a stack of one scalar operator."""
        values = {label: x**power for label, x in self.spectra[bond].items()}
        return self.processor.diagonal_row(self.bonds[bond], values)

    def crossing(self, k: int, move: Move, back: bool) -> Across:
        source, target, step = move
        if (key := (k, source.label, target.label, step.operator, back)) not in self._crossings:
            blocks, labels = self.blocks[k], (source.label, target.label)
            self._crossings[key] = crossing(blocks, blocks, labels, step.operator, back)
        found = self._crossings[key]
        across = found._replace(factors=step.factor * found.factors)
        return partial(self.processor.add, across, self.sites[k])


def _right_blocks(chain: _Chain, product: Product) -> list[dict[Channel, np.ndarray]]:
    """Return, for each site, what completes a channel of three or four operators to the right of
    it.
    """
    whole = product.channels[-1]
    moves = [move for move in _moves(product) if len(move[0].variables) == 3]
    result = [{whole: chain.weights(chain.norb, 0)}]
    for k in range(chain.norb - 1, 0, -1):
        blocks = {source: chain.zeros(chain.norb - k, k, source.label) for source, _, _ in moves}
        for source, target, step in moves:
            if target in result[-1]:
                rows = blocks[source][:1] if target == whole else blocks[source][1:]
                chain.crossing(k, (source, target, step), True)(result[-1][target], rows)
        result.append(blocks | {whole: chain.weights(k, 0)})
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
    size = chain.processor.task_size // (grown.shape[1] + 1) + 1
    for move in moves:
        if (old := left.get(_name(move[0]))) is not None:
            new, across = grown[starts[len(move[2].variables)] :], chain.crossing(k, move, False)
            for i in range(0, len(old), size):
                tasks.append(pool.submit(across, old[i : i + size], new[i:]))
    return grown, tasks


def _closed(processor: Processor, left: Any, closings: list[tuple[Across, Any]]) -> list[Any]:
    """Return the scalar products of `left` with each right block, once that has crossed."""
    ends = np.cumsum([len(right) for _, right in closings])
    back = processor.zeros(ends[-1], left.shape[1])
    for (across, right), end in zip(closings, ends):
        across(right, back[end - len(right) :])
    return np.hsplit(processor.numpy(left @ back.T), ends[:-1])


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
        left[_name(products[0].channels[0])] = chain.weights(k, 2)
        closings = defaultdict(list)
        places: dict[Hashable, list[Any]] = defaultdict(list)
        for output, (product, right) in enumerate(zip(products, rights)):
            for move in _moves(product):
                if (name := _name(move[0])) in left and move[1] in right[k]:
                    closings[name].append((chain.crossing(k, move, True), right[k][move[1]]))
                    places[name].append((output, *_index(norb, k, move)))
        closed = {
            name: pool.submit(_closed, chain.processor, left[name], x)
            for name, x in closings.items()
        }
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
    form: SchmidtForm,
    threads: int = 1,
    check_deadline: Callable[[], None] = lambda: None,
    processor: Processor = CPU,
) -> np.ndarray:
    """Return <c†_i c†_k c_l c_j> at [block, i, j, k, l]: one block, or aa, ab and bb in `sz`."""
    with threadpool_limits(1), thread_pool(threads) as pool:
        chain = _Chain(form, processor)
        return _from_leftmost_elements(_leftmost_elements(chain, pool, check_deadline))


def traced(pairs: np.ndarray, form: SchmidtForm) -> np.ndarray:
    """Return `one_particle_density` from the state's pairs, which costs next to nothing."""
    if (others := sum(form.state.sector.nelec) - 1) < 1:
        return one_particle_density(form)
    own = np.einsum("sijkk->sij", pairs[::2])
    if len(pairs) > 1:
        own += [np.einsum("ijkk->ij", pairs[1]), np.einsum("kkij->ij", pairs[1])]
    return own / others
