"""The g values of the NH2 radical, from its doublets and quartets."""

import numpy as np
from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEAOrbitalOptimizer, SpinOrbit

mol = gto.M(atom="N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635", basis="6-31g", spin=1)
mc = mcscf.CASCI(scf.RHF(mol).run(), 6, 7)
doublets = GradBEAOrbitalOptimizer(mc, nroots=3, max_cycle=0).run()
quartet = doublets.for_spin(3, nroots=1).run()

so = SpinOrbit(mc, [*doublets.states, quartet.state]).run()
print("g values:", so.g_values().round(4))

# The couplings come from transition densities between the spins, which are yours to use too.
alpha, beta = doublets.state.trans_rdm1s(quartet.state)
dm1, dm2 = doublets.states[0].trans_rdm12(doublets.states[1])
dm3 = doublets.state.make_rdm123()[2]
print(np.linalg.norm(alpha - beta), np.linalg.norm(dm2), dm3.shape)
