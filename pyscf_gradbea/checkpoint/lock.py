"""Keeps a second job off a chkfile.

The lock is on a file beside it, since each save replaces the chkfile, and HDF5 locks that itself.
The system frees it when its process ends, in whatever way.
"""

import contextlib
import fcntl
import os
import subprocess
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..system.files import PathLike


def _in_use(path: PathLike) -> InputError:
    return InputError(f"{path} is in use by another job. Wait for it, or choose another chkfile")


def _release(descriptor: int, name: Path, process: int, pipe: int) -> None:
    if os.getpid() == process:  # and not a fork of it
        name.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            os.write(pipe, b"\n")
    os.close(descriptor)
    os.close(pipe)


def _removed_after_a_kill(name: Path) -> int:
    """Return a pipe. If that closes with no line on it, a shell in the background tidies up."""
    script = 'exec 3<&0; (read -r line <&3 || rm -f "$0") >/dev/null 2>&1 &'
    theirs, ours = os.pipe()
    subprocess.run(["/bin/sh", "-c", script, name], stdin=theirs, start_new_session=True)
    os.close(theirs)
    return ours


class Lock:
    """Held by this process for as long as the object lives."""

    def __init__(self, path: PathLike, name: Path) -> None:
        self._path, self._running = path, threading.Lock()
        with contextlib.suppress(OSError):  # some file systems have no locks
            while not self._take(name):
                pass

    def _take(self, name: Path) -> bool:
        """Take the lock, or return False if its last holder has removed the file meanwhile."""
        with open(name, "ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _in_use(self._path) from None
            if not (name.exists() and os.path.samestat(os.fstat(file.fileno()), name.stat())):
                return False
            pipe = _removed_after_a_kill(name)
            weakref.finalize(self, _release, os.dup(file.fileno()), name, os.getpid(), pipe)
        return True

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Mark a run. Objects of one process may take turns on a file, but not run at once."""
        if not self._running.acquire(blocking=False):
            raise _in_use(self._path)
        try:
            yield
        finally:
            self._running.release()


_TAKEN: "weakref.WeakValueDictionary[tuple[int, Path], Lock]" = weakref.WeakValueDictionary()


def lock(path: PathLike) -> Lock:
    """Raise InputError if another process holds it."""
    target = Path(os.path.realpath(path))
    key = os.getpid(), target.with_name(f".{target.name}.lock")
    if (taken := _TAKEN.get(key)) is None:
        taken = _TAKEN[key] = Lock(path, key[1])
    return taken
