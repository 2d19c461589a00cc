"""The two-particle density matrix, in O(N³ D³ + N⁴ D²).

By its symmetries, only the elements of <a† b† c d> in which a† lies leftmost are needed. Each is
closed at the site of its third operator, between a left block that holds up to two operators and
a right block that holds at most one. All placements of those are stacked, so products are large.

block2 has its own, but ours needs no worker, outlives it, and checks block2's energies.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..channels import Channel, Product, Step, pair_products
from ..schmidt import SchmidtForm, Spectrum
from ..state import Site, fuse
from ..transfer import Environment, stack, transfer, transfer_back, weight_environment

THREADED_BLAS_BOND_DIM = 500  # below this, blocks are too small for a BLAS to share out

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


def _back(
    symmetry: str, site: Site, labels: Spectrum, move: Move, right: Environment
) -> Environment:
    source, target, step = move
    pairs = [(bra, ket) for ket in labels for bra in fuse(symmetry, ket, source.label)]
    ranks = source.label[1], target.label[1]
    return transfer_back(symmetry, site, pairs, step.operator, ranks, right, step.factor)


def _right_blocks(form: SchmidtForm, product: Product) -> list[dict[Channel, Environment]]:
    """Return, for each site, what completes a channel of three or four operators to the right of
    it.
    """
    symmetry, sites, whole = form.state.symmetry, form.state.sites, product.channels[-1]
    moves = [move for move in _moves(product) if len(move[0].variables) == 3]
    result = [{whole: {(form.state.sector.last_label,) * 2: np.ones((1, 1, 1))}}]
    for k in range(len(sites) - 1, 0, -1):
        parts: dict[Channel, list[Environment]] = defaultdict(lambda: [{}, {}])
        for source, target, step in moves:
            right = result[-1].get(target, {})
            moved = _back(symmetry, sites[k], form.spectra[k], (source, target, step), right)
            parts[source][target != whole] = moved
        blocks = {name: stack(both, (1, len(sites) - 1 - k)) for name, both in parts.items()}
        ones = {label: np.ones_like(values) for label, values in form.spectra[k].items()}
        result.append(blocks | {whole: weight_environment(ones)})
    return result[::-1]


def _grow(
    form: SchmidtForm, k: int, left: dict[Hashable, Environment], moves: list[Move]
) -> Environment:
    """Return a left-block operator past site k: its old placements, then those that use k."""
    symmetry, site, count = form.state.symmetry, form.state.sites[k], len(moves[0][1].variables)
    parts: list[Environment] = [{}] * (count + 1)
    for source, target, step in moves:
        ranks = source.label[1], target.label[1]
        env = left.get(_name(source), {})
        parts[len(step.variables)] = transfer(
            symmetry, site, env, step.operator, ranks, step.factor
        )
    return stack(parts, (k * (k + 1) // 2, k, 1)[-len(parts) :])


def _flat(env: Environment, like: Environment) -> np.ndarray:
    """Return a row for each operator, over the blocks that `like` has."""
    count = next(iter(env.values())).shape[1]
    ends = np.cumsum([block.shape[0] * block.shape[2] for block in like.values()])
    rows = np.zeros((count, ends[-1]))
    for pair, end in zip(like, ends):
        if pair in env:
            height, _, width = env[pair].shape
            place = rows[:, end - height * width : end].reshape(count, height, width)
            place[:] = env[pair].transpose(1, 0, 2)
    return rows


def _close(
    form: SchmidtForm,
    k: int,
    left: Environment,
    closings: list[tuple[Move, Environment, int]],
) -> list[tuple[Any, np.ndarray]]:
    """Return (index, values) of what each (move, right block, product) makes of an operator."""
    symmetry, sites = form.state.symmetry, form.state.sites
    rows, result = _flat(left, left), []
    for (source, target, step), right, output in closings:
        back = _back(symmetry, sites[k], form.spectra[k], (source, target, step), right)
        if back:
            index: list[np.ndarray] = [np.arange(k + 1, len(sites))] * 4
            for variable, places in zip(source.variables, _placements(len(source.variables), k)):
                index[variable.slot] = places[:, None]
            for variable in step.variables:
                index[variable.slot] = np.full((1, 1), k)
            result.append(((output, *index), rows @ _flat(back, left).T))
    return result


def _left_to_others(symmetry: str, half: int | None) -> set[Hashable]:
    """Return the left-block operators that the other half closes.

    Pairs are the work, so they come in turn.
    """
    if half is None:
        return set()
    openings = _openings(symmetry)
    pairs = [name for name, moves in openings.items() if len(moves[0][1].variables) == 2]
    rest = {_name(pair_products(symmetry)[0].channels[0]), *openings} - set(pairs)
    return set(pairs[half::2]) | (rest if half else set())


def _sweep(
    form: SchmidtForm, pool: Executor, skipped: set[Hashable], check_deadline: Callable[[], None]
) -> np.ndarray:
    symmetry, norb = form.state.symmetry, form.state.sector.norb
    products = pair_products(symmetry)
    openings = {
        name: moves
        for name, moves in _openings(symmetry).items()
        if name not in skipped or len(moves[0][1].variables) == 1
    }
    rights = list(pool.map(partial(_right_blocks, form), products))
    result = np.zeros((len(products), *[norb] * 4))
    left: dict[Hashable, Environment] = {}
    for k in range(norb):
        check_deadline()
        left[_name(products[0].channels[0])] = weight_environment(form.spectra[k])
        closings = defaultdict(list)
        for output, (product, right) in enumerate(zip(products, rights)):
            for source, target, step in _moves(product):
                name = _name(source)
                if name not in skipped and left.get(name) and target in right[k]:
                    closings[name].append(((source, target, step), right[k][target], output))
        grown = pool.map(partial(_grow, form, k, left), openings.values() if k + 1 < norb else [])
        for closed in pool.map(
            partial(_close, form, k), [left[name] for name in closings], closings.values()
        ):
            for index, values in closed:
                result[index] += values
        left = dict(zip(openings, grown))
    return result


def leftmost_elements(
    form: SchmidtForm,
    threads: int,
    half: int | None = None,
    check_deadline: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """Return the elements at [product, a, b, c, d]. The halves 0 and 1 add up to the whole."""
    workers = threads if form.state.bond_dim < THREADED_BLAS_BOND_DIM else 1
    with threadpool_limits(threads // workers), ThreadPoolExecutor(workers) as pool:
        return _sweep(form, pool, _left_to_others(form.state.symmetry, half), check_deadline)


def _add_mirror(array: np.ndarray, axes: tuple[int, ...]) -> None:
    """Do array += array.transpose(axes), which must exchange the first axis, in slices of it."""
    mirror, other = array.transpose(axes), axes[0]
    for i in range(len(array)):
        part: Any = i, *[slice(None)] * (other - 1), slice(i, None)
        array[part] = mirror[part] = array[part] + mirror[part]


def from_leftmost_elements(parts: np.ndarray) -> np.ndarray:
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
    return from_leftmost_elements(leftmost_elements(form, threads, None, check_deadline))
