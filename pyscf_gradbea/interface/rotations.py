"""Rotations in files."""

import os

import h5py
import numpy as np

from .. import checkpoint
from ..errors import InputError
from ..hamiltonian import rotation_file
from ..hamiltonian.checks import check_rotation
from ..system.files import PathLike
from .observables import public_rotation


def read_rotation(path: PathLike) -> np.ndarray:
    """Read an orbital rotation.

    Args:
        path: A text matrix, a `.npy` file, or a checkpoint.

    Returns:
        The new orbitals as columns, shape (n, n) or for each spin (2, n, n).

    Raises:
        InputError: The file holds no orthogonal matrix.
    """
    if h5py.is_hdf5(path):
        return public_rotation(checkpoint.load(path).state.best.u)
    if not os.fspath(path).endswith(".npy"):
        return public_rotation(rotation_file.read_text_rotation(path))
    try:
        matrix = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is no NumPy array of numbers: {error}") from None
    return public_rotation(
        check_rotation(str(path), matrix, matrix.shape[-1] if matrix.ndim else 0)
    )
