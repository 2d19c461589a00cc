"""Builds the C kernels, one for each instruction set. Without a compiler they are left out."""

from setuptools import Extension, setup

KERNELS = {
    "scan": ("scan.c", []),
    "blas_openblas": ("small_blas.c", []),
    "blas_avx2": ("small_blas.c", ["-mavx2", "-mfma"]),
    "blas_avx512": ("small_blas.c", ["-mavx512f", "-mavx2", "-mfma"]),
}

# They are loaded through ctypes and use nothing of Python's, so one wheel serves every version.
setup(
    ext_modules=[
        Extension(
            f"pyscf_gradbea.kernels.{name}",
            [f"pyscf_gradbea/kernels/{source}"],
            extra_compile_args=["-O2", "-g0", *flags],
            py_limited_api=True,
            optional=True,
        )
        for name, (source, flags) in KERNELS.items()
    ],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
