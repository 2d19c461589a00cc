"""Predicts the time to an accuracy. The clock has no part in it, so one seed gives one result.

Times are in units of the overhead of one step in D.
"""

from ..dmrg.ensemble import Ensemble
from ..dmrg.growth import USUAL_BOUND
from ..dmrg.schedules import ERROR_POWER
from .goal import Accuracy
from .problem import Problem
from .race import may_win

# From 16 to 54 orbitals, the time of a step in D is an overhead, plus as much again times this
# power of D / BUSY_BOND_DIM.
TIME_POWER, BUSY_BOND_DIM = 2.5, 128
RUN_TIME = 4  # of all growth with its measurements, in steps at the last D
TRIAL_TIME = 1.5
ERROR_PER_WEIGHT = 1 / 16  # times the square of the number of orbitals, at the D of the trials


def step_time(bond_dim: float) -> float:
    return 1 + (bond_dim / BUSY_BOND_DIM) ** TIME_POWER


def needed_bond_dim(problem: Problem, bond_dim: int, error: float, power: float) -> float:
    """Return the D at which a run ends, whose `error` at `bond_dim` falls by this power of D."""
    excess = max(USUAL_BOUND * error / problem.accuracy, 1)
    return min(bond_dim * excess ** (1 / power), problem.goal.most)


def _rough_error(problem: Problem, trial: Ensemble) -> float:
    return ERROR_PER_WEIGHT * problem.sector.norb**2 * trial.discarded_weight * problem.unit


def _sparsity(problem: Problem, trial: Ensemble) -> float:
    group = problem.free_group(trial.u)
    return group.sparsity if group else 1.0


def growth_time(problem: Problem, trial: Ensemble) -> float:
    """Return about how long it takes from a trial to the accuracy."""
    sizes = problem.settings.trial_bond_dim, _rough_error(problem, trial)
    return RUN_TIME * step_time(needed_bond_dim(problem, *sizes, ERROR_POWER))


def beats(problem: Problem, trial: Ensemble, other: Ensemble) -> bool:
    """Return whether a trial is the better start: the lower one, or the faster to an accuracy.

    A point group speeds sweeps up about as it thins them, which makes up for a larger error.
    """
    grows = isinstance(problem.goal, Accuracy)
    sparsities = [_sparsity(problem, x) if grows else 1 for x in (trial, other)]
    if sparsities[0] == sparsities[1]:
        return may_win(trial.energy - other.energy)
    lower = min(trial, other, key=lambda x: x.energy)
    exact = lower.energy - _rough_error(problem, lower)
    own, theirs = ((x.energy - exact) / g**0.5 for x, g in zip((trial, other), sparsities))
    return may_win(own - theirs)
