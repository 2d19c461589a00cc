"""Kills running jobs at random moments, and checks that nothing is left behind or lost.

python tests/kill_runs.py COUNT; the test suite runs a short version.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from systems import GRADBEA, gradbea, is_gone, wait_for, workers_of

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump, lattice

VICTIMS = "caller", "worker", "keeper"


def kill_once(folder, victim, delay, after_checkpoint):
    model, scratch = lattice.hubbard(4, 2, 4), folder / "scratch"
    scratch.mkdir()
    fcidump.write(folder / "in", model)
    arguments = ["optimize", "in", "-o", "out", "-D", "8", "--start", "given", "--conv-tol", "0"]
    arguments += ["--chkfile", "chk", "--resume", "--json", "--max-cycle"]
    options = {"cwd": folder, "env": os.environ | {"GRADBEA_SCRATCH": str(scratch)}}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen([*GRADBEA, *arguments, "100000"], **options, **quiet) as job:
        try:
            wait_for(lambda: len(workers_of(job.pid)) >= 2)
            started = workers_of(job.pid)[:2]
            wait_for(lambda: (folder / "chk").exists() or not after_checkpoint)
            time.sleep(delay)
            {"caller": job, "keeper": started[0], "worker": started[1]}[victim].kill()
            errors = job.communicate(timeout=60)[1].decode()
        finally:
            job.kill()
    assert job.returncode == (-9 if victim == "caller" else 1), errors
    assert "Traceback" not in errors
    wait_for(lambda: all(map(is_gone, started)) and not list(scratch.iterdir()), 10)
    names = {path.name for path in folder.iterdir()}
    assert names <= {"in", "scratch", "chk", "out", "out.rotation.txt"}

    def saved():
        return GradBEAOrbitalOptimizer(model).restore(folder / "chk")

    history = saved().history if "chk" in names else []
    before = [cycle.energy for cycle in history if cycle.stage != "trial"]
    if "out" in names:
        assert np.allclose(fcidump.read(folder / "out").eri, model.rotated(saved().u).eri)
    found = json.loads(gradbea(*arguments, len(before) + 1, **options).stdout)
    after = [cycle.energy for cycle in saved().history]
    assert after[: len(before)] == before
    unbroken = GradBEAOrbitalOptimizer(model, bond_dim=8, start="given", conv_tol=0, verbose=0)
    assert found["e_tot"] == unbroken.run(max_cycle=len(before) + 1).e_tot
    return len(history)


if __name__ == "__main__":
    rng = np.random.default_rng()
    for number in range(int(sys.argv[1])):
        victim, delay = VICTIMS[number % 3], rng.uniform(0, 9)
        with tempfile.TemporaryDirectory() as folder:
            cycles = kill_once(Path(folder), victim, delay, after_checkpoint=False)
        print(f"killed the {victim} after {delay:.2f} s, with {cycles} cycles saved: nothing lost")
