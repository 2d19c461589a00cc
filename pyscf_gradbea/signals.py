"""The signals that ask a run to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


@contextmanager
def stop_signals_call(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Does nothing outside the main thread, where Python runs no handlers anyway."""
    previous = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                if signal.getsignal(number) is not None:  # None cannot be put back
                    previous[number] = signal.signal(number, handler)
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


@contextmanager
def stop_signals_deferred() -> Iterator[None]:
    """For code such as h5py's callbacks, which would swallow or garble a KeyboardInterrupt."""
    received: list[int] = []
    try:
        with stop_signals_call(lambda number, _: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])
