"""Sweeps that measure the error of their result, and what a run reports of it."""

from ..backend.messages import Sweep, Swept
from ..dmrg.ensemble import Ensemble
from ..dmrg.error import (
    Errors,
    after_gains,
    convergence_errors,
    measured_bond_dims,
    truncation_errors,
)
from ..dmrg.extrapolation import NOTHING_DISCARDED, Extrapolation, mean_of
from ..dmrg.runner import Runner
from ..dmrg.schedules import ROUNDING, cycle_sweeps, davidson_threshold
from ..dmrg.shortcuts import Shortcuts
from ..mps.state import MPS
from .expansion import missing_energy, residuals
from .problem import Problem


def swept_with_errors(
    problem: Problem,
    runner: Runner,
    before: Ensemble,
    guess: MPS,
    sweeps: list[Sweep],
    shortcuts: Shortcuts,
    fitted_at: int,
) -> tuple[Swept, Errors]:
    """Run sweeps that end in a one-site one, from a `guess` that was made of the states `before`.

    Return their result and its errors, of which there are none if the measurement shows no trend.
    `fitted_at` is the largest D at which the orbitals were optimized, or 0.
    """
    bond_dim = sweeps[-1].bond_dim
    lossy = problem.truncates(bond_dim)
    sizes = measured_bond_dims(bond_dim, guess.nroots) if lossy else ()
    if lossy and guess.nroots == 1:  # what one settling sweep leaves would count as variance
        sweeps = [*sweeps, sweeps[-1]]
    swept = runner.sweep(before.u, guess, sweeps, shortcuts, measure_at=sizes)
    gain, weight = before.energy - swept.energy, swept.discarded_weight
    weight = before.discarded_weight if weight is None else weight
    if not lossy or weight < NOTHING_DISCARDED:
        threshold = sweeps[-1].threshold
        return swept, convergence_errors(len(before.roots), gain, threshold, problem.unit)
    lag = (gain, *swept.gains)[-1]
    return swept, truncation_errors(swept.points, lag, weight, fitted_at / bond_dim)


def with_measured_errors(
    problem: Problem, runner: Runner, best: Ensemble, bond_dim: int, fitted_at: int = 0
) -> Ensemble:
    """Return the states of a fixed D with their `errors`, unless the residual disproves those."""
    if not problem.truncates(bond_dim) or best.discarded_weight < NOTHING_DISCARDED:
        errors = convergence_errors(len(best.roots), 0.0, ROUNDING, problem.unit)
    else:
        threshold = davidson_threshold(best.discarded_weight * problem.unit, problem.unit)
        sweeps = cycle_sweeps(bond_dim, threshold)[1:]
        swept, errors = swept_with_errors(
            problem, runner, best, best.mps, sweeps, problem.shortcuts, fitted_at
        )
        rises = [new - old for new, old in zip(swept.energies or [swept.energy], best.energies)]
        errors = after_gains(errors, rises) or ()
    if errors and problem.truncates(bond_dim):
        error, rng = max(-x.energy or x.error for x in errors), problem.rng("measured error")
        sweeps = cycle_sweeps(bond_dim, davidson_threshold(error, problem.unit))
        if missing_energy(residuals(problem, runner, best, sweeps, rng, problem.shortcuts)) > error:
            errors = ()
    return best._replace(errors=errors)


def estimates(best: Ensemble) -> list[Extrapolation] | None:
    """Return the estimate of each root's exact energy, or None if there is none."""
    return [x.shifted(energy) for x, energy in zip(best.errors or (), best.energies)] or None


def error_line(best: Ensemble) -> str:
    """Return the log's line on the measured error at a fixed D."""
    if not best.errors:
        return (
            "The truncation error is unknown: D is too small for an estimate, or the sweeps have "
            "missed some correlation. Set accuracy for an error bar that is checked"
        )
    if not (error := -mean_of(best.errors, best.weights).energy):
        return "There is no truncation error at this D"
    return (
        f"The truncation error in E is estimated at {error:.1e}, from the state's variance. Set "
        "accuracy for an error bar that is checked"
    )
