"""Builds the C kernels, one for each instruction set. Without a compiler they are left out."""

from setuptools import Extension, setup

BLAS = ["blas_double.c", "blas_single.c"]
HEADERS = ["small_blas.h", "vectors.h", "sandwiches.h"]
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
            extra_compile_args=["-O2", "-g0", *flags],
            py_limited_api=True,
            optional=True,
        )
        for name, (sources, flags) in KERNELS.items()
    ],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
