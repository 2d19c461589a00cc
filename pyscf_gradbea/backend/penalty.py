"""A price on each state of a bond, which one-site sweeps then pay along with the energy.

A bond's rank is smoothed to Σ p / (p + δ) over its Schmidt weights p, with δ between the last
that may stay and the first that must go. To first order that is an operator on the block behind the
sweep, so it is added to that block's Hamiltonian, which block2 carries on to the later sites.
"""

from typing import Any

import block2
import numpy as np

from .messages import Squeeze


def _weights_behind(ket: Any, site: int, forward: bool) -> dict[Any, np.ndarray]:
    """Of the bond that the sweep has just crossed, which block2 leaves in its Schmidt basis."""
    ket.load_tensor(site)
    centre, weights = ket.tensors[site], dict[Any, np.ndarray]()
    for i in range(centre.info.n):
        labels = centre.info.quanta[i]
        label = labels.get_bra(centre.info.delta_quantum) if forward else -labels.get_ket()
        weights[label] = weights.get(label, 0) + np.square(centre[i]).sum(axis=int(forward))
    ket.unload_tensor(site)
    return weights


def penalize(moving: Any, site: int, forward: bool, squeeze: Squeeze) -> bool:
    """Call this once the environments of `site` are there. Says whether it changed one."""
    if site == (0 if forward else moving.n_sites - 1):
        return False
    block = moving.envs[site].left if forward else moving.envs[site].right
    hamiltonian = next((x for key, x in block.ops.items() if key.name == block2.OpNames.H), None)
    if hamiltonian is None:  # block2 drops it where no integral lies within the block
        return False
    weights = _weights_behind(moving.ket, site, forward)
    ranked = np.sort(np.concatenate(list(weights.values())))[::-1]
    if np.count_nonzero(ranked) <= squeeze.bond_dim:
        return False
    border = np.sqrt(ranked[squeeze.bond_dim - 1] * ranked[squeeze.bond_dim])
    for i in range(hamiltonian.info.n):
        price = squeeze.strength / (1 + weights[hamiltonian.info.quanta[i].get_ket()] / border) ** 2
        hamiltonian[i] = np.array(hamiltonian[i]) + np.diag(price)
    return True
