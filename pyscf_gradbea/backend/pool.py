"""Jobs side by side, each on a block2 worker that is idle."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any

from ..system.cores import thread_pool
from .block2_engine import Block2Engine


@contextmanager
def engine_pool(
    start: Callable[[], AbstractContextManager[Block2Engine]], count: int
) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` whose function gets one of `count` engines as its first argument."""
    idle = SimpleQueue[Block2Engine]()

    def on_an_engine(function: Callable[..., Any], *arguments: Any) -> Any:
        engine = idle.get()
        try:
            return function(engine, *arguments)
        finally:
            idle.put(engine)

    def each(function: Callable[..., Any], *columns: Iterable[Any]) -> Iterator[Any]:
        return pool.map(partial(on_an_engine, function), *columns)

    with ExitStack() as stack:
        engines = [stack.enter_context(start()) for _ in range(count)]
        pool = stack.enter_context(thread_pool(count))
        for engine in engines:
            engine.on_wait = engine.check_deadline
            stack.callback(setattr, engine, "deadline", 0.0)  # ends its job, as after Ctrl-C
            idle.put(engine)
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        yield each
