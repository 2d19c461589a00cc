"""Compiles the package's small C helpers on first use. Each has a slower stand-in."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

from .files import cache_folder


def _compile(source: Path, flags: list[str], folder: Path, name: str, mode: int) -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory(dir=folder) as private:
        draft = Path(private, name)
        command = [*compiler, *flags, str(source), "-o", str(draft)]
        subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
        library = ctypes.CDLL(str(draft), mode)
        if folder == cache_folder():
            draft.replace(folder / name)
        return library


def load_library(
    source: Path, flags: list[str], mode: int = ctypes.DEFAULT_MODE
) -> ctypes.CDLL | None:
    """The compiled `source`, from the user's cache if it is there. None without a compiler."""
    flags = ["-O2", "-fPIC", "-shared", *flags]
    identity = repr((source.read_bytes(), flags, platform.machine(), platform.libc_ver()))
    name = f"{source.stem}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.so"
    with contextlib.suppress(OSError):
        return ctypes.CDLL(str(cache_folder() / name), mode)
    for folder in (cache_folder(), Path(tempfile.gettempdir())):
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            folder.mkdir(parents=True, exist_ok=True)
            return _compile(source, flags, folder, name, mode)
    return None
