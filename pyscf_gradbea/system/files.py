"""Output that fails gracefully: files appear whole or not at all, and a log never raises."""

import contextlib
import io
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import InputError

PathLike = str | os.PathLike[str]


class Unfailing:
    """A text stream that drops what it cannot write. A run is worth more than its log."""

    def __init__(self, stream: Any) -> None:
        self._stream = io.StringIO() if stream is None else stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # the second, if it is closed
            self._stream.write(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._stream.flush()


def same_file(first: PathLike, second: PathLike) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _is_stream(path: PathLike) -> bool:
    """Return whether it is a device or a pipe, such as /dev/null, which is written in place."""
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _open_draft(target: Path) -> tuple[BinaryIO, Path, bool]:
    """Return a new file beside `target`, a name for it, and whether it bears that name yet.

    Where the system allows, it has none, so that even a killed process leaves nothing behind.
    `tempfile` and the libraries for atomic writes would leave a draft as large as the output.
    """
    name = target.with_name(f".gradbea-{uuid.uuid4().hex[:12]}.tmp")
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return (
                open(os.open(target.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb"),
                name,
                False,
            )
    return open(name, "xb"), name, True


def check_writable(path: PathLike) -> None:
    """Raise InputError now for an output that would fail after a long run."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir() or os.fspath(path).endswith(os.sep):
            raise InputError(f"cannot write {path}: it is a directory")
        if os.path.exists(path) and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")
        if not _is_stream(path):
            file, name, _ = _open_draft(target)
            try:
                with file:
                    file.write(b"\n")
            finally:
                name.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


@contextlib.contextmanager
def atomic_output(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only once all of it is on disk."""
    if _is_stream(path):
        with open(path, "wb") as stream:
            yield stream
        return
    target, name = Path(os.path.realpath(path)), None
    try:
        file, name, named = _open_draft(target)
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if target.exists():
                os.fchmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
            if not named:
                # A directory descriptor, unused for an absolute path, makes this follow the link.
                os.link(f"/proc/self/fd/{file.fileno()}", name, src_dir_fd=file.fileno())
        name.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if name is not None:
            name.unlink(missing_ok=True)
