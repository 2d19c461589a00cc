"""Triplet O2: spin-adapted, and then with a rotation for each spin, handed to UCASCI."""

from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEAOrbitalOptimizer

mf = scf.RHF(gto.M(atom="O 0 0 0; O 0 0 1.3", basis="6-31g", spin=2)).run()
mc = mcscf.CASCI(mf, 6, (5, 3))

adapted = GradBEAOrbitalOptimizer(mc, bond_dim=6, max_cycle=4).run()
print(f"six multiplets of spin 1: {adapted.e_tot:.6f}")

apart = GradBEAOrbitalOptimizer(mc, bond_dim=6, max_cycle=4, unrestricted=True).run()
print(f"six states, unrestricted: {apart.e_tot:.6f}")

mcscf.UCASCI(mf.to_uhf(), 6, (5, 3)).kernel(apart.mo_coeff)
