"""Loads the C kernels that were built with the package. Each has a slower stand-in."""

import ctypes
import sys
import warnings
from functools import cache
from pathlib import Path


def _path(name: str) -> Path | None:
    """Find a library.

    A checkout in the working folder hides the installed package, but has no built kernels.
    """
    roots = str(Path(__file__).parents[2]), *sys.path
    paths = (Path(root, "pyscf_gradbea", "kernels", f"{name}.abi3.so") for root in roots)
    return next(filter(Path.exists, paths), None)


def load_library(name: str, mode: int = ctypes.DEFAULT_MODE) -> ctypes.CDLL | None:
    """Return the library that setup.py has built under this name, or None if it could not."""
    return ctypes.CDLL(str(path), mode) if (path := _path(name)) else None


@cache
def warn_if_not_built() -> None:
    if _path("scan") is None:
        warnings.warn(
            "pyscf-gradbea was installed without a C compiler, so DMRG and reading files are "
            "slower. The results are the same. Install a compiler, and then this package again",
            stacklevel=2,
        )
