"""Lines in the log for work that turns out to be long."""

import time
from collections.abc import Callable
from typing import Any

REPORT_SECONDS = 30


def now_and_then(log: Any, what: str) -> Callable[[Any], None]:
    """Return a function that logs where the work is, if the last line is long ago."""
    said = time.monotonic()

    def report(place: Any) -> None:
        nonlocal said
        if log is not None and time.monotonic() >= said + REPORT_SECONDS:
            log.note("%s: %s", what, place)
            said = time.monotonic()

    return report
