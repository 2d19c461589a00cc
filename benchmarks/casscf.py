"""CASSCF(14,14) on anthracene's π system at D = 64, with and without optimized DMRG orbitals."""

import numpy as np
from common import Watch
from pyscf import mcscf, scf
from suite import acene

from pyscf_gradbea import GradBEASolver

if __name__ == "__main__":
    mf = scf.RHF(acene(3)).run()
    pi = np.flatnonzero(abs(mf.mo_coeff[mf.mol.search_ao_label("pz")]).sum(0) > 0.1)[:14]
    seconds = []
    for name, options in ("off", {"start": "given", "max_cycle": 0}), ("on", {}):
        mc, energies = mcscf.CASSCF(mf, 14, 14), {}
        mc.fcisolver = GradBEASolver(mf.mol, bond_dim=64, **options)
        mc.callback = lambda envs, seen=energies: seen.update({envs["imacro"]: envs["e_tot"]})
        with Watch() as watch:
            mc.kernel(mc.sort_mo(pi, base=0))
        seconds.append(watch.seconds)
        print(
            f"optimization {name}: E = {mc.e_tot:.6f}, converged {mc.converged} after "
            f"{len(energies)} macro iterations, {watch.seconds:.0f} s"
        )
    print(f"time on / off: {seconds[1] / seconds[0]:.2f}")
