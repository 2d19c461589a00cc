"""How a state responds to a tiny change in the Hamiltonian, as embedding methods make them.

A state is converged to about 1e-5, which would drown its response to a change of 1e-6. So it is
swept alike under the old and the new Hamiltonian, and only the difference is added to it.
"""

from dataclasses import replace

import numpy as np

from ..dmrg.ensemble import Ensemble
from ..dmrg.runner import Runner
from ..dmrg.schedules import relaxing_sweeps
from ..hamiltonian.hamiltonian import Hamiltonian
from ..mps.algebra import overlap, superpose
from ..mps.schmidt import schmidt_form
from .problem import Problem

SWEEPS = 8  # each carries the response further along a state that is truncated
PRECISION, FINEST = 1e-4, 1e-11  # of Davidson's residual: as a share of the change, and at least
UNCHANGED = 0.999  # the least overlap of a root with itself; in a degenerate level it may turn


def responding(
    problem: Problem,
    runner: Runner,
    before: Hamiltonian,
    ensemble: Ensemble,
    drift: float,
    bond_dim: int,
) -> Ensemble:
    """Return the states under the problem's Hamiltonian, from their `ensemble` under `before`."""
    threshold, u = max(PRECISION * drift, FINEST) ** 2, ensemble.u
    sweeps = relaxing_sweeps(bond_dim, threshold, SWEEPS if problem.truncates(bond_dim) else 2)
    earlier = replace(runner, hamiltonian=before)
    old, new = (
        Ensemble.after(u, x.sweep(u, ensemble.mps, sweeps), x.weights) for x in (earlier, runner)
    )
    roots = []
    for root, first, second in zip(ensemble.roots, old.roots, new.roots):
        signs = np.array([overlap(root.mps, x.mps) for x in (first, second)])
        if abs(signs).min() < UNCHANGED:
            return new._replace(discarded_weight=ensemble.discarded_weight)
        both = superpose(root.mps, second.mps, np.sign(signs[1]))
        length = np.sqrt(2 + 2 * abs(signs[1]))
        moved = superpose(both, first.mps, -np.sign(signs[0]) / length)
        mps = schmidt_form(moved, root.mps.bond_dim).state
        roots.append(root._replace(mps=mps, energy=runner.expectation(u, mps)))
    return ensemble._replace(roots=tuple(roots), checked=False)
