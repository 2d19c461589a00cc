"""N2 in 6-31G, CAS(10,16), from 1.0 to 3.0 Å: how evenly a small D errs along the curve."""

import numpy as np
from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEAOrbitalOptimizer

SMALL, LARGE = 32, 250

if __name__ == "__main__":
    previous, density, errors = None, None, []
    print(f"r / Å   D = {LARGE}   error at D = {SMALL} / mEh: canonical, optimized")
    for distance in np.linspace(1.0, 3.0, 11):
        mol = gto.M(atom=f"N 0 0 0; N 0 0 {distance}", basis="6-31g", verbose=0)
        mf = scf.RHF(mol).run(density)
        mc, density = mcscf.CASCI(mf, 16, 10), mf.make_rdm1()
        canonical = GradBEAOrbitalOptimizer(mc, bond_dim=SMALL, start="given", max_cycle=0).run()
        opt = GradBEAOrbitalOptimizer(mc, bond_dim=SMALL, max_cycle=20)
        previous = (opt.follow(previous) if previous else opt).run()
        reference = opt.dmrg(LARGE)[0].energy
        errors.append(1000 * (np.array([canonical.e_tot, opt.e_tot]) - reference))
        print(
            f"{distance:.1f} {reference:12.6f} {errors[-1][0]:8.2f} {errors[-1][1]:8.2f}",
            flush=True,
        )
    print("highest minus lowest error:", np.ptp(errors, axis=0).round(2))
    print("largest second difference:", abs(np.diff(errors, 2, axis=0)).max(0).round(2))
