"""Runs independent jobs two at a time. At a small D, block2 gains little from more threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from itertools import chain, islice

from .run import Run

POLL_SECONDS = 0.05

Job = Callable[[Run], None]


def side_by_side(run: Run, jobs: Iterator[Job]) -> None:
    """Gives each job a run whose engine it has to itself. A job is drawn once a lane is free.

    This thread only waits, so that it is there for Ctrl-C and the deadline.
    """
    first = list(islice(jobs, run.engine.resources.lanes))
    jobs = chain(first, jobs)
    if len(first) < 2:
        for job in jobs:
            job(run)
        return
    with ThreadPoolExecutor(len(first)) as pool, run.engine.lanes() as engines:
        idle = [replace(run, engine=engine) for engine in engines]
        busy: dict[Future[None], Run] = {}
        while True:
            for job in islice(jobs, len(idle)):
                lane = idle.pop(0)
                busy[pool.submit(job, lane)] = lane
            if not busy:
                return
            for finished in wait(busy, POLL_SECONDS, FIRST_COMPLETED).done:
                finished.result()
                idle.append(busy.pop(finished))
            run.engine.check_deadline()
