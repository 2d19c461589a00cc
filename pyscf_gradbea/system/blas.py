"""Chooses the BLAS for block2, and puts it in place before block2 is imported.

block2's wheel calls MKL, which is slow on tiny matrices, most of all on AMD processors.
`kernels/small_blas.h` takes those calls over. Where it was not built, block2 keeps its own BLAS.
"""

import ctypes
import os
import sys
from pathlib import Path

from .native import load_library

DESCRIPTIONS = {
    "avx512": "AVX-512 kernels for small matrices, OpenBLAS for large ones",
    "avx2": "AVX2 kernels for small matrices, OpenBLAS for large ones",
    "openblas": "OpenBLAS, from SciPy",
    "block2": "block2's own (MKL in its x86-64 wheels)",
}


def _processor_words() -> set[str]:
    try:
        return set(Path("/proc/cpuinfo").read_text().split("\n\n")[0].split())
    except OSError:
        return set()


def supported_choices() -> list[str]:
    words = _processor_words()
    needs = {"avx512": {"avx512f", "avx2", "fma"}, "avx2": {"avx2", "fma"}}
    return [name for name in DESCRIPTIONS if needs.get(name, set()) <= words]


def chosen_blas() -> str:
    """Return GRADBEA_BLAS, or else the best for this processor."""
    pinned = os.environ.get("GRADBEA_BLAS") or "auto"
    if pinned != "auto":
        return pinned
    best = supported_choices()[0]
    return "block2" if best == "openblas" else best


def vector_kernels() -> ctypes.CDLL | None:
    """Return our kernels for the chosen instruction set, for use in this process."""
    choice = chosen_blas()
    usable = choice in ("avx512", "avx2") and choice in supported_choices()
    return load_library(f"blas_{choice}") if usable else None


def _scipy_routine(name: str) -> ctypes.c_void_p:
    from scipy.linalg import cython_blas

    capsule, api = ctypes.py_object(vars(cython_blas)["__pyx_capi__"][name]), ctypes.pythonapi
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    api.PyCapsule_GetPointer.restype = ctypes.c_void_p
    return ctypes.c_void_p(api.PyCapsule_GetPointer(capsule, api.PyCapsule_GetName(capsule)))


def load_blas() -> str:
    """Return a description of the BLAS that block2 will use."""
    choice = chosen_blas()
    if choice == "block2" or sys.platform != "linux":
        return DESCRIPTIONS["block2"]
    # SciPy first: had it been built on MKL, it would otherwise bind to our routines in a loop.
    routines = {x: (_scipy_routine(f"{x}gemm"), _scipy_routine(f"{x}gemv")) for x in "ds"}
    if (library := load_library(f"blas_{choice}", ctypes.RTLD_GLOBAL)) is None:
        return DESCRIPTIONS["block2"]
    for prefix, pair in routines.items():
        library[f"{prefix}bind_library"](*pair)
    library.flush_to_zero()
    return DESCRIPTIONS[choice]
