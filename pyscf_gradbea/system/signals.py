"""The signals that ask a run to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

ALWAYS = signal.SIGINT, signal.SIGTERM
# A lost terminal, and what schedulers send ahead of a limit. These stay ignored, as under nohup.
UNLESS_IGNORED = signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU
STOP_SIGNALS = ALWAYS + UNLESS_IGNORED


@contextmanager
def stop_signals_call(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Set the handler for a `with` block.

    This does nothing outside the main thread, where Python runs no handlers anyway.
    """
    previous = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                old = signal.getsignal(number)  # None cannot be put back
                if old is not None and (number in ALWAYS or old != signal.SIG_IGN):
                    previous[number] = signal.signal(number, handler)
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


@contextmanager
def stop_signals_deferred() -> Iterator[None]:
    """Defer signals, for code such as h5py's callbacks, which would swallow or garble a
    KeyboardInterrupt.
    """
    received: list[int] = []
    try:
        with stop_signals_call(lambda number, _: received.append(number)):
            yield
    finally:
        for number in dict.fromkeys(received):
            signal.raise_signal(number)
