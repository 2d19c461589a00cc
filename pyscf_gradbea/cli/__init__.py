"""The `gradbea` command. Exit status 2 is bad input, and 1 a run that failed or had no result."""

import contextlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, TextIO, cast

from .. import InputError, WorkerError
from ..system.files import Unfailing
from ..system.signals import STOP_SIGNALS, stop_signals_call


def ignore_stop_signals() -> None:
    """Ignore further signals.

    From here on there is only saving left to do, which a second signal must not cut short.
    """
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: None)


def _interrupt(*_: Any) -> None:
    if not isinstance(sys.exc_info()[1], KeyboardInterrupt):  # else the first is being handled
        raise KeyboardInterrupt


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    with contextlib.redirect_stderr(cast(TextIO, Unfailing(sys.stderr))):
        status = _run(argv)
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # Python would try again at its exit, and then change the status
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    return status


def _run(argv: Sequence[str] | None) -> int:
    with stop_signals_call(_interrupt), warnings.catch_warnings():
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
