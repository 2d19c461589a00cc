"""Builds the C kernels, one for each instruction set. Without a compiler they are left out."""

import platform

from setuptools import Extension, setup

BLAS = ["blas_double.c", "blas_single.c"]
HEADERS = ["small_blas.h", "vectors.h", "sandwiches.h"]
# These come after CFLAGS and undo its -march=native, since other nodes may have older processors.
BASELINE = ["-march=x86-64", "-mno-sse3"] if platform.machine() == "x86_64" else []
KERNELS = {
    "scan": (["scan.c"], []),
    "blas_openblas": (BLAS, []),
    "blas_avx2": (BLAS, ["-mavx2", "-mfma"]),
    "blas_avx512": (BLAS, ["-mavx512f", "-mavx2", "-mfma"]),
}

# They are loaded through ctypes and use nothing of Python's, so one wheel serves every version.
setup(
    ext_modules=[
        Extension(
            f"pyscf_gradbea.kernels.{name}",
            [f"pyscf_gradbea/kernels/{source}" for source in sources],
            depends=[f"pyscf_gradbea/kernels/{header}" for header in HEADERS],
            extra_compile_args=["-O2", "-g0", *BASELINE, *flags],
            py_limited_api=True,
            optional=True,
        )
        for name, (sources, flags) in KERNELS.items()
    ],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
