"""Independent DMRG runs at the D of the trials, at which one run cannot keep many threads busy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from ..backend.block2_engine import Block2Engine
from ..backend.pool import engine_pool
from .runner import Runner

Job = TypeVar("Job")
Result = TypeVar("Result")

LEAST_NORB = 20  # a smaller run takes no longer than the start of a worker


def places(runner: Runner, bond_dim: int) -> int:
    """Return how many runs at this D have cores and memory side by side."""
    engine = runner.engine
    if (
        not isinstance(engine, Block2Engine)
        or engine.uses_products
        or engine.sector.norb < LEAST_NORB
    ):
        return 1
    return max(engine.room_for_siblings(bond_dim), 1)


def side_by_side(
    runner: Runner, work: Callable[[Runner, Job], Result], jobs: Sequence[Job], bond_dim: int
) -> Iterator[Result]:
    """Yield the result of each job, in order. With room for one, each waits until it is wanted."""
    if (count := min(places(runner, bond_dim), len(jobs))) < 2:
        yield from (work(runner, job) for job in jobs)
        return
    assert isinstance(runner.engine, Block2Engine)
    with engine_pool(partial(runner.engine.sibling, count), count) as each:
        results = list(each(lambda engine, job: work(replace(runner, engine=engine), job), jobs))
    yield from results
