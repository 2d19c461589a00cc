"""Reading and writing a dense FCIDUMP file of 76 orbitals, against PySCF."""

import tempfile
import time
from pathlib import Path

import numpy as np
from pyscf.tools import fcidump as theirs

from pyscf_gradbea import Hamiltonian, fcidump

NORB = 76


def best_seconds(function, *arguments, **options):
    times = []
    for _ in range(2):
        began = time.perf_counter()
        function(*arguments, **options)
        times.append(time.perf_counter() - began)
    return min(times)


if __name__ == "__main__":
    rng, pairs = np.random.default_rng(0), NORB * (NORB + 1) // 2
    h1, eri = rng.normal(size=(NORB, NORB)), rng.normal(size=pairs * (pairs + 1) // 2)
    h1, eri = h1 + h1.T, eri * 10.0 ** rng.uniform(-7, 0, len(eri))
    with tempfile.TemporaryDirectory() as folder:
        own, other = (str(Path(folder, name)) for name in ("ours", "pyscf"))
        times = {
            "write": (
                best_seconds(fcidump.write, own, Hamiltonian(h1, eri, NORB)),
                best_seconds(theirs.from_integrals, other, h1, eri, NORB, NORB),
            ),
            "read": (
                best_seconds(fcidump.read, other),
                best_seconds(theirs.read, other, verbose=False),
            ),
        }
    for task, (ours, pyscf) in times.items():
        print(f"{task}: ours {ours:.2f} s, PySCF {pyscf:.2f} s, {pyscf / ours:.1f} times as fast")
