"""Several roots as one MPS, Σ_r √w_r |r>|ψ_r>, whose first bond counts the roots.

They share every site but the first, as in state-averaged DMRG. Whatever is measured on this joint
state is the weighted mean over the roots. One root is an ordinary MPS.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .algebra import direct_sum
from .entropy import SCHMIDT_CUTOFF, Renyi, bond_entropies, significant_form
from .gradient import bea_gradient
from .schmidt import SchmidtForm, schmidt_form
from .state import MPS

LEAST_WEIGHT = 0.1  # of an even share: the shared sites must hold a root that counts for nothing
INDEPENDENT = 1e-3  # the least singular value of normalized roots that are still distinct


def basis_weights(weights: Sequence[float] | np.ndarray) -> np.ndarray:
    raised = np.maximum(weights, LEAST_WEIGHT / len(weights))
    return raised / raised.sum()


def root_weights(joint: MPS) -> np.ndarray:
    """Return the roots' weights.

    As in all of this module, the state must be right-canonical past its first site.
    """
    return np.square(np.hstack(list(joint.sites[0].values()))).sum(1)


def _mixed(joint: MPS, matrix: np.ndarray) -> MPS:
    first, *rest = joint.sites
    return MPS(joint.sector, [{key: matrix @ block for key, block in first.items()}, *rest])


def reweighted(joint: MPS, weights: Sequence[float] | np.ndarray) -> MPS:
    """Return the state with these weights for its first roots, and without any others."""
    if joint.nroots == 1:
        return joint
    scales = np.sqrt(weights / root_weights(joint)[: len(weights)])
    return _mixed(joint, scales[:, None] * np.eye(len(weights), joint.nroots))


def recombined(joint: MPS, matrix: np.ndarray) -> MPS:
    """Return a state with even weights, and a root for each row of coefficients of the old ones."""
    return _mixed(joint, matrix / np.sqrt(len(matrix) * root_weights(joint)))


def split_roots(joint: MPS) -> list[MPS]:
    """Return the roots. Each is normalized, and keeps the shared sites."""
    if joint.nroots == 1:
        return [joint]
    return [_mixed(joint, row[None]) for row in np.diag(root_weights(joint) ** -0.5)]


def _share_sites(a: MPS, b: MPS) -> bool:
    return a.sites[0].keys() == b.sites[0].keys() and all(
        x is y or x.keys() == y.keys() and all(np.array_equal(x[key], y[key]) for key in x)
        for x, y in zip(a.sites[1:], b.sites[1:])
    )


def join_roots(
    states: Sequence[MPS], weights: Sequence[float] | np.ndarray, bond_dim: int | None = None
) -> MPS:
    """Return the joint state, truncated unless that would lose a root.

    `states` may be joint ones themselves.
    """
    if len(states) == 1:
        return states[0]
    (first, *rest), sector = states[0].sites, states[0].sector
    if all(_share_sites(states[0], state) for state in states[1:]):
        rows = {key: np.vstack([state.sites[0][key] for state in states]) for key in first}
        return reweighted(MPS(sector, [rows, *rest]), weights)
    whole = reweighted(direct_sum(states), weights)
    joint = schmidt_form(whole, bond_dim, SCHMIDT_CUTOFF).state
    matrix = np.hstack(list(joint.sites[0].values())) / np.sqrt(weights)[:, None]
    if np.linalg.matrix_rank(matrix, INDEPENDENT) < len(weights):
        joint = significant_form(whole).state
    return reweighted(joint, weights)


class RootForms(NamedTuple):
    """Each root's own Schmidt form, for the weighted means that no joint state gives."""

    forms: list[SchmidtForm]
    weights: Sequence[float]

    @classmethod
    def of(cls, joint: MPS, weights: Sequence[float]) -> "RootForms":
        return cls([significant_form(x) for x in split_roots(joint)[: len(weights)]], weights)

    def entropies(self, renyi: Renyi) -> np.ndarray:
        return np.average([bond_entropies(form, renyi) for form in self.forms], 0, self.weights)

    def gradient(self, renyi: Renyi) -> np.ndarray:
        return np.average([bea_gradient(form, renyi) for form in self.forms], 0, self.weights)
