"""What is done with a finished state: DMRG at other bond dimensions."""

from .records import DMRGResult, Point
from .run import Run
from .schedules import davidson_threshold, relaxing_sweeps, truncation_cost
from .start import converge_in

PRECISION = 0.05  # of the truncation's cost, so that an extrapolation sees converged energies


def dmrg_ladder(
    run: Run, point: Point, bond_dims: list[int], negligible: float = 0.0
) -> list[DMRGResult]:
    """Sweeps at each D in turn. A round that gains less than `negligible` ends them early."""
    results = []
    for bond_dim in bond_dims:
        swept = converge_in(run, point.u, point.state, bond_dim, PRECISION, negligible=negligible)
        threshold = davidson_threshold(max(PRECISION * truncation_cost(swept), negligible))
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
