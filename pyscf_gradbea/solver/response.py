"""How a state responds to a tiny change in the Hamiltonian, as embedding methods make them.

A state is converged to about 1e-5, which would drown its response to a change of 1e-6. So it is
swept alike under the old and the new Hamiltonian, and only the difference is added to it.
"""

import numpy as np

from ..dmrg.schedules import relaxing_sweeps
from ..hamiltonian.hamiltonian import Hamiltonian
from ..method.problem import Problem
from ..method.records import Ensemble
from ..mps.algebra import overlap, superpose
from ..mps.schmidt import schmidt_form

SWEEPS = 8  # each carries the response further along a state that is truncated
PRECISION, FINEST = 1e-4, 1e-11  # of Davidson's residual: as a share of the change, and at least
UNCHANGED = 0.999  # the least overlap of a root with itself; in a degenerate level it may turn


def responding(problem: Problem, before: Hamiltonian, held: Ensemble, drift: float) -> Ensemble:
    """`held` belongs to `before`, and what is returned to the problem's Hamiltonian."""
    threshold, u = max(PRECISION * drift, FINEST) ** 2, held.u
    sweeps = relaxing_sweeps(problem.bond_dim, threshold, SWEEPS if problem.truncates else 2)
    earlier = Problem(before, problem.settings, problem.engine, problem.log)
    earlier.drifting = True
    old, new = (x.held(u, x.sweep(u, held.mps, sweeps)) for x in (earlier, problem))
    roots = []
    for root, first, second in zip(held.roots, old.roots, new.roots):
        signs = np.array([overlap(root.mps, x.mps) for x in (first, second)])
        if abs(signs).min() < UNCHANGED:
            return new
        both = superpose(root.mps, second.mps, np.sign(signs[1]))
        length = np.sqrt(2 + 2 * abs(signs[1]))
        moved = superpose(both, first.mps, -np.sign(signs[0]) / length)
        mps = schmidt_form(moved, root.mps.bond_dim).state
        roots.append(
            root._replace(mps=mps, energy=problem.engine.expectation(problem.rotated(u), mps))
        )
    return held._replace(roots=tuple(roots))
