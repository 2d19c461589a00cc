"""The baseline: block2 as its tutorial uses it, with its own BLAS, in a process of its own.

python plain_block2.py FCIDUMP D THREADS default|conventional ten|sweep prints a line of JSON.
"""

import json
import shutil
import sys
import tempfile
import time

from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes

if __name__ == "__main__":
    path, bond_dim, threads, form, task = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        began = time.monotonic()
        driver = DMRGDriver(8 << 30, scratch, symm_type=SymmetryTypes.SU2, n_threads=int(threads))
        driver.read_fcidump(path, iprint=0)
        driver.initialize_system(driver.n_sites, n_elec=driver.n_elec, spin=driver.spin)
        options = {"algo_type": MPOAlgorithmTypes.Conventional} if form == "conventional" else {}
        mpo = driver.get_qc_mpo(driver.h1e, driver.g2e, ecore=driver.ecore, iprint=0, **options)
        if task == "ten":
            ket, noises = driver.get_random_mps("KET", int(bond_dim)), [1e-4] * 5 + [1e-5] * 4 + [0]
        else:  # two sweeps from the state saved beside the file
            shutil.copytree(f"{path}.mps", scratch, dirs_exist_ok=True)
            ket, noises, began = driver.load_mps("KET"), [1e-5, 0], time.monotonic()
        options = {"bond_dims": [int(bond_dim)], "thrds": [1e-6] * len(noises), "tol": 0}
        two_site = driver.dmrg(mpo, ket, n_sweeps=len(noises), noises=noises, **options)
        seconds = time.monotonic() - began
        energy = driver.expectation(ket, mpo, ket)
        print(json.dumps({"seconds": seconds, "two_site": two_site, "energy": energy}))
