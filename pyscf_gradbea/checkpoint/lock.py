"""Keeps a second job off a chkfile.

The lock is on a file beside it, since each save replaces the chkfile, and HDF5 locks that itself.
The system frees it when its process ends, in whatever way.
"""

import contextlib
import fcntl
import os
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..files import PathLike


def _in_use(path: PathLike) -> InputError:
    return InputError(f"{path} is in use by another job. Wait for it, or choose another chkfile")


def _release(descriptor: int, name: Path, process: int) -> None:
    if os.getpid() == process:  # and not a fork of it
        name.unlink(missing_ok=True)
    os.close(descriptor)


class Lock:
    """Held by this process for as long as the object lives."""

    def __init__(self, path: PathLike, name: Path) -> None:
        self._path, self._running = path, threading.Lock()
        with contextlib.suppress(OSError):  # some file systems have no locks
            while not self._take(name):
                pass

    def _take(self, name: Path) -> bool:
        """False if its last holder has removed the file meanwhile."""
        with open(name, "ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _in_use(self._path) from None
            if not (name.exists() and os.path.samestat(os.fstat(file.fileno()), name.stat())):
                return False
            weakref.finalize(self, _release, os.dup(file.fileno()), name, os.getpid())
        return True

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Objects of one process may take turns on a file, but not run at once."""
        if not self._running.acquire(blocking=False):
            raise _in_use(self._path)
        try:
            yield
        finally:
            self._running.release()


_HELD: "weakref.WeakValueDictionary[tuple[int, Path], Lock]" = weakref.WeakValueDictionary()


def lock(path: PathLike) -> Lock:
    """Raises InputError if another process holds it."""
    target = Path(os.path.realpath(path))
    key = os.getpid(), target.with_name(f".{target.name}.lock")
    if (held := _HELD.get(key)) is None:
        held = _HELD[key] = Lock(path, key[1])
    return held
