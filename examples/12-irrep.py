"""Methylene's lowest singlet of each of three irreps, and a file with its symmetry labels."""

from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEAOrbitalOptimizer, GradBEASolver

mol = gto.M(atom="C 0 0 0; H 0 1 0.45; H 0 -1 0.45", basis="6-31g", symmetry=True)
mc = mcscf.CASCI(scf.RHF(mol).run(), 6, 6)

energies = {}
for irrep in "A1", "B1", "A2":
    mc.fcisolver = GradBEASolver(mol, wfnsym=irrep)
    energies[irrep] = mc.kernel()[0]
print(energies)

opt = GradBEAOrbitalOptimizer(mc, wfnsym="B1", bond_dim=8, max_cycle=4).run()
opt.to_fcidump("singlet-b1.fcidump")
