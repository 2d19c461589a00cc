"""One- and two-orbital quantities: spin densities, entropies and the mutual information."""

from itertools import product

import numpy as np

from ...system.cores import thread_pool
from ..gradient import one_particle_density
from ..projection import to_sz
from ..schmidt import SchmidtForm, schmidt_form, weighted
from ..spin import SiteOperator, identity
from ..state import LOCAL_STATES, MPS, multiplicity
from ..transfer import Environment, stack, trace, transfer, weight_environment

THREADED_BOND_DIM = 750  # in `sz`; with smaller blocks, threads mostly wait for Python's lock


def _entropy_terms(weights: np.ndarray) -> np.ndarray:
    """Return −p ln p. Importing SciPy's would take a fifth of the worker's start."""
    return -weights * np.log(np.where(weights > 0, weights, 1))


def spin_densities(state: MPS) -> np.ndarray:
    """Return the density matrices of alpha and beta, shape (2, n, n)."""
    sector = state.sector
    if sector.symmetry == "su2" and not sector.twos:
        return np.repeat(one_particle_density(schmidt_form(state)) / 2, 2, axis=0)
    density = one_particle_density(schmidt_form(to_sz(state)))
    return density if len(density) == 2 else np.array([density[0], 0 * density[0]])


def orbital_entropies(state: MPS) -> np.ndarray:
    """Return each orbital's von Neumann entropy.

    In a singlet, an orbital's two spin states share their weight equally.
    """
    form = schmidt_form(to_sz(state) if state.sector.twos else state)
    states = LOCAL_STATES[form.state.symmetry]
    weights = np.zeros((state.sector.norb, len(states)))
    for row, site, spectrum in zip(weights, form.state.sites, form.spectra):
        for key, block in weighted(site, spectrum, 0).items():
            row[states.index(key[1])] += np.vdot(block, block)
    counts = np.array([multiplicity(form.state.symmetry, local) for local in states])
    return _entropy_terms(weights / counts) @ counts


def entropies_of(alpha: np.ndarray, beta: np.ndarray, both: np.ndarray) -> np.ndarray:
    """Return orbitals' entropies from their occupations, and the chance that they are full."""
    weights = np.array([1 - alpha - beta + both, alpha - both, beta - both, both])
    return _entropy_terms(np.clip(weights, 0, 1)).sum(0)


def two_point(form: SchmidtForm, first: SiteOperator, seconds: list[SiteOperator]) -> np.ndarray:
    """Return <first_k second_l> at [second, k, l], for k < l.

    In `su2` they are coupled to a scalar.
    """
    symmetry, norb = form.state.symmetry, len(form.state.sites)
    result = np.zeros((len(seconds), norb, norb))
    rank = first.label[1]
    env: Environment = {}
    for i, site in enumerate(form.state.sites):
        for values, second in zip(result, seconds):
            values[:i, i] = trace(transfer(symmetry, site, env, second, (rank, 0)))
        opened = transfer(symmetry, site, weight_environment(form.spectra[i]), first, (0, rank))
        carried = transfer(symmetry, site, env, identity(symmetry), (rank, rank))
        env = stack([carried, opened], (i, 1))
    return result


def mutual_information(state: MPS, threads: int = 1) -> np.ndarray:
    """Return I_kl = S_k + S_l − S_kl, from von Neumann entropies, with a zero diagonal."""
    form = schmidt_form(to_sz(state))
    states, norb = LOCAL_STATES[form.state.symmetry], state.sector.norb
    size = len(states)
    units = {
        (a, b): SiteOperator((bra[0] - ket[0], bra[1] - ket[1]), (((bra, ket), 1.0),))
        for (a, bra), (b, ket) in product(enumerate(states), repeat=2)
    }
    pair = np.zeros((norb, norb, size, size, size, size))

    def fill(a: int, b: int) -> None:
        first = units[a, b]
        opposite = -first.label[0], -first.label[1]
        seconds = {key: unit for key, unit in units.items() if unit.label == opposite}
        sign = -1 if first.label[0] % 2 and states[b][0] % 2 else 1  # second passes first's ket
        for (c, d), values in zip(seconds, two_point(form, first, list(seconds.values()))):
            pair[:, :, a, c, b, d] = sign * values

    with thread_pool(threads if form.state.bond_dim >= THREADED_BOND_DIM else 1) as pool:
        list(pool.map(fill, *np.tril_indices(size)))  # the rest follows by symmetry
    weights = np.linalg.eigvalsh(pair.reshape(norb, norb, size**2, size**2), "L")
    left, right = (np.einsum(f"klacac->kl{kept}", pair) for kept in "ac")
    left, right, both = (_entropy_terms(p).sum(-1) for p in (left, right, weights))
    upper = np.maximum(left + right - both, 0)
    return upper + upper.T
