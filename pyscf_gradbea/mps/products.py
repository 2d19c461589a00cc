"""Interactions that are short sums of density products: their MPO, energy and gradient.

V = Σ_t w_t :n_a n_b: over pairs a < b, plus w_t n_a,up n_a,down where a = b. The modes are
f_a = Σ_k modes[spin, a, k] c_k. Nothing here is of order N⁴.
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from .channels import Channel, Monomial, Product, Step, density_products, hopping_products
from .spin import SiteOperator
from .state import MPS, Label, left_dims
from .transfer import Environment, accumulate, transfer, transfer_back

ENVIRONMENT_BYTES = 1 << 30  # terms are taken in batches whose environments fit in this


class DensityTerms(NamedTuple):
    pairs: np.ndarray  # (terms, 2)
    weights: np.ndarray  # (terms,)
    modes: np.ndarray  # (2, n, n), orthogonal


class ChannelMPO(NamedTuple):
    """An MPO with the same channels on every bond: the identity first, the Hamiltonian last.

    At site k, entry e = (source, target, operator) has the coefficient `factors[e, k]`.
    """

    labels: list[Label]
    entries: list[tuple[int, int, SiteOperator]]
    factors: np.ndarray


def _grouped(symmetry: str, terms: DensityTerms) -> Iterator[tuple[Product, DensityTerms]]:
    for same_mode in (True, False):
        chosen = (terms.pairs[:, 0] == terms.pairs[:, 1]) == same_mode
        if chosen.any():
            for product in density_products(symmetry, same_mode):
                yield product, DensityTerms(terms.pairs[chosen], terms.weights[chosen], terms.modes)


def _amplitudes(terms: DensityTerms, variables: Monomial) -> np.ndarray:
    """Return Π x over `variables`, indexed [term, site]."""
    result = np.ones((len(terms.pairs), terms.modes.shape[-1]))
    for variable in variables:
        result *= terms.modes[variable.spin, terms.pairs[:, variable.slot]]
    return result


def channel_mpo(symmetry: str, h1: np.ndarray, terms: DensityTerms) -> ChannelMPO:
    """Return the MPO of h1, of shape (2, n, n), plus the interaction, with O(N) channels.

    Channels of one or two operators are shared by name. Those of three are summed over all the
    terms that still lack the same operator.
    """
    labels: dict[Hashable, Label] = {"identity": (0, 0)}
    table: dict[tuple[Hashable, Hashable, SiteOperator], np.ndarray] = {}

    def name(product: Product, channel: Channel, pair: np.ndarray) -> Hashable:
        whole = product.channels[-1].variables
        if len(channel.variables) in (0, len(whole)):
            return "whole" if channel.variables else "identity"
        variables = list(channel.variables)
        if lacking := len(variables) == 3:
            variables = [next(v for v in whole if whole.count(v) > variables.count(v))]
        key = lacking, channel.label, *(v._replace(slot=int(pair[v.slot])) for v in variables)
        labels.setdefault(key, channel.label)
        return key

    def enter(product: Product, step: Step, pair: np.ndarray, row: np.ndarray, add: bool) -> None:
        ends = [name(product, product.channels[i], pair) for i in (step.source, step.target)]
        key = ends[0], ends[1], step.operator
        table[key] = table.get(key, 0) + row if add else row

    for product, group in _grouped(symmetry, terms):
        last = len(product.channels) - 1
        closing = {step.source: step.factor for step in product.steps if step.target == last}
        for step in product.steps:
            before, after = (len(product.channels[i].variables) for i in (step.source, step.target))
            rows = _amplitudes(group, step.variables)
            if weighted := before < 3 <= after:
                rows *= group.weights[:, None] * closing[step.target]
            for pair, row in zip(group.pairs, rows * (step.factor if before < 3 else 1)):
                enter(product, step, pair, row, add=weighted)

    # h1 rides on the channels of single modes: Σ_kl h_kl c†_k c_l = Σ_a f†_a Σ_l (modes h)_al c_l.
    for product in hopping_products(symmetry):
        spin, last = product.channels[-1].variables[0].spin, len(product.channels) - 1
        opening, closing_rows = terms.modes[spin], terms.modes[spin] @ h1[spin]
        for step in product.steps:
            if len(step.variables) == 2:
                rows = np.diag(h1[spin])[None]
            elif step.variables:
                rows = closing_rows if step.target == last else opening
            else:
                rows = np.ones_like(opening)
            add = step.source != step.target == last
            for mode, row in enumerate(step.factor * rows):
                enter(product, step, np.array([mode, mode]), row, add)

    labels["whole"] = (0, 0)
    index = {key: i for i, key in enumerate(labels)}
    entries = [(index[source], index[target], operator) for source, target, operator in table]
    return ChannelMPO(list(labels.values()), entries, np.array(list(table.values())))


def _ranks(product: Product, step: Step) -> tuple[int, int]:
    return product.channels[step.source].label[1], product.channels[step.target].label[1]


def _environments(
    state: MPS, product: Product, terms: DensityTerms
) -> Iterator[dict[int, Environment]]:
    """Return the environments to the left of each bond, by channel."""
    amplitudes = [step.factor * _amplitudes(terms, step.variables) for step in product.steps]
    envs: dict[int, Environment] = defaultdict(dict)
    start = np.eye(state.nroots)[:, None].repeat(len(terms.weights), 1)
    envs[0] = {(state.sector.first_label,) * 2: start}
    yield envs
    for k, site in enumerate(state.sites):
        before, envs = envs, defaultdict(dict)
        for step, amplitude in zip(product.steps, amplitudes):
            env, ranks = before[step.source], _ranks(product, step)
            for pair, block in transfer(state.symmetry, site, env, step.operator, ranks).items():
                block *= amplitude[:, k, None]
                accumulate(envs[step.target], pair, block)
        yield envs


def _energy(state: MPS, whole: Environment, terms: DensityTerms) -> float:
    return float(np.sum(whole.get((state.sector.last_label,) * 2, 0.0) * terms.weights[:, None]))


def interaction_energy(state: MPS, terms: DensityTerms) -> float:
    """Return <V> for a normalized state, by one pass that holds a single bond."""
    energy = 0.0
    for product, group in _grouped(state.symmetry, terms):
        (envs,) = deque(_environments(state, product, group), maxlen=1)
        energy += _energy(state, envs[len(product.channels) - 1], group)
    return energy


def _batch_gradient(state: MPS, product: Product, terms: DensityTerms) -> tuple[float, np.ndarray]:
    """Return the energy of these terms, and its derivative by `modes`, by a pass each way."""
    symmetry, count = state.symmetry, len(terms.weights)
    amplitudes = [step.factor * _amplitudes(terms, step.variables) for step in product.steps]
    envs = list(_environments(state, product, terms))
    end, last = (state.sector.last_label,) * 2, len(product.channels) - 1
    energy = _energy(state, envs.pop()[last], terms)
    right: dict[int, Environment] = defaultdict(dict, {last: {end: terms.weights[None, :, None]}})
    slopes = np.zeros((len(product.steps), count, len(state.sites)))
    for k, site in reversed(list(enumerate(state.sites))):
        left, earlier = envs.pop(), defaultdict[int, Environment](dict)
        for step, amplitude, slope in zip(product.steps, amplitudes, slopes):
            env, ranks = left[step.source], _ranks(product, step)
            back = transfer_back(symmetry, site, env, step.operator, ranks, right[step.target])
            for pair, block in back.items():
                if step.variables:
                    slope[:, k] += np.einsum("atb,atb->t", block, env[pair])
                block *= amplitude[:, k, None]
                accumulate(earlier[step.source], pair, block)
        right = earlier

    derivative = np.zeros_like(terms.modes)
    for step, slope in zip(product.steps, slopes):
        for i, variable in enumerate(step.variables):
            others = _amplitudes(terms, step.variables[:i] + step.variables[i + 1 :])
            modes = terms.pairs[:, variable.slot]
            np.add.at(derivative[variable.spin], modes, step.factor * slope * others)
    return energy, derivative


def interaction_gradient(state: MPS, terms: DensityTerms) -> tuple[float, np.ndarray]:
    """Return <V> for a normalized state, and its derivative by `terms.modes`."""
    doubles = sum(size**2 for site in state.sites for size in left_dims(site).values())
    energy, derivative = 0.0, np.zeros_like(terms.modes)
    for product, group in _grouped(state.symmetry, terms):
        size = max(1, ENVIRONMENT_BYTES // (8 * doubles * len(product.channels)))
        for first in range(0, len(group.weights), size):
            some = slice(first, first + size)
            batch = DensityTerms(group.pairs[some], group.weights[some], group.modes)
            part, slope = _batch_gradient(state, product, batch)
            energy, derivative = energy + part, derivative + slope
    return energy, derivative
