"""What block2 calls the parts that depend on the floating-point type."""

from typing import Any

import block2
import numpy as np
from pyblock2.driver.core import SymmetryTypes

HAS_SINGLE = hasattr(block2, "sp")  # not where block2 was built from source with its defaults
_SYMMETRIES = {"su2": SymmetryTypes.SU2, "sz": SymmetryTypes.SZ, "spinless": SymmetryTypes.SGF}


def symmetry_type(symmetry: str, single: bool) -> Any:
    return _SYMMETRIES[symmetry] | (SymmetryTypes.SP if single else SymmetryTypes.Nothing)


def is_double(driver: Any) -> bool:
    return SymmetryTypes.SP not in driver.symm_type


def as_floats(driver: Any, array: Any) -> np.ndarray:
    return np.asarray(array, np.float64 if is_double(driver) else np.float32)


def typed(driver: Any, name: str) -> Any:
    """Return block2's class for the driver's numbers, such as its `VectorAllocator`."""
    return getattr(block2, ("Double" if is_double(driver) else "Float") + name)
