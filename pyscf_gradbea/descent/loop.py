"""The whole method: a first DMRG, descent on the BEA, and the energy stage."""

from collections.abc import Callable, Iterator
from functools import partial

from ..errors import OutOfTime
from .energy_stage import energy_cycles
from .entropy_stage import fast_cycles, paper_cycles
from .proposals import Proposer
from .race import promote, race, worth_a_race
from .run import Run
from .squeeze import squeezed
from .start import first_cycle, first_cycle_from
from .stopping import converged, descent_over, descent_spent, squeeze_due
from .two_mode import fiedler_reordering, swap_layers, two_mode_cycles

NEGLIGIBLE_COST = 1e-5  # of the truncation, below which no second attempt is worth its time

DESCENTS: dict[str, Callable[[Run], Iterator[None]]] = {
    "gradbea": fast_cycles,
    "paper": paper_cycles,
    "swap": partial(two_mode_cycles, swap_layers),
    "fiedler": partial(two_mode_cycles, fiedler_reordering),
}


def _descent(run: Run, least: int = 0) -> Iterator[None]:
    cycles = DESCENTS[run.settings.method](run)
    while least > 0 or not descent_over(run):
        yield
        next(cycles)
        least -= 1


def _refinement(run: Run) -> Iterator[None]:
    """The squeeze comes late, since new orders would lose to the squeezed state or undo it."""
    proposer = Proposer(run)  # shared, or the orders that have lost would come up again
    cycles, squeeze_left = energy_cycles(run, proposer), True
    while True:
        if squeeze_left and squeeze_due(run):
            squeeze_left = False
            yield
            if narrow := squeezed(run, run.best):
                rival = energy_cycles(run, proposer, narrow)
                next(rival)
                if run.current is run.best:
                    cycles = rival
        if converged(run, "refine"):
            return
        yield
        next(cycles)


def _attempt(run: Run, won_race: bool = False) -> Iterator[None]:
    yield from _descent(run)
    if won_race and run.best.energy >= run.cycles[0].energy and not descent_spent(run):
        # What paid at the race's small D does not at the full one, so the start gets its turn.
        run.return_to_best()
        yield from _descent(run, least=1)
    if run.settings.refine:
        yield from _refinement(run)


def _stages(run: Run, restart: bool) -> Iterator[None]:
    """Yields before each cycle, and returns when the run has converged."""
    trials = [] if run.progress else first_cycle(run)
    run.enforce_deadline()
    if restart or run.history[-1].stage == "trial":
        first_cycle_from(run, run.best)
    if not worth_a_race(run, trials):
        yield from _attempt(run)
        return
    yield
    for place, finisher in enumerate(race(run, trials)):
        yield
        promote(run, finisher)
        yield from _attempt(run, won_race=place == 0)
        if not run.settings.refine or run.settled_cost() < NEGLIGIBLE_COST:
            return


def optimize(run: Run, restart: bool = False) -> str:
    """Goes on from `run.progress` if there is any, and returns the reason for stopping.

    With `restart`, the state that is held must first be converged at a new bond dimension.
    """
    try:
        for _ in _stages(run, restart):
            if len(run.cycles) > run.settings.max_cycle:
                return "max_cycle"
    except OutOfTime:
        return "max_time"
    return "converged"
