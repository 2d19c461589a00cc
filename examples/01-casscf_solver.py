"""DMRG-CASSCF by changing one line."""

from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEASolver

mol = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g")
mc = mcscf.CASSCF(scf.RHF(mol).run(), 6, 6)
mc.fcisolver = GradBEASolver(mol, bond_dim=16)
mc.run(natorb=True)

mc.analyze()
mc.nuc_grad_method().kernel()
