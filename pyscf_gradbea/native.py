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

from .errors import InputError
from .files import cache_folder, is_private


def compiler() -> list[str]:
    try:
        return shlex.split(os.environ.get("CC", "")) or ["cc"]
    except ValueError as error:
        raise InputError(
            f"CC={os.environ['CC']} cannot be split into words ({error}); correct or unset it"
        ) from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _compile(
    source: Path, flags: list[str], cache: Path | None, stem: str, mode: int
) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=cache) as private:
        draft = Path(private, f"{stem}.so")
        command = [*compiler(), *flags, str(source), "-o", str(draft)]
        subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
        draft.chmod(0o700)
        library = ctypes.CDLL(str(draft), mode)
        if cache:
            draft.replace(cache / f"{stem}-{_digest(draft.read_bytes())}.so")
        return library


def load_library(
    source: Path, flags: list[str], mode: int = ctypes.DEFAULT_MODE
) -> ctypes.CDLL | None:
    """The compiled `source`, from the user's cache if it is there. None without a compiler."""
    flags = ["-O2", "-fPIC", "-shared", *flags]
    identity = repr((source.read_bytes(), flags, platform.machine(), platform.libc_ver()))
    stem = f"{source.stem}-{_digest(identity.encode())}"
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        cache = cache_folder()
        for path in cache.glob(f"{stem}-*.so"):
            # Its name ends in its checksum, since loading one that is cut short is a bus error.
            if is_private(path) and path.stem == f"{stem}-{_digest(path.read_bytes())}":
                return ctypes.CDLL(str(path), mode)
            path.unlink()
        return _compile(source, flags, cache, stem, mode)
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        return _compile(source, flags, None, stem, mode)
    return None
