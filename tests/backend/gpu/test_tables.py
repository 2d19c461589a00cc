"""Each way to run a table against plain loops, and the kernel without a card."""

import os
import subprocess
import sys

import numpy as np
import pytest
from systems import ROOT

from pyscf_gradbea.backend.gpu.tables import MULTIPLE


def random_table(rng, adding):
    """Rows of all tilings, with the arrays that they read. Stored products must not overlap."""
    table, end = [], 0
    for most in 2, 9, 18:
        m, n, k = MULTIPLE * rng.integers(most // 2, most + 1, 3)
        count, (row_a, row_b, row_c) = (
            rng.integers(1, 4),
            [k, k, n] + MULTIPLE * rng.integers(3, size=3),
        )
        a, b = MULTIPLE * rng.integers(50, size=2)
        steps = m * row_a * rng.integers(2), n * row_b, m * row_c * (not adding or rng.integers(2))
        table.append((a, b, 0 if adding else end, m, n, k, count, row_a, row_b, row_c, *steps))
        end += count * m * row_c
    return np.array(table), rng.normal(size=(3, max(end, 20_000)))


def by_loops(table, factors, a, b, c):
    def matrix(array, start, rows, columns, stride):
        return array[start : start + rows * stride].reshape(rows, stride)[:, :columns]

    for number, (i, j, l, m, n, k, count, row_a, row_b, row_c, *steps) in enumerate(table):
        for x in range(count):
            left = matrix(a, i + x * steps[0], m, k, row_a)
            product = left @ matrix(b, j + x * steps[1], n, k, row_b).T
            target = matrix(c, l + x * steps[2], m, n, row_c)
            target[:] = product if factors is None else target + factors[number] * product
    return c


def check_tables(device, seeds):
    import torch

    for seed in seeds:
        rng, dtype = np.random.default_rng(seed), (torch.float64, torch.float32)[seed // 2 % 2]
        table, arrays = random_table(rng, adding := seed % 2)
        factors = rng.normal(size=len(table)) if adding else None
        a, b, c = (device.array(x, dtype) for x in arrays)
        device.products(table, factors, dtype)(a, b, c)
        error = abs(device.numpy(c) - by_loops(table, factors, *arrays)).max()
        assert error < 1000 * torch.finfo(dtype).eps


def test_tables_against_loops(device):
    check_tables(device, range(12))


INTERPRETED = """
import numpy as np
from oracles import dense_energy
from systems import random_hamiltonian
from test_tables import check_tables

from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.gpu.device import Device
from pyscf_gradbea.backend.gpu.engine import GpuEngine
from pyscf_gradbea.backend.gpu.kernel import Launches
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.backend.resources import Demand
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.state import Sector

class Interpreter(Device):
    def products(self, table, factors, dtype):
        return Launches(table, factors, dtype, self.place)

check_tables(Interpreter(), range(4))
rng, sector = np.random.default_rng(0), Sector("su2", 3, (2, 1))
model, state = random_hamiltonian(rng, 3, (2, 1)), spread_state(sector, 9, rng)
engine = GpuEngine(sector, Interpreter(), Demand(9, 9, 1, 1, None))
measured = engine.measure(state, SweepPlan(model, [Sweep(2, 9, 0, 1e-9)]))
assert abs(measured.energy - dense_energy(model, state)) < 1e-10
"""


def test_the_kernel_in_tritons_interpreter():
    """Triton reads its switch on import, so this needs a process of its own."""
    pytest.importorskip("triton")
    paths = [os.path.dirname(__file__), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")]
    changes = {"TRITON_INTERPRET": "1", "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    subprocess.run([sys.executable, "-c", INTERPRETED], env=os.environ | changes, check=True)


@pytest.mark.long
@pytest.mark.parametrize(("capability", "bits"), [(90, 32), (90, 64), (86, 32), (86, 64)])
def test_the_kernel_compiles_for_a_card(capability, bits):
    triton = pytest.importorskip("triton")
    import torch
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from pyscf_gradbea.backend.gpu import kernel

    tiling, real = kernel.TILINGS[-1], f"*fp{bits}"
    constants = kernel.constants(tiling, True, getattr(torch, f"float{bits}"))
    kinds = [real, real, real, "*i64", real, "*i64", "*i64", *["constexpr"] * len(constants)]
    signature = dict(zip(kernel.multiply_tiles.arg_names, kinds))
    aligned = {(k,): [["tt.divisibility", 16]] for k in range(7)}  # as PyTorch's tensors are
    source = ASTSource(kernel.multiply_tiles, signature, constants, aligned)
    options = {"num_warps": tiling.warps, "num_stages": tiling.stages}
    compiled = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    assert compiled.asm["cubin"] and compiled.metadata.shared <= 99 * 1024  # a consumer card's
    assert bits == 64 or "mma" in compiled.asm["ptx"] and "cp.async" in compiled.asm["ptx"]
