"""CASSCF(14,14) on anthracene's π system at D = 64, with and without optimized DMRG orbitals."""

import numpy as np
from common import Watch
from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEASolver


def anthracene():
    """Regular hexagons in the xy plane: C-C 1.40 Å, C-H 1.09 Å."""
    corners = np.exp(1j * np.pi * (np.arange(6) + 0.5) / 3)
    carbons = np.unique((1.4 * (np.sqrt(3) * np.arange(3)[:, None] + corners)).round(6))
    atoms = [("C", z) for z in carbons]
    for z in carbons:
        if len(bonds := [x - z for x in carbons if 0 < abs(x - z) < 1.5]) == 2:
            atoms.append(("H", z - 1.09 * sum(bonds) / abs(sum(bonds))))
    return gto.M(atom=[(s, (z.real, z.imag, 0)) for s, z in atoms], basis="6-31g", verbose=0)


if __name__ == "__main__":
    mf = scf.RHF(anthracene()).run()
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
