"""Better DMRG orbitals for the active space of a CASCI object."""

from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEAOrbitalOptimizer

mol = gto.M(atom="N 0 0 0; N 0 0 1.6", basis="6-31g")
mc = mcscf.CASCI(scf.RHF(mol).run(), 8, 10)

opt = GradBEAOrbitalOptimizer(mc, bond_dim=12, max_cycle=6).run()
print(f"DMRG at D = 12: {opt.e_start:.6f} before, {opt.e_tot:.6f} after")

# The exact energy does not depend on a rotation within the active space.
mc.kernel(opt.mo_coeff)
