"""What is done with a finished state: DMRG at other bond dimensions, in its orbitals."""

from collections.abc import Iterator, Sequence

from ..backend.messages import Swept
from ..dmrg.ensemble import Ensemble
from ..dmrg.growth import next_bond_dim
from ..dmrg.runner import Runner
from ..dmrg.schedules import Rounds, cycle_sweeps, growing_sweeps
from .guesses import unbiased
from .problem import Problem
from .records import ScheduleEntry

# Sweeps at a wanted D end once they gain less than these shares of the truncation error, or of
# the last step's gain. Either is about the error that is left.
PRECISION, OF_LAST_GAIN = 0.5, 0.25


def _step(
    problem: Problem, runner: Runner, ensemble: Ensemble, entry: ScheduleEntry, number: int
) -> ScheduleEntry:
    last, unit = entry.swept, problem.unit
    if entry.rounds is None:
        bond_dim = next_bond_dim(entry.reached, entry.bond_dim)
        if not problem.truncates(bond_dim):  # every larger D is the same
            bond_dim = entry.bond_dim
        rng = problem.rng("schedule", number)
        guess = unbiased(problem, runner, ensemble.u, last.state, bond_dim, rng)
        sweeps = growing_sweeps(bond_dim, last, entry.gain, unit)
        swept = runner.sweep(ensemble.u, guess, sweeps)
        entry = ScheduleEntry(entry.bond_dim, bond_dim, swept, max(last.energy - swept.energy, 0))
        if entry.reached < entry.bond_dim:
            return entry
        rounds = Rounds(guess, threshold=sweeps[0].threshold)
    else:
        rounds = entry.rounds
        swept = runner.sweep(
            ensemble.u, rounds.latest, cycle_sweeps(entry.bond_dim, rounds.threshold)
        )
    negligible = OF_LAST_GAIN * entry.gain if swept.discarded_weight else 0
    negligible *= problem.truncates(entry.bond_dim)
    rounds = rounds.after(swept, unit, PRECISION, negligible)
    assert rounds.lowest
    return entry._replace(swept=rounds.lowest, rounds=rounds)


def follow_schedule(
    problem: Problem,
    runner: Runner,
    ensemble: Ensemble,
    bond_dims: Sequence[int],
    earlier: tuple[ScheduleEntry, ...] = (),
) -> Iterator[tuple[ScheduleEntry, ...]]:
    """Yield an entry for each D begun, after every DMRG run. It goes on from `earlier` ones."""
    entries: list[ScheduleEntry] = []
    swept = ensemble.replacing(
        Swept(ensemble.mps, ensemble.energy, None, ensemble.discarded_weight)
    )
    reached, gain, same = ensemble.mps.bond_dim, 0.0, True
    for number, bond_dim in enumerate(bond_dims):
        same = same and number < len(earlier) and earlier[number].bond_dim == bond_dim
        entry = earlier[number] if same else ScheduleEntry(bond_dim, reached, swept, gain)
        same = same and entry.finished
        while not entry.finished:
            entry = _step(problem, runner, ensemble, entry, number)
            if not entry.finished:
                yield *entries, entry
            elif swept.energy < entry.swept.energy and swept.state.bond_dim <= bond_dim:
                kept = Ensemble.after(ensemble.u, swept, runner.weights).replacing(entry.swept)
                entry = entry._replace(swept=kept)
        _, reached, swept, gain, _ = entry
        if not same:
            runner.check(Ensemble.after(ensemble.u, swept, runner.weights))
        entries.append(entry)
        yield *entries, *earlier[number + 1 :] * same
