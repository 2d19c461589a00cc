"""States with an electron more or less, compressed by block2, as perturbation theories need them.

A further site at the chain's end gives or takes the electron, so that the total spin stays.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backend.block2_engine import Block2Engine
from ..backend.memory_model import estimate_megabytes
from ..backend.padding import MIN_SITES, pad_state
from ..backend.pool import engine_pool
from ..hamiltonian.hamiltonian import Hamiltonian, energy_unit
from ..mps.algebra import overlap
from ..mps.state import LOCAL_STATES, MPS, exact_bond_dim, truncates
from ..system.memory import available_megabytes, check_memory
from ..system.progress import now_and_then
from .transitions import engine_without_hamiltonian, transformed

NEVER_ZERO = 1e-3  # added to a one-particle part, since block2 cannot fit a state of norm zero
NOTHING = 1e-9  # the size of integrals that symmetry forbids


def with_further_site(mps: MPS, full: bool) -> MPS:
    """Return the state with a last site that is empty or `full`, padded as block2 needs."""
    padded = pad_state(mps, max(mps.sector.norb + 1, MIN_SITES))
    if not full:
        return padded
    (alpha, beta), local, end = (
        mps.sector.nelec,
        LOCAL_STATES[mps.symmetry][-1],
        mps.sector.last_label,
    )
    sector = replace(padded.sector, nelec=(alpha + 1, beta + local[0] - 1))
    return MPS(sector, [*padded.sites[:-1], {(end, local, sector.last_label): np.ones((1, 1))}])


def fitted_bond_dim(mps: MPS, bond_dim: int) -> int:
    return bond_dim if truncates(mps.sector, bond_dim) else exact_bond_dim(mps.sector)


@contextmanager
def workers(
    mps: MPS, megabytes: float, threads: int, max_memory: float | None, log: Any
) -> Iterator[Callable[..., list[Any]]]:
    """Yield a `map` whose function gets an engine first.

    block2 keeps a second thread only partly busy here, so each gets a worker if memory allows.
    """
    count = max(min(threads, int((max_memory or available_megabytes()) // megabytes)), 1)
    start = partial(engine_without_hamiltonian, mps.sector, megabytes, threads // count)
    report = now_and_then(log, "NEVPT2")
    with engine_pool(start, count) as mapped:

        def each(function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
            results = []
            for result in mapped(function, *columns):
                results.append(result)
                report(f"{len(results)} of {len(columns[0])} states")
            return results

        yield each


@contextmanager
def _compressing(mps: MPS, bond_dim: int, *limits: Any) -> Iterator[Callable[..., list[Any]]]:
    megabytes = estimate_megabytes(mps.sector, bond_dim)
    check_memory(f"a perturber of D = {bond_dim}", megabytes, "Lower bond_dim", limits[1])
    with workers(mps, megabytes, *limits) as each:
        yield each


def perturbers(
    u: np.ndarray,
    state: MPS,
    hamiltonian: Hamiltonian,
    operators: tuple[np.ndarray, np.ndarray, bool],
    bond_dim: int,
    *limits: Any,
) -> np.ndarray:
    """Return the rows of `DMRGState.perturbers`. `limits` are those of `workers`."""
    ones, twos, creates = operators
    mps, own = with_further_site(state, creates), hamiltonian.rotated(u)
    size, bond_dim = mps.sector.norb, fitted_bond_dim(mps, bond_dim)
    pairs = size * (size + 1) // 2  # packed indices keep their meaning
    eri = np.pad(own.eri, (0, pairs * (pairs + 1) // 2 - len(own.eri)))
    extended = Hamiltonian(np.pad(own.h1, (0, size - own.norb)), eri, mps.sector.nelec)

    def measured(engine: Block2Engine, one: np.ndarray, two: np.ndarray) -> tuple[float, float]:
        if (scale := np.linalg.norm(np.append(one, two))) < NOTHING:
            return 0.0, 0.0
        parts = one @ u / scale, transformed(two, [u.T] * 3) / scale
        fitted = engine.applied(mps, *parts, creates, bond_dim)
        norm = overlap(fitted, fitted)
        return norm * scale**2, engine.expectation(extended, fitted) - energy if norm else 0.0

    with _compressing(mps, bond_dim, *limits) as each:
        (energy,) = each(Block2Engine.expectation, [extended], [mps])
        return np.reshape(each(measured, ones, twos), (-1, 2)).T


def removal_density(
    u: np.ndarray,
    state: MPS,
    hamiltonian: Hamiltonian,
    eri: np.ndarray,
    dm12: tuple[np.ndarray, np.ndarray],
    bond_dim: int,
    *limits: Any,
) -> np.ndarray:
    """Return `DMRGState.removal_density`. `limits` are those of `workers`."""
    mps, (dm1, dm2) = with_further_site(state, full=False), dm12
    bond_dim, extra = fitted_bond_dim(mps, bond_dim), NEVER_ZERO * energy_unit(hamiltonian)
    one = hamiltonian.h1 + extra

    def density(engine: Block2Engine, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        return engine.contracted_density(mps, one, two, bond_dim, count=2)

    with _compressing(mps, bond_dim, *limits) as each:
        products = np.stack(each(density, u.T @ one @ u, transformed(eri, [u.T] * 4)), -1)
    # That is <E_qs p† K_r>, whose term with s = p is known.
    result = transformed(products, [u] * 4).transpose(2, 0, 1, 3)
    fock = dm1 @ one + np.einsum("pjki,rjki->pr", dm2, eri, optimize=True)
    result -= np.einsum("ps,qr->pqsr", np.eye(len(u)), fock)
    return result - extra * dm2.sum(1)[..., None]
