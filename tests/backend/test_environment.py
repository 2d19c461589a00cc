"""The worker under a job's settings for OpenMP, and with other builds of block2 and the kernels."""

import json
import os
import platform
import shutil
import subprocess
import sys

import pytest
from oracles import exact_energy
from systems import ROOT

from pyscf_gradbea import lattice

SCRIPT = """
import json, os, psutil
from pyscf_gradbea import GradBEAOrbitalOptimizer, lattice
from pyscf_gradbea.system.cores import thread_pool

def look(_):
    threads = psutil.Process().children(recursive=True)[-1].threads()
    seen["worker"] = sorted(set.intersection(*(os.sched_getaffinity(x.id) for x in threads)))

seen, own = {}, os.sched_getaffinity(0)
opt = GradBEAOrbitalOptimizer(lattice.hubbard(3, 2, 4), threads=2, start="given", max_cycle=0)
seen["energy"] = opt.run(verbose=0, callback=look).e_tot
with thread_pool(1) as pool:
    seen["pool"] = sorted(pool.submit(os.sched_getaffinity, 0).result())
assert os.sched_getaffinity(0) == own
print(json.dumps(seen))
"""
WITHOUT_SINGLE = """
import importlib.machinery, sys

create = importlib.machinery.ExtensionFileLoader.create_module

def without_single(loader, spec):
    module = create(loader, spec)
    if spec.name == "block2":
        for name in [x for x in vars(module) if x == "sp" or "Float" in x]:
            delattr(module, name)
        for name in [x for x in sys.modules if x.startswith("block2.sp")]:
            del sys.modules[name]
        open(%r, "w").close()
    return module

importlib.machinery.ExtensionFileLoader.create_module = without_single
"""


def run(script, **variables):
    environment = os.environ | {"OMP_NUM_THREADS": "2"} | variables
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))


@pytest.mark.parametrize(
    "variables",
    [
        {"OMP_PROC_BIND": "true", "OMP_DYNAMIC": "true"},
        {"OMP_PLACES": "cores", "OMP_THREAD_LIMIT": "1"},
        {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads", "OMP_MAX_ACTIVE_LEVELS": "0"},
    ],
    ids=lambda variables: " ".join(variables),
)
def test_the_worker_has_the_jobs_cores_and_its_own_threads(variables):
    seen = run(SCRIPT, **variables)
    assert seen["worker"] == seen["pool"] == sorted(os.sched_getaffinity(0))
    assert seen["energy"] == pytest.approx(exact_energy(lattice.hubbard(3, 2, 4), True), abs=1e-7)


def test_a_block2_without_single_precision(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_SINGLE % str(tmp_path / "removed"))
    script = (
        "from pyscf_gradbea import GradBEAOrbitalOptimizer as O, lattice; "
        "o = O(lattice.hubbard(4, 3, 4), start='given', max_cycle=0, verbose=0); "
        "print(o.run(accuracy=1e-3, bond_dim=108).e_tot)"
    )
    assert -10.309 < run(script, PYTHONPATH=str(tmp_path), OMP_NUM_THREADS="1") < -10.0
    assert (tmp_path / "removed").exists()


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not (shutil.which("cc") and shutil.which("objdump")),
    reason="needs a compiler and objdump for x86-64",
)
def test_each_kernel_keeps_to_its_instructions_whatever_cflags_says(tmp_path):
    command = "setup.py", "-q", "build_ext", "-b", tmp_path, "-t", tmp_path / "objects"
    environment = os.environ | {"CFLAGS": "-O3 -march=skylake-avx512 -mavx512f"}
    subprocess.run([sys.executable, *command], cwd=ROOT, env=environment, check=True)
    code = {
        path.name.partition(".")[0]: subprocess.check_output(["objdump", "-d", path], text=True)
        for path in tmp_path.glob("pyscf_gradbea/kernels/*.so")
    }
    assert "zmm" in code["blas_avx512"] and "ymm" in code["blas_avx2"]
    # Every instruction of AVX-512 begins with the byte 62.
    assert not any(":\t62 " in code[name] for name in ("blas_avx2", "blas_openblas", "scan"))
    assert "ymm" not in code["blas_openblas"] + code["scan"]
