"""Sweeps on a GPU. PyTorch and Triton are imported only once a device is opened."""

from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING

from ...errors import InputError
from ...mps.state import Sector, truncates

if TYPE_CHECKING:
    from .device import Device

# From this D on the GPU does the work. Below it, planning a sweep's products in Python takes about
# as long as block2's whole sweep.
LEAST_BOND_DIM = 300


@cache
def open_device(name: str) -> "Device":
    """Return the card "cuda" or "cuda:n". Raises InputError, with the cause, if it is unusable."""
    if missing := [x for x in ("torch", "triton") if find_spec(x) is None]:
        raise InputError(
            f"device={name!r} needs {' and '.join(missing)}. Install the extra, with "
            'pip install "pyscf-gradbea[gpu]", or in a clone pip install ".[gpu]"'
        )
    from .card import Card

    return Card(name)


def takes_over(name: str, sector: Sector, bond_dim: int) -> bool:
    """Return whether the device of this name does the work at this D, in the place of the CPU.

    An exact state needs sweeps in double precision, which a consumer card is spared.
    """
    if name == "cpu":
        return False
    large = bond_dim >= LEAST_BOND_DIM and truncates(sector, LEAST_BOND_DIM)
    return (open_device(name).fast_double or truncates(sector, bond_dim)) and large


def cpu_bond_dim(name: str, sector: Sector, bond_dim: int) -> int:
    """Return the largest D up to this one for which block2 needs room."""
    return LEAST_BOND_DIM if takes_over(name, sector, bond_dim) else bond_dim
