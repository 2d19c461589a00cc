"""Checkpoints in HDF5. docs/formats.md gives the layout; a change needs a new version."""

import hashlib
import io
import json
import os
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from .descent.records import Cycle, Point, Progress
from .errors import InputError
from .files import PathLike, atomic_output, check_writable
from .mps.state import MPS, Sector, Site
from .settings import Settings
from .signals import stop_signals_deferred

GROUP = "gradbea"
FORMAT_VERSION = 1
# The others describe the machine or the script, not the calculation.
STORED_OPTIONS = (
    *("bond_dim", "symmetry", "unrestricted", "method", "start", "refine", "renyi"),
    *("max_cycle", "conv_tol", "max_time", "seed"),
)

Arrays = dict[str, np.ndarray]


class Checkpoint(NamedTuple):
    options: dict[str, Any]
    fingerprint: np.ndarray
    progress: Progress

    @property
    def sector(self) -> Sector:
        return self.progress.best.state.sector


def _point_arrays(name: str, point: Point) -> Arrays:
    blocks = [(i, key, m) for i, site in enumerate(point.state.sites) for key, m in site.items()]
    table = [(i, *key[0], *key[1], *key[2], *matrix.shape) for i, key, matrix in blocks]
    return {
        f"{name}/u": point.u,
        f"{name}/energy": np.array([point.energy]),
        f"{name}/blocks": np.array(table, np.int32),
        f"{name}/values": np.concatenate([matrix.ravel() for *_, matrix in blocks]),
    }


def _point(arrays: Arrays, name: str, sector: Sector) -> Point:
    sites: list[Site] = [{} for _ in range(sector.norb)]
    values, start = arrays[f"{name}/values"], 0
    for i, a, b, c, d, e, f, rows, columns in arrays[f"{name}/blocks"].tolist():
        sites[i][(a, b), (c, d), (e, f)] = values[start : start + rows * columns].reshape(
            rows, columns
        )
        start += rows * columns
    return Point(arrays[f"{name}/u"], MPS(sector, sites), float(arrays[f"{name}/energy"][0]))


def _to_arrays(settings: Settings, fingerprint: np.ndarray, progress: Progress) -> Arrays:
    options, sector = {k: getattr(settings, k) for k in STORED_OPTIONS}, progress.best.state.sector
    if not isinstance(settings.start, str):
        options["start"] = np.asarray(settings.start, float).tolist()
    arrays = {
        "settings": np.array([json.dumps(options)], "S"),
        "nelec": np.array(sector.nelec, np.int64),
        "fingerprint": fingerprint,
        "stop_reason": np.array([progress.stop_reason or ""], "S"),
    }
    for field in fields(Cycle):
        column = np.array([getattr(cycle, field.name) for cycle in progress.history])
        arrays[f"history/{field.name}"] = column.astype("S") if field.name == "stage" else column
    arrays |= _point_arrays("best", progress.best)
    for name, point in (("first", progress.first), ("current", progress.current)):
        if point is not progress.best:
            arrays |= _point_arrays(name, point)
    return arrays


def _from_arrays(arrays: Arrays) -> Checkpoint:
    options = json.loads(arrays["settings"][0])
    if not isinstance(options["start"], str):
        options["start"] = np.array(options["start"])
    alpha, beta = arrays["nelec"].tolist()
    sector = Sector(options["symmetry"], arrays["best/u"].shape[-1], (alpha, beta))
    best = _point(arrays, "best", sector)
    first, current = (
        _point(arrays, x, sector) if f"{x}/u" in arrays else best for x in ("first", "current")
    )
    columns = [arrays[f"history/{field.name}"] for field in fields(Cycle)]
    columns = [x.astype(str) if x.dtype.kind == "S" else x for x in columns]
    history = tuple(Cycle(*(x if x.ndim else x.item() for x in row)) for row in zip(*columns))
    reason = arrays["stop_reason"][0].decode() or None
    return Checkpoint(
        options, arrays["fingerprint"], Progress(first, best, current, history, reason)
    )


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
    """PySCF makes its chkfile as an empty file."""
    return os.path.isfile(path) and os.path.getsize(path) > 0


def holds_checkpoint(path: PathLike) -> bool:
    """Raises InputError for a file that saving a checkpoint would destroy."""
    if not _exists(path):
        return False
    try:
        with h5py.File(path, "r", locking=False) as file:
            if GROUP in file and "format_version" in file[GROUP].attrs:
                _refuse_newer(path, file[GROUP])
            return GROUP in file
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"the chkfile {path} is damaged, or no HDF5 file: {error}") from None


def check_chkfile(path: PathLike) -> None:
    check_writable(path)
    holds_checkpoint(path)


@stop_signals_deferred()
def save(path: PathLike, settings: Settings, fingerprint: np.ndarray, progress: Progress) -> None:
    """Replaces our group, and keeps all else. The file is built in memory, because HDF5 leaves
    one corrupt if it is killed or runs out of disk."""
    arrays = _to_arrays(settings, fingerprint, progress)
    image = io.BytesIO(Path(path).read_bytes() if _exists(path) else b"")
    if image.getbuffer().nbytes:
        with h5py.File(image, "r") as file:
            alone = list(file) == [GROUP] and not len(file.attrs)
        image = io.BytesIO() if alone else image
    with h5py.File(image, "r+" if image.getbuffer().nbytes else "w") as file:
        file.pop(GROUP, None)
        group = file.create_group(GROUP)
        group.attrs["format_version"] = FORMAT_VERSION
        group.attrs["sha256"] = np.bytes_(_digest(arrays))
        for name, array in arrays.items():
            group[name] = array
    with atomic_output(path) as output:
        output.write(image.getbuffer())


def load(path: PathLike) -> Checkpoint:
    size, arrays = os.path.getsize(path), {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            if item.nbytes > size or item.dtype.hasobject:
                raise ValueError(f"{name} is no plain array of a possible size")
            arrays[name] = item[()]

    try:
        with h5py.File(path, "r", locking=False) as file:
            if GROUP not in file:
                raise InputError(f"{path} holds no gradBEA checkpoint")
            _refuse_newer(path, file[GROUP])
            file[GROUP].visititems(collect)
            if file[GROUP].attrs["sha256"] != _digest(arrays):
                raise ValueError("its contents do not match their checksum")
        return _from_arrays(arrays)
    except (InputError, PermissionError):
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged, or no checkpoint: {error}") from None
