"""What is done with a finished state: DMRG at other bond dimensions, and its spin."""

from collections.abc import Callable

import numpy as np

from ..mps.state import Sector
from .records import DMRGResult, Point
from .run import Run
from .schedules import davidson_threshold, relaxing_sweeps, truncation_cost
from .start import converge_in

PRECISION = 0.05  # of the truncation's cost, so that an extrapolation sees converged energies


def dmrg_ladder(run: Run, point: Point, bond_dims: list[int]) -> list[DMRGResult]:
    results = []
    for bond_dim in bond_dims:
        swept = converge_in(run, point.u, point.state, bond_dim, PRECISION)
        threshold = davidson_threshold(PRECISION * truncation_cost(swept))
        relaxed = run.sweep(point.u, swept.state, relaxing_sweeps(bond_dim, threshold, 2))
        if relaxed.energy < point.energy or point.state.bond_dim > bond_dim:
            point = Point(point.u, relaxed.state, relaxed.energy)
        assert swept.sweep_energy is not None and swept.discarded_weight is not None
        results.append(
            DMRGResult(bond_dim, point.energy, swept.sweep_energy, swept.discarded_weight)
        )
        run.note(
            f"D = {bond_dim:5}  E = {point.energy:.10f}  discarded {swept.discarded_weight:.2e}"
        )
    return results


def total_spin_square(
    sector: Sector, pair_densities: Callable[[], np.ndarray], overlap: np.ndarray
) -> float:
    """<S²>, where `overlap` is <alpha_i|beta_j> of the state's orbitals."""
    spin = abs(sector.nelec[0] - sector.nelec[1]) / 2
    if sector.symmetry != "sz":
        return spin * (spin + 1)
    exchanged = np.einsum("ijkl,il,jk->", pair_densities()[1], overlap, overlap, optimize=True)
    return float(spin**2 + sum(sector.nelec) / 2 - exchanged)
