"""The rival: block2 as an experienced user sets it up, with its own BLAS. It logs every sweep.

python tuned_block2.py FCIDUMP THREADS SCRATCH
"""

import sys

import numpy as np
from pyblock2.driver.core import DMRGDriver, MPOAlgorithmTypes, SymmetryTypes
from pyscf import ao2mo
from pyscf.tools import fcidump

BOND_DIMS = [64] * 6 + [size for size in (128, 250, 400, 600, 1000) for _ in range(4)]
NOISES = [1e-4] * 6 + [1e-4, 1e-5, 1e-5, 0] * 5

if __name__ == "__main__":
    path, threads, scratch = sys.argv[1:]
    mf = fcidump.to_scf(path).run(verbose=0, chkfile=None)
    h1, norb = mf.get_hcore(), len(mf.mo_occ)
    eri, occupations = ao2mo.restore(1, mf._eri, norb), mf.mo_coeff**2 @ mf.mo_occ
    driver = DMRGDriver(12 << 30, scratch, symm_type=SymmetryTypes.SU2, n_threads=int(threads))
    driver.initialize_system(norb, n_elec=mf.mol.nelectron, spin=mf.mol.spin)
    order = np.array(driver.orbital_reordering(h1, eri))
    h1, eri = h1[np.ix_(order, order)], eri[np.ix_(order, order, order, order)]
    form = MPOAlgorithmTypes.Conventional
    mpo = driver.get_qc_mpo(h1, eri, ecore=mf.energy_nuc(), algo_type=form, iprint=0)
    ket = driver.get_random_mps("KET", BOND_DIMS[0], occs=occupations[order].clip(0.05, 1.95))
    schedule = {"bond_dims": BOND_DIMS, "noises": NOISES, "thrds": [1e-6] * len(NOISES)}
    driver.dmrg(mpo, ket, n_sweeps=len(NOISES), tol=0, iprint=1, **schedule)
