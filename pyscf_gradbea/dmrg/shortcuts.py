"""What block2 may leave out to find a state sooner. The state's energy never depends on it."""

import math
from typing import NamedTuple

from ..backend.messages import SINGLE_THRESHOLD, Sweep
from ..hamiltonian.point_group import PointGroup
from ..mps.state import MPS, truncates

# Above these numbers of orbitals screening pays: where the MPO is built anew anyway or serves a
# growing D, and for any DMRG.
FRESH_MPO_NORB, ANY_NORB = 24, 40
BUDGET_PER_ACCURACY = 0.05  # dropping them costs about a fifth as much in energy
FREE_STEP_THRESHOLD = 1e-9  # a tighter one asks for a smooth surface
# From this D on single precision repays an energy in double precision: from density matrices, or
# with a point group from block2.
SINGLE_BOND_DIM, SINGLE_BOND_DIM_IN_GROUP = 100, 200


class Shortcuts(NamedTuple):
    """What a stage allows for its sweeps. The runner makes a `SweepPlan` of it.

    Screening may drop integrals whose squares add up to `budget`, in the Hamiltonian's unit, or
    more if the state allows. `group` is one that the orbitals and the state have, though it is not
    in force. `next_bond_dim` is that of the sweep that is likely to follow, if one is known. With
    `template` the orbitals keep moving, so that it pays to learn the MPO's template. `single`
    allows single precision.
    """

    screen_above: float = ANY_NORB
    budget: float = 0.0
    group: PointGroup | None = None
    next_bond_dim: int = 0
    template: bool = False
    single: bool = True

    @property
    def rough(self) -> bool:
        """Whether every small integral goes, as suits a comparison at the D of the trials."""
        return self.budget == math.inf


USUAL, ROUGH = Shortcuts(), Shortcuts(FRESH_MPO_NORB, math.inf)
MOVING = Shortcuts(template=True)


def single_pays(mps: MPS, sweeps: list[Sweep], screened: bool, sparsity: float = 1.0) -> bool:
    """Return whether to sweep in single precision. Screening needs the density matrices anyway."""
    least = SINGLE_BOND_DIM_IN_GROUP * sparsity**0.5 if sparsity > 1 else SINGLE_BOND_DIM
    bond_dim, loose = sweeps[-1].bond_dim, min(x.threshold for x in sweeps) >= SINGLE_THRESHOLD
    return loose and (screened or bond_dim >= least) and truncates(mps.sector, bond_dim, mps.nroots)


def free_step_pays(mps: MPS, sweeps: list[Sweep]) -> bool:
    """Return whether truncation hides the error of a Davidson step that is taken on trust."""
    loose = min(x.threshold for x in sweeps) >= FREE_STEP_THRESHOLD
    return loose and mps.nroots == 1 and truncates(mps.sector, sweeps[-1].bond_dim)
