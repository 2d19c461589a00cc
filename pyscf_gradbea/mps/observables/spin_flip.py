"""The spin excitation that a state makes most easily."""

import numpy as np

from ...errors import InputError
from ..algebra import apply_mode
from ..projection import to_su2, to_sz
from ..schmidt import schmidt_form, weighted
from ..spin import SiteOperator
from ..state import MPS
from .correlations import two_point

UP, DOWN = (1, 1), (1, -1)
RAISE, LOWER = (
    SiteOperator((0, 2), (((UP, DOWN), 1.0),)),
    SiteOperator((0, -2), (((DOWN, UP), 1.0),)),
)
LEAST_NORM = 1e-6


def with_higher_spin(state: MPS, bond_dim: int) -> MPS:
    """Return Σ f_k S⁺_k|state> of a spin-adapted state, with the f that gives the largest norm.

    Between two coupled centres f is +1 on one and −1 on the other, which leads exactly to the next
    state of a Heisenberg ladder.
    """
    form = schmidt_form(to_sz(schmidt_form(state, bond_dim).state), 4 * bond_dim)
    upper = two_point(form, LOWER, [RAISE])[0]
    own = np.zeros(state.sector.norb)
    for k, (site, spectrum) in enumerate(zip(form.state.sites, form.spectra)):
        own[k] = sum(
            np.vdot(x, x) for key, x in weighted(site, spectrum, 0).items() if key[1] == DOWN
        )
    norms, modes = np.linalg.eigh(upper + upper.T + np.diag(own))
    if norms[-1] < LEAST_NORM:
        raise InputError(
            "the state to follow has too few unpaired electrons in its own orbitals for this "
            "spin; run without follow"
        )
    return to_su2(apply_mode(form.state, RAISE, modes[:, -1]), bond_dim)
