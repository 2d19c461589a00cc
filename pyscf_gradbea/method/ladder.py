"""What is done with a finished state: DMRG at other bond dimensions."""

from collections.abc import Iterator

from ..backend.messages import Swept
from ..dmrg.schedules import davidson_threshold, relaxing_sweeps, truncation_error
from .energy_gradient import check_energy
from .problem import Problem
from .records import Ensemble
from .stages.start import unbiased

PRECISION = 0.05  # of the truncation error, so that an extrapolation sees converged energies


def dmrg_ladder(
    problem: Problem, held: Ensemble, bond_dims: list[int], negligible: float = 0.0
) -> Iterator[Swept]:
    """Sweeps at each D in turn. A round that gains less than `negligible` ends them early."""
    problem.home, unit = held.u, problem.unit
    for rung, bond_dim in enumerate(bond_dims):
        at_d = problem.at(bond_dim)
        guess = unbiased(at_d, held.mps, problem.rng("ladder", rung))
        swept = at_d.converge(held.u, guess, PRECISION, negligible)
        error = max(PRECISION * truncation_error(swept, unit), negligible)
        sweeps = relaxing_sweeps(bond_dim, davidson_threshold(error, unit), 2)
        relaxed = at_d.sweep(held.u, swept.state, sweeps)
        if relaxed.energy < held.energy or held.mps.bond_dim > bond_dim:
            held = Ensemble.of(held.u, relaxed.state, relaxed.energy)
        check_energy(at_d, held)
        yield swept._replace(state=held.mps, energy=held.energy)
