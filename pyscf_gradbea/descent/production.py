"""What is done with a finished state: DMRG at other bond dimensions, and its spin."""

import numpy as np

from ..backend.engine import Engine
from ..mps.correlations import spin_square
from ..mps.state import MPS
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
        results.append(DMRGResult(bond_dim, point.energy, swept.sweep_energy, swept.discarded_weight))
        run.note(
            f"D = {bond_dim:5}  E = {point.energy:.10f}  discarded weight {swept.discarded_weight:.2e}"
        )
    return results


def total_spin_square(engine: Engine, state: MPS, overlap: np.ndarray) -> float:
    """<S²>, where `overlap` is <alpha_i|beta_j> of the state's orbitals."""
    alpha, beta = state.sector.nelec
    if state.symmetry != "sz":
        spin = abs(alpha - beta) / 2
        return spin * (spin + 1)
    return spin_square(engine.two_particle_density(state)[1], (alpha, beta), overlap)
