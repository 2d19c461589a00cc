"""The rival: block2 as an experienced user sets it up, with its own BLAS. It logs every sweep.

It uses the file's ORBSYM, and spin orbitals for a fully polarized model.
"""

import argparse

import numpy as np
from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes
from pyscf import ao2mo
from pyscf.tools import fcidump

BOND_DIMS = [64] * 6 + [size for size in (128, 250, 400, 600, 1000, 1500, 2500) for _ in range(4)]
NOISES = [1e-4] * 6 + [1e-4, 1e-5, 1e-5, 0] * 7

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    for name in ("fcidump", "threads", "scratch"):
        options.add_argument(name)
    options.add_argument("--given-order", action="store_true", help="and not Fiedler's")
    options.add_argument("--occupations", help="a text file; without it the first state is random")
    options.add_argument("--bipartite", action="store_true", help="the MPO for sparse integrals")
    options.add_argument("--shake", action="store_true", help="more noise in the first sweeps")
    arguments = options.parse_args()
    file = fcidump.read(arguments.fcidump, verbose=False)
    norb, h1, spinless = file["NORB"], file["H1"], file["MS2"] == file["NELEC"]
    eri, orbsym = ao2mo.restore(1, file["H2"], norb), np.array(file["ORBSYM"]) - 1
    kind = SymmetryTypes.SGF if spinless else SymmetryTypes.SU2
    driver = DMRGDriver(
        12 << 30, arguments.scratch, symm_type=kind, n_threads=int(arguments.threads)
    )
    order = (
        np.arange(norb) if arguments.given_order else np.array(driver.orbital_reordering(h1, eri))
    )
    spin = 0 if spinless else file["MS2"]
    driver.initialize_system(norb, file["NELEC"], spin, file["ISYM"] - 1, orbsym[order].tolist())
    h1, eri = h1[np.ix_(order, order)], eri[np.ix_(order, order, order, order)]
    form = (
        MPOAlgorithmTypes.FastBipartite if arguments.bipartite else MPOAlgorithmTypes.Conventional
    )
    mpo = driver.get_qc_mpo(h1, eri, ecore=file["ECORE"], algo_type=form, iprint=0)
    occupations = None
    if arguments.occupations:
        occupations = np.loadtxt(arguments.occupations)[order].clip(
            0.05, 0.95 if spinless else 1.95
        )
    ket = driver.get_random_mps("KET", BOND_DIMS[0], occs=occupations)
    noises = [1e-3] * 3 + NOISES[3:] if arguments.shake else NOISES
    schedule = {"bond_dims": BOND_DIMS, "noises": noises, "thrds": [1e-6] * len(NOISES)}
    driver.dmrg(mpo, ket, n_sweeps=len(NOISES), tol=0, iprint=1, **schedule)
