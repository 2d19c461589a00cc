"""The gradient of the block entropy area (the paper's Eqs. 7 to 10), and the density matrix.

With W_b = ∂S_b/∂p, diagonal in the left Schmidt basis of bond b,

    G_kl = 2 Σ_{k ≤ b < l} <[W_b, E_kl]>

is dB/dt for the state exp(t (E_kl − E_lk))|ψ>. Degenerate Schmidt values have equal W, so they
need no special case. One pass from the left gives every pair, in O(N² D³).
"""

import numpy as np

from .entropy import Renyi, renyi_slopes
from .schmidt import SchmidtForm, Spectrum
from .spin import Hopping, hoppings, identity
from .transfer import Environment, stack, trace, transfer, weight_environment


def _correlate(form: SchmidtForm, hopping: Hopping, slopes: list[Spectrum] | None) -> np.ndarray:
    """Return the upper triangle of <E_kl>; with `slopes`, also that of Σ_b <[W_b, E_kl]>."""
    symmetry, norb = form.state.symmetry, len(form.state.sites)
    rank, width = hopping.create.label[1], 1 if slopes is None else 2
    result = np.zeros((norb, norb, width))
    env: Environment = {}  # for each k so far: c†_k, then its weighted sum
    for i, site in enumerate(form.state.sites):
        weights = weight_environment(form.spectra[i])
        result[i, i, :1] = trace(transfer(symmetry, site, weights, hopping.number, (0, 0)))
        if closed := transfer(symmetry, site, env, hopping.annihilate, (rank, 0)):
            result[:i, i] = np.reshape(trace(closed), (i, width))
        if i + 1 == norb:
            break
        carried = transfer(symmetry, site, env, identity(symmetry), (rank, rank))
        opened = transfer(symmetry, site, weights, hopping.create, (0, rank))
        if slopes is not None:
            opened = stack([opened, {}], (1, 1))
        env = stack([carried, opened], (i * width, width))
        if slopes is not None:
            for (bra, ket), block in env.items():
                commutator = slopes[i][bra][:, None, None] - slopes[i][ket]
                block[:, 1::2] += commutator * block[:, ::2]
    return result.transpose(2, 0, 1)


def bea_gradient(form: SchmidtForm, renyi: Renyi) -> np.ndarray:
    """Return G, antisymmetric: shape (2, n, n) by spin in `sz`, and otherwise (1, n, n)."""
    symmetry = form.state.symmetry
    slopes = [renyi_slopes(spectrum, symmetry, renyi) for spectrum in form.spectra[1:]]
    upper = np.array([_correlate(form, hopping, slopes)[1] for hopping in hoppings(symmetry)])
    return 2 * (upper - upper.transpose(0, 2, 1))


def one_particle_density(form: SchmidtForm) -> np.ndarray:
    """Return <E_kl>, shaped as the gradient is."""
    upper = [_correlate(form, hopping, None)[0] for hopping in hoppings(form.state.symmetry)]
    return np.array([matrix + np.triu(matrix, 1).T for matrix in upper])
