"""Uses fewer threads while other jobs hold the cores.

block2's threads spin while they wait for each other. When one of them has no core, a sweep takes
ten times as long as it would on a single thread.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from time import monotonic

WINDOW = 0.2  # seconds; over less, one stray process would count
CROWDED = 0.2  # share of the threads' time that they spend in line for a core
# By the count of crowded windows in a row: the pause until all threads are tried again, in lengths
# of the last. One alone is let pass, since the start of our own second worker can cause it.
PAUSES = {2: 1, 3: 5}
LONGEST_PAUSE = 20


def queued_seconds() -> float:
    """Return how long this process's threads have waited for a core.

    Zero where Linux does not tell.
    """
    nanoseconds = 0
    for path in Path("/proc/self/task").glob("*/schedstat"):
        with contextlib.suppress(OSError):  # the thread has ended
            nanoseconds += int(path.read_text().split()[1])
    return nanoseconds / 1e9


class Throttle:
    def __init__(self, allowed: int, use: Callable[[int], None]) -> None:
        self.allowed = self.threads = allowed
        self.use, self.retry_at, self.in_a_row = use, 0.0, 0
        self._open_window()

    def _open_window(self) -> None:
        self.opened, self.queued = monotonic(), queued_seconds()

    def _set(self, threads: int) -> None:
        self.threads = threads
        self.use(threads)

    def watch(self) -> None:
        """Begin to watch, before work that calls `check`.

        Only here do threads come back, so none go unwatched.
        """
        if self.threads < self.allowed and monotonic() >= self.retry_at:
            self._set(self.allowed)
        self._open_window()

    def check(self) -> None:
        seconds = monotonic() - self.opened
        if self.threads == 1 or seconds < WINDOW:
            return
        share = (queued_seconds() - self.queued) / (seconds * self.threads)
        if share > CROWDED:
            self.in_a_row += 1
            if self.in_a_row > 1:
                self._set(max(1, int(self.threads * (1 - share))))
                self.retry_at = monotonic() + PAUSES.get(self.in_a_row, LONGEST_PAUSE) * seconds
        elif self.threads == self.allowed:
            self.in_a_row = 0
        self._open_window()
