"""Times the steps before and after DMRG, in spaces whose CI vector could not be stored."""

import numpy as np
from common import Watch, cluster, parser
from pyscf import mcscf, scf
from suite import acene

from pyscf_gradbea import GradBEAOrbitalOptimizer, select_active

if __name__ == "__main__":
    fe2s2 = cluster(parser(__doc__).parse_args(), "fe2s2")
    optimizer = GradBEAOrbitalOptimizer(fe2s2, bond_dim=250, max_cycle=0, verbose=0).run()
    with Watch() as watch:
        coefficients = optimizer.state.determinants(1e-3)[2]
    print(
        f"Fe2S2 at D = 250: {len(coefficients)} determinants in {watch.seconds:.1f} s", flush=True
    )

    singlet = GradBEAOrbitalOptimizer(fe2s2, bond_dim=48, max_cycle=2, verbose=0).run()
    triplet = singlet.for_spin(2).follow(singlet).run()
    with Watch() as watch:
        alpha, beta = singlet.state.trans_rdm1s(triplet.state)
    print(
        f"Fe2S2 at D = 48: a transition between two spins in {watch.seconds:.1f} s, with the norms "
        f"{np.linalg.norm(alpha - beta):.3f} in spin and {np.linalg.norm(alpha + beta):.1e} in "
        "charge",
        flush=True,
    )

    benzene = mcscf.CASCI(scf.RHF(acene(1)).run(), 40, 30)
    with Watch() as watch:
        ncas, nelecas, _ = select_active(benzene, verbose=0)
    print(f"benzene: ({nelecas}e, {ncas}o) from 40 orbitals in {watch.seconds:.0f} s")
