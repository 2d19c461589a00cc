"""How far a rotation of two orbitals moves a state: the variance of E_kl − E_lk."""

import numpy as np

from ..gradient import one_particle_density
from ..schmidt import SchmidtForm
from ..spin import CREATE_DOWN, CREATE_UP, hoppings, site_operator
from .correlations import two_point


def _spin_adapted(form: SchmidtForm, filled: np.ndarray) -> np.ndarray:
    """Return the variances in `su2`. −(E_kl − E_lk)² = n_k + n_l − n_k n_l − 4 S_k·S_l − 2 (P†_k
    P_l + P†_l P_k), P† = c†↑ c†↓.
    """
    number, pair = hoppings("su2")[0].number, CREATE_UP @ CREATE_DOWN
    raising, projection = CREATE_UP @ CREATE_DOWN.T, np.diag([0, 0.5, -0.5, 0])
    components = np.array([-raising / np.sqrt(2), projection, raising.T / np.sqrt(2)])
    spin = site_operator("su2", (0, 2), components)
    create = site_operator("su2", (2, 0), pair[None])
    annihilate = site_operator("su2", (-2, 0), pair.T[None])
    upper = np.triu(filled[:, None] + filled, 1) - two_point(form, number, [number])[0]
    upper += 4 * np.sqrt(3) * two_point(form, spin, [spin])[0]  # S·S = −√3 [S × S]⁰
    upper -= 4 * two_point(form, create, [annihilate])[0]
    return np.maximum(upper + upper.T, 0)


def rotation_variances(form: SchmidtForm) -> np.ndarray:
    """Return the variance of each rotation's generator for one spin: shape (2, n, n) in `sz`, and
    otherwise (1, n, n).

    Between two full orbitals, two empty ones or two parallel spins it is tiny. Where each spin has
    its own occupations they show all three cases, and give an estimate; in `su2` it is exact.
    """
    filled = np.einsum("sii->si", one_particle_density(form))
    if form.state.symmetry == "su2":
        return _spin_adapted(form, filled[0])[None] / 2
    variance = filled[:, :, None] * (1 - filled[:, None, :])
    return variance + variance.transpose(0, 2, 1)
