"""Chooses the D states of each bond by what they are worth, where DMRG takes the heaviest.

A correlation that spans ten bonds takes a state on each, and could give way to ten short ones that
each gain almost as much. No single bond sees that. So the state is widened, and then pays a price
for every state on every bond, which grows sharper until only D are left.
"""

import numpy as np

from ..backend.messages import Squeeze
from ..mps.schmidt import schmidt_form, weight_past
from ..mps.state import MPS
from .extrapolation import NOTHING_DISCARDED
from .records import Point
from .run import Run
from .schedules import cycle_sweeps, davidson_threshold, relaxing_sweeps

# One sweep each, in units of the energy that the extra states gain for their weight.
STRENGTHS = np.geomspace(0.7, 500, 12)


def squeezed(run: Run, held: Point) -> MPS | None:
    """A state in the same orbitals, or None where a wider one has nothing to offer."""
    bond_dim, wide = run.settings.bond_dim, run.engine.resources.wide_bond_dim
    if wide <= bond_dim:
        return None
    threshold = davidson_threshold(run.settled_cost())
    widened = run.sweep(held.u, held.state, cycle_sweeps(wide, threshold))
    gain, excess = held.energy - widened.energy, weight_past(widened.state, bond_dim)
    if gain <= 0 or excess < NOTHING_DISCARDED:
        return None
    (sweep,) = relaxing_sweeps(wide, threshold)
    sweeps = [sweep._replace(squeeze=Squeeze(bond_dim, x * gain / excess)) for x in STRENGTHS]
    narrow = schmidt_form(run.sweep(held.u, widened.state, sweeps).state, bond_dim).state
    return run.sweep(held.u, narrow, relaxing_sweeps(bond_dim, threshold, 2)).state
