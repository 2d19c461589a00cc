import ctypes
import io
import itertools

import numpy as np
import pytest

from pyscf_gradbea import GradBEAOrbitalOptimizer, InputError
from pyscf_gradbea.system import blas
from pyscf_gradbea.system.native import load_library

pytestmark = pytest.mark.own_worker


def compiled(choice):
    if choice not in blas.supported_choices():
        pytest.skip(f"this processor has no {choice}")
    library = load_library(f"blas_{choice}")
    if library is None:
        pytest.skip("the package was installed without a C compiler")
    for x in "ds":
        library[f"{x}bind_library"](*map(blas._scipy_routine, (f"{x}gemm", f"{x}gemv")))
    return library


each_precision = pytest.mark.parametrize(
    ("prefix", "real", "eps"), [("d", ctypes.c_double, 1e-15), ("s", ctypes.c_float, 5e-7)]
)


@each_precision
@pytest.mark.parametrize("choice", ["avx512", "avx2"])
def test_scaled_sums_against_numpy(choice, prefix, real, eps):
    library, rng = compiled(choice), np.random.default_rng(0)
    for count, x_step, y_step in itertools.product(range(40), (1, 3), (1, 2)):
        (x, y), scale = rng.normal(size=(2, 128)).astype(real), rng.normal()
        expected = y.copy()
        expected[::y_step][:count] += scale * x[::x_step][:count]
        n, incx, incy = (ctypes.byref(ctypes.c_int(i)) for i in (count, x_step, y_step))
        library[f"{prefix}axpy"](n, ctypes.byref(real(scale)), x.ctypes, incx, y.ctypes, incy)
        np.testing.assert_allclose(y, expected, atol=10 * eps)


@each_precision
@pytest.mark.parametrize("choice", ["avx512", "avx2", "openblas"])
@pytest.mark.fast
def test_matrix_products_against_numpy(choice, prefix, real, eps):
    library = compiled(choice)
    rng = np.random.default_rng(0)
    shapes = [
        *rng.integers(1, 90, (200, 3)),
        *[(m, 1, 1) for m in range(1, 20)] * 3,
        (1, 5, 9),
        (3000, 1, 1),
        (2, 3, 5000),
        (170, 160, 180),
    ]

    def stored(rows, columns):  # with a margin that must stay untouched
        return np.asfortranarray(rng.normal(size=(rows + rng.integers(3), columns)), real)

    for (m, n, k), ta, tb in itertools.product(shapes, "nt", "NT"):
        a, b = (
            stored(*((k, m) if ta == "t" else (m, k))),
            stored(*((n, k) if tb == "T" else (k, n))),
        )
        c, alpha, beta = stored(m, n), rng.normal(), rng.choice([0, 1, -0.3])
        expected = c.copy()
        left, right = a[:k].T if ta == "t" else a[:m], b[:n].T if tb == "T" else b[:k]
        expected[:m] = alpha * left @ right + beta * c[:m]
        if beta == 0:
            c[:m] = np.nan
        ints = [ctypes.byref(ctypes.c_int(x)) for x in (m, n, k, len(a), len(b), len(c))]
        scalars = [ctypes.byref(real(x)) for x in (alpha, beta)]
        library[f"{prefix}gemm"](
            *(ta.encode(), tb.encode(), *ints[:3], scalars[0]),
            *(a.ctypes, ints[3], b.ctypes, ints[4], scalars[1], c.ctypes, ints[5]),
        )
        np.testing.assert_allclose(c, expected, atol=10 * eps * (k + 3))


def test_every_blas_gives_the_same_energy(h8_hamiltonian, monkeypatch):
    """D truncates nothing, or rounding could lead each run along another path."""

    def run():
        log = io.StringIO()
        options = {"bond_dim": 128, "max_cycle": 0, "start": "given", "stdout": log}
        return GradBEAOrbitalOptimizer(h8_hamiltonian, **options).run().e_tot, log.getvalue()

    energies = []
    for choice in blas.supported_choices():
        monkeypatch.setenv("GRADBEA_BLAS", choice)
        energy, log = run()
        energies.append(energy)
        built = choice if load_library("scan") else "block2"
        assert f"BLAS: {blas.DESCRIPTIONS[built]}" in log
    assert energies == pytest.approx([energy] * len(energies), abs=1e-7)


def test_unknown_blas(h8_hamiltonian, monkeypatch, no_worker):
    monkeypatch.setenv("GRADBEA_BLAS", "fastest")
    with pytest.raises(InputError, match="GRADBEA_BLAS"):
        GradBEAOrbitalOptimizer(h8_hamiltonian).run()
