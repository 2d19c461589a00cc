"""How one product of ladder operators splits between a left block and the next site.

A mode f = Σ_k x_k c_k grows by x c at each site. Inside a normal-ordered product all operators
anticommute, so the product is a polynomial in Grassmann variables. Its partial derivatives span
the operators that a left block must carry: the channels of an MPO, however dense x is.
"""

from collections import defaultdict
from functools import cache, reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from .spin import SiteOperator, coupling, ladder, site_operator
from .state import Label


class Variable(NamedTuple):
    """A component of the doublets in `spin.ladder`, for the product's first or second mode."""

    annihilates: bool
    slot: int
    projection: int

    @property
    def spin(self) -> int:
        """0 for alpha, 1 for beta."""
        return int(self.projection > 0 if self.annihilates else self.projection < 0)


Monomial = tuple[Variable, ...]  # sorted, which is normal order
Polynomial = dict[Monomial, float]


class Channel(NamedTuple):
    """A left-block operator. In `su2` it is a multiplet, and its variables have no projection."""

    variables: Monomial
    label: Label


class Step(NamedTuple):
    """channels[target] gains factor × Π x(variables) × (channels[source] ⊗ operator)."""

    source: int
    target: int
    operator: SiteOperator
    factor: float
    variables: Monomial


class Product(NamedTuple):
    """The first channel is the identity, and the last is the whole product."""

    channels: list[Channel]
    steps: list[Step]


def _parity(variables: Monomial) -> int:
    if len(set(variables)) < len(variables):
        return 0
    return -1 if sum(a > b for a, b in combinations(variables, 2)) % 2 else 1


def _collect(terms: list[tuple[Monomial, float]]) -> Polynomial:
    polynomial: Polynomial = defaultdict(float)
    for variables, value in terms:
        polynomial[tuple(sorted(variables))] += value * _parity(variables)
    return {monomial: value for monomial, value in polynomial.items() if abs(value) > 1e-12}


def _dot(a: Polynomial, b: Polynomial) -> float:
    return sum(value * b.get(monomial, 0.0) for monomial, value in a.items())


def _scaled(polynomial: Polynomial, factor: float) -> Polynomial:
    return {monomial: factor * value for monomial, value in polynomial.items()}


def _split(polynomial: Polynomial) -> dict[Monomial, Polynomial]:
    """Return, for each choice of the variables that act on the site, what is left for the block."""
    parts = defaultdict(list)
    for monomial, value in polynomial.items():
        for size in range(len(monomial) + 1):
            for on_site in combinations(monomial, size):
                rest = tuple(v for v in monomial if v not in on_site)
                parts[on_site].append((rest, value * _parity(rest + on_site)))
    return {on_site: _collect(terms) for on_site, terms in parts.items()}


def _lowered(polynomial: Polynomial) -> Polynomial:
    lower = _collect(
        [
            ((*monomial[:i], v._replace(projection=-1), *monomial[i + 1 :]), value)
            for monomial, value in polynomial.items()
            for i, v in enumerate(monomial)
            if v.projection > 0
        ]
    )
    return _scaled(lower, _dot(lower, lower) ** -0.5)


def _twos(polynomial: Polynomial) -> int:
    return sum(v.projection for v in next(iter(polynomial)))


def _kinds(symmetry: str, monomial: Monomial) -> Monomial:
    return tuple(v._replace(projection=0) for v in monomial) if symmetry == "su2" else monomial


def _channels(symmetry: str, whole: Polynomial) -> dict[Channel, list[Polynomial]]:
    """Return an orthogonal basis of the derivatives, with the components of each multiplet."""
    result: dict[Channel, list[Polynomial]] = {}
    for part in sorted(_split(whole).values(), key=_twos, reverse=True):
        for known in (component for components in result.values() for component in components):
            overlap = _dot(part, known) / _dot(known, known)
            part = _collect([*part.items(), *_scaled(known, -overlap).items()])
        if not part:
            continue
        leading, twos = min(part), _twos(part)
        if leading not in whole:  # one sign and norm, so that products can share channels
            part = _scaled(part, np.sign(part[leading]) / np.sqrt(_dot(part, part)))
        components = [part]
        while symmetry == "su2" and len(components) <= twos:
            components.append(_lowered(components[-1]))
        count = sum(-1 if v.annihilates else 1 for v in leading)
        label = count, 0 if symmetry == "spinless" else twos
        result[Channel(_kinds(symmetry, leading), label)] = components
    return dict(sorted(result.items(), key=lambda item: len(item[0].variables)))


