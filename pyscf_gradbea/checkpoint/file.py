"""The HDF5 file around a checkpoint: its version, its checksum, and what else it may hold."""

import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..method.saved import SavedRun
from ..method.settings import Settings
from ..system.files import PathLike, atomic_output
from ..system.signals import stop_signals_deferred
from .layout import FORMAT_VERSION, Arrays, from_arrays, to_arrays
from .migrations import MIGRATIONS

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError, OverflowError


@contextmanager
def _opened(path: PathLike) -> Iterator[h5py.File]:
    """Open the file through Python, since HDF5 refuses a file that the script has open in another
    mode.
    """
    with stop_signals_deferred(), open(path, "rb") as stream, h5py.File(stream, "r") as file:
        yield file


def _digest(arrays: Arrays) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest().encode()


def _refuse_newer(path: PathLike, group: Any) -> None:
    if (version := int(group.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} is a checkpoint of format {version}, which is newer than this version of "
            f"pyscf-gradbea reads (format {FORMAT_VERSION}); upgrade the package"
        )


def _exists(path: PathLike) -> bool:
    """Return whether there is a file with contents. PySCF makes its chkfile as an empty file."""
    return os.path.isfile(path) and os.path.getsize(path) > 0


def is_damaged(path: PathLike) -> bool:
    """Return whether a file began as HDF5 but no longer opens, as when a copy was cut off."""
    if not _exists(path):
        return False
    with open(path, "rb") as stream:
        head = stream.read(len(SIGNATURE)).rstrip(b"\0")  # a crash may leave zeros for its blocks
    try:
        with _opened(path) as file:
            file.visit(lambda _: None)
    except _DAMAGE:
        return SIGNATURE.startswith(head)
    return False


def holds_checkpoint(path: PathLike, name: str = Settings.chkgroup) -> bool:
    """Raise InputError for a file that saving a checkpoint would destroy."""
    if not _exists(path):
        return False
    try:
        with _opened(path) as file:
            if name in file and "format_version" in file[name].attrs:
                _refuse_newer(path, file[name])
            return name in file
    except InputError:
        raise
    except _DAMAGE as error:
        advice = ". Set overwrite=True (--overwrite) to replace it" * is_damaged(path)
        raise InputError(
            f"the chkfile {path} is damaged, or no HDF5 file: {error}{advice}"
        ) from None


def stored_digest(path: PathLike, name: str = Settings.chkgroup) -> bytes | None:
    """Return the checksum, by which a run knows the checkpoint as its own.

    None if there is none.
    """
    if not holds_checkpoint(path, name):
        return None
    with _opened(path) as file:
        return bytes(file[name].attrs.get("sha256", b""))


@stop_signals_deferred()
def save(path: PathLike, saved: SavedRun, name: str = Settings.chkgroup) -> bytes:
    """Replace our group, keep all else, and return the checksum.

    The file is built in memory, because HDF5 leaves one corrupt if it is killed or runs out of
    disk.
    """
    digest = _digest(arrays := to_arrays(saved))
    image = io.BytesIO(Path(path).read_bytes() if _exists(path) else b"")
    if image.getbuffer().nbytes:
        with h5py.File(image, "r") as file:
            alone = list(file) == [name] and not len(file.attrs)
        image = io.BytesIO() if alone else image
    with h5py.File(image, "r+" if image.getbuffer().nbytes else "w") as file:
        file.pop(name, None)
        group = file.create_group(name)
        group.attrs["format_version"] = FORMAT_VERSION
        group.attrs["sha256"] = np.bytes_(digest)
        for key, array in arrays.items():
            group[key] = array
    with atomic_output(path) as output:
        output.write(image.getbuffer())
    return digest


def load(path: PathLike, name: str = Settings.chkgroup) -> SavedRun:
    size, arrays = os.path.getsize(path), {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            if item.nbytes > size or item.dtype.hasobject:
                raise ValueError(f"{name} is no plain array of a possible size")
            arrays[name] = item[()]

    try:
        with _opened(path) as file:
            if name not in file:
                others = [x for x in file if "format_version" in file[x].attrs]
                hint = f" named {name!r}; choose a chkgroup among {others}" if others else ""
                raise InputError(f"{path} holds no gradBEA checkpoint{hint}")
            _refuse_newer(path, file[name])
            file[name].visititems(collect)
            if file[name].attrs["sha256"] != _digest(arrays):
                raise ValueError("its contents do not match their checksum")
            version = file[name].attrs["format_version"]
        for migrate in MIGRATIONS[version - 1 :]:
            arrays = migrate(arrays)
        return from_arrays(arrays)
    except (InputError, PermissionError):
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or no checkpoint: {error}") from None
