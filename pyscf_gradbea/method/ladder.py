"""What is done with a finished state: DMRG at other bond dimensions, in its orbitals."""

from collections.abc import Iterator, Sequence

from ..backend.messages import Swept
from ..dmrg.schedules import Rounds, cycle_sweeps, growing_sweeps, next_bond_dim
from .energy_gradient import check_energy
from .guesses import unbiased
from .problem import Problem
from .records import Climb, Ensemble

# Sweeps at a wanted D end once they gain less than these shares of the truncation error, or of
# the last rung's gain. Either is about the error that is left.
PRECISION, OF_LAST_GAIN = 0.5, 0.25


def _step(problem: Problem, held: Ensemble, climb: Climb, number: int) -> Climb:
    last, unit = climb.found, problem.unit
    if climb.rounds is None:
        at_d = problem.at(next_bond_dim(climb.reached, climb.bond_dim))
        guess = unbiased(at_d, held.u, last.state, problem.rng("ladder", number))
        sweeps = growing_sweeps(at_d.bond_dim, last, climb.gain, unit)
        found = at_d.sweep(held.u, guess, sweeps)
        climb = Climb(climb.bond_dim, at_d.bond_dim, found, max(last.energy - found.energy, 0))
        if climb.reached < climb.bond_dim:
            return climb
        rounds = Rounds(guess, threshold=sweeps[0].threshold)
    else:
        rounds = climb.rounds
        found = problem.sweep(held.u, rounds.latest, cycle_sweeps(climb.bond_dim, rounds.threshold))
    negligible = OF_LAST_GAIN * climb.gain if found.discarded_weight else 0
    negligible *= problem.at(climb.bond_dim).truncates
    rounds = rounds.after(found, unit, PRECISION, negligible)
    assert rounds.lowest
    return climb._replace(found=rounds.lowest, rounds=rounds)


def climb_ladder(
    problem: Problem,
    held: Ensemble,
    discarded_weight: float,
    bond_dims: Sequence[int],
    earlier: tuple[Climb, ...] = (),
) -> Iterator[tuple[Climb, ...]]:
    """Yields a `Climb` for each D begun, after every DMRG run. It goes on from `earlier` ones."""
    problem.home, climbs = held.u, list[Climb]()
    found = held.replacing(Swept(held.mps, held.energy, None, discarded_weight))
    reached, gain, same = held.mps.bond_dim, 0.0, True
    for number, bond_dim in enumerate(bond_dims):
        same = same and number < len(earlier) and earlier[number].bond_dim == bond_dim
        climb = earlier[number] if same else Climb(bond_dim, reached, found, gain)
        same = same and climb.finished
        while not climb.finished:
            climb = _step(problem, held, climb, number)
            if not climb.finished:
                yield *climbs, climb
            elif found.energy < climb.found.energy and found.state.bond_dim <= bond_dim:
                kept = problem.held(held.u, found).replacing(climb.found)
                climb = climb._replace(found=kept)
        _, reached, found, gain, _ = climb
        if not same:
            check_energy(problem, problem.held(held.u, found))
        climbs.append(climb)
        yield *climbs, *earlier[number + 1 :] * same