def _site_tensors(
    symmetry: str, source: Label, target: Label, matrices: np.ndarray
) -> list[SiteOperator]:
    """Split matrices[source component, target component] into operators of pure rank."""
    count = target[0] - source[0]
    if symmetry != "su2":
        return [site_operator(symmetry, (count, target[1] - source[1]), matrices[0])]
    operators = []
    for rank in range(abs(source[1] - target[1]), source[1] + target[1] + 1, 2):
        table = coupling(source[1], rank, target[1]) * (rank + 1) / (target[1] + 1)
        components = np.einsum("aqb,abij->qij", table, matrices)
        operators.append(site_operator(symmetry, (count, rank), components))
    return operators


def _decompose(symmetry: str, whole: Polynomial) -> Product:
    basis = _channels(symmetry, whole)
    channels, steps = list(basis), []
    for (a, source), (b, target) in product(enumerate(channels), repeat=2):
        matrices = np.zeros((len(basis[source]), len(basis[target]), 4, 4))
        variables: Monomial = ()
        for (i, known), (j, grown) in product(enumerate(basis[source]), enumerate(basis[target])):
            for on_site, rest in _split(grown).items():
                if overlap := _dot(rest, known) / _dot(known, known):
                    ladders = [ladder(not v.annihilates, v.projection) for v in on_site]
                    matrices[i, j] += overlap * reduce(np.matmul, ladders, np.eye(4))
                    variables = _kinds(symmetry, on_site)
        for label, elements in _site_tensors(symmetry, source.label, target.label, matrices):
            if elements:
                factor = elements[0][1]
                unit = tuple((states, round(value / factor, 14)) for states, value in elements)
                steps.append(Step(a, b, SiteOperator(label, unit), factor, variables))
    return Product(channels, steps)


def _products(symmetry: str, terms: list[tuple[Monomial, float]]) -> list[Product]:
    """Return the products.

    A spin-free sum stays whole in `su2`; otherwise each of its terms is a product.
    """
    whole = _collect(terms)
    if symmetry == "su2":
        return [_decompose(symmetry, whole)]
    return [_decompose(symmetry, {monomial: value}) for monomial, value in whole.items()]


def _spins(symmetry: str) -> tuple[int, ...]:
    return (1,) if symmetry == "spinless" else (1, -1)


@cache
def hopping_products(symmetry: str) -> list[Product]:
    """Return Σ_σ a†_σ b_σ, where a is slot 0 and b is slot 1."""
    terms = [((Variable(False, 0, m), Variable(True, 1, -m)), m) for m in _spins(symmetry)]
    return _products(symmetry, list(terms))


@cache
def density_products(symmetry: str, same_mode: bool) -> list[Product]:
    """Return Σ_στ a†_σ b†_τ b_τ a_σ, or half of it with b = a, which is n_up n_down."""
    b = 0 if same_mode else 1
    terms: list[tuple[Monomial, float]] = []
    for s, t in product(_spins(symmetry), repeat=2):
        creators = Variable(False, 0, s), Variable(False, b, t)
        annihilators = Variable(True, b, -t), Variable(True, 0, -s)
        terms.append((creators + annihilators, s * t / (2 if same_mode else 1)))
    return _products(symmetry, terms)


@cache
def pair_products(symmetry: str) -> list[Product]:
    """Return Σ_στ a†_σ b†_τ c_τ d_σ, with a to d in the slots 0 to 3."""
    terms: list[tuple[Monomial, float]] = []
    for s, t in product(_spins(symmetry), repeat=2):
        creators = Variable(False, 0, s), Variable(False, 1, t)
        terms.append(((*creators, Variable(True, 2, -t), Variable(True, 3, -s)), s * t))
    return _products(symmetry, terms)
