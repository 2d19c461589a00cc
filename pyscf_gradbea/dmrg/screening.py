"""Leaves the smallest integrals out of the MPO, while the truncation error hides them.

The MPO's size and most of a sweep at a small D go with the number of integrals. The state's energy
is then taken from its density matrices, under the whole Hamiltonian, and so errs in second order.
"""

from functools import cache

import numpy as np

from ..backend.messages import Sweep
from ..hamiltonian.hamiltonian import Hamiltonian, group_of, h1_by_spin, in_group, interaction_of
from ..hamiltonian.interaction import DenseInteraction
from ..mps.gradient import one_particle_density
from ..mps.schmidt import SchmidtForm, schmidt_form
from ..mps.state import MPS, truncates
from .schedules import ERROR_POWER, GROWTH_RATIO

LARGEST_DROPPED = 1e-3  # in the Hamiltonian's unit
# The sum of the dropped squares, over the weight that a step in D adds. On the iron dimer that
# costs about 4% of the truncation error.
BUDGET_PER_WEIGHT = 0.5
SMOOTH = 1e-9  # a Davidson threshold below this asks for more than screening can give
LEAST_DROPPED = 0.5  # as a share, to repay the density matrix


def harmless_budget(form: SchmidtForm, sweeps: list[Sweep]) -> float:
    """Return what these sweeps can do without, judged by the smallest Schmidt values of their
    start.
    """
    reached, last = form.state.bond_dim, sweeps[-1]
    saturated = 2 * reached >= last.bond_dim and truncates(form.state.sector, last.bond_dim)
    if last.threshold < SMOOTH or not saturated:
        return 0.0
    kept, spectra = (
        round(reached / GROWTH_RATIO),
        (np.hstack(list(x.values())) for x in form.spectra),
    )
    tail = sum(np.sum(np.sort(values)[::-1][kept:] ** 2) for values in spectra)
    return BUDGET_PER_WEIGHT * tail * (reached / last.bond_dim) ** ERROR_POWER


def screened(full: Hamiltonian, form: SchmidtForm, budget: float, unit: float) -> Hamiltonian:
    """Return the Hamiltonian with its smallest integrals replaced by their mean field in `form`.

    Their squares add up to `budget`. The result is `full` itself if too few could go.
    """
    blocks = interaction_of(full).packed()
    sizes = np.sort(abs(blocks[0])) / unit
    count = min(np.searchsorted(np.cumsum(sizes**2), budget), sizes.searchsorted(LARGEST_DROPPED))
    zeros = sizes.searchsorted(0, "right")
    if count - zeros <= LEAST_DROPPED * (len(sizes) - zeros):
        return full
    kept = tuple(np.where(abs(x) > sizes[count - 1] * unit, x, 0) for x in blocks)
    dropped = DenseInteraction(full.norb, tuple(x - y for x, y in zip(blocks, kept)))
    density = one_particle_density(form)
    if len(density) == 1:
        density = density * ([[[0.5]]] * 2 if form.state.symmetry == "su2" else [[[1]], [[0]]])
    field = dropped.potential(density)
    h1, ecore = h1_by_spin(full) + field, full.ecore - np.vdot(field, density) / 2
    if group := group_of(full):
        (h1,) = group.allowed(h1, ())
    sparse = Hamiltonian(h1, DenseInteraction(full.norb, kept), full.nelec, ecore)
    return in_group(sparse, group)


class Screener:
    """Screens for sweeps from one state. The same wish gets the same object, whose MPO is kept."""

    def __init__(self, full: Hamiltonian, mps: MPS, unit: float) -> None:
        self.full, self.mps, self.form = full, mps, (form := schmidt_form(mps))
        self.without = cache(lambda budget: screened(full, form, budget, unit))
