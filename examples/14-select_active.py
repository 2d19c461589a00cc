"""Lets DMRG choose the active space of stretched N2, and adds NEVPT2 with a frozen core."""

from pyscf import gto, mcscf, scf

from pyscf_gradbea import NEVPT2, GradBEASolver, select_active

mol = gto.M(atom="N 0 0 0; N 0 0 1.5", basis="6-31g")
mf = scf.RHF(mol).run()
ncas, nelecas, mo_coeff = select_active(mcscf.CASCI(mf, 14, 10), bond_dim=32)

mc = mcscf.CASSCF(mf, ncas, nelecas)
mc.fcisolver = GradBEASolver(mol)
mc.kernel(mo_coeff)
total = NEVPT2(mc, frozen=2).run().e_tot
print(f"({nelecas}e, {ncas}o): CASSCF {mc.e_tot:.6f}, with NEVPT2 {total:.6f}")
