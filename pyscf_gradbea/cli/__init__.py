"""The `gradbea` command. Exit status 2 is bad input, and 1 a run that failed or had no result."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..errors import InputError, WorkerError

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


def ignore_stop_signals() -> None:
    """From here on there is only saving left to do, which a second signal must not cut short."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: None)


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    def stop(*_: Any) -> None:
        ignore_stop_signals()
        raise KeyboardInterrupt

    previous = [signal.signal(number, stop) for number in STOP_SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(STOP_SIGNALS, previous):
            signal.signal(number, handler)


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    with _signals_interrupt(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            from .parser import build_parser  # slow, so Ctrl-C must be handled by now

            arguments = build_parser().parse_args(argv)
            arguments.command(arguments)
            sys.stdout.flush()
        except KeyboardInterrupt:
            return _fail("stopped before there was a result", 1)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (InputError, ImportError) as error:
            return _fail(error, 2)
        except OSError as error:
            mistakes = FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError
            cause = f"{error.filename}: {error.strerror}" if error.filename else error
            return _fail(cause, 2 if isinstance(error, mistakes) else 1)
        except WorkerError as error:
            return _fail(error, 1)
        except MemoryError:
            return _fail("out of memory", 1)
    return 0
