"""Room on disk for what does not fit in memory."""

import contextlib
import os
import tempfile
from pathlib import Path

import numpy as np

from ..errors import InputError


def scratch_folder() -> Path:
    """Return the folder that the user has chosen, or else PySCF's."""
    if not (chosen := os.environ.get("GRADBEA_SCRATCH")):
        return Path(os.environ.get("PYSCF_TMPDIR") or tempfile.gettempdir())
    with contextlib.suppress(OSError):
        os.makedirs(chosen, exist_ok=True)
    if not (os.path.isdir(chosen) and os.access(chosen, os.W_OK | os.X_OK)):
        raise InputError(f"GRADBEA_SCRATCH={chosen} is not a folder that can be written")
    return Path(chosen)


def scratch_array(values: np.ndarray) -> np.ndarray:
    """Return a copy in a file without a name, which goes with the array even after a kill."""
    with tempfile.TemporaryFile(dir=scratch_folder()) as file:
        values.tofile(file)  # a full disk is an OSError here, and would be a crash in a map
        file.flush()
        return np.memmap(file, values.dtype, "r+", shape=values.shape)
