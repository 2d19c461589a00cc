"""The gap between the quartet and the sextet of Fe3+, by CASSCF, NEVPT2 and MC-PDFT."""

from pyscf import gto, mcpdft, mcscf, mrpt, scf
from pyscf.data.nist import HARTREE2EV
from pyscf.mcscf import avas

from pyscf_gradbea import GradBEASolver

mol = gto.M(atom="Fe 0 0 0", basis="6-31g", charge=3, spin=5)
mf = scf.RHF(mol).run()
ncas, _, orbitals = avas.avas(mf, ["Fe 3d"], openshell_option=3)

energies = []
for nelecas in (4, 1), (5, 0):
    mc = mcscf.CASSCF(mf, ncas, nelecas)
    mc.fcisolver = GradBEASolver(mol, bond_dim=64)
    mc.run(orbitals)
    pdft = mcpdft.CASCI(mf, "tPBE", ncas, nelecas, grids_level=1)
    pdft.fcisolver = mc.fcisolver
    pdft.kernel(mc.mo_coeff, mc.ci)
    energies.append((mc.e_tot, mc.e_tot + mrpt.NEVPT(mc).kernel(), pdft.e_tot))

for method, quartet, sextet in zip(("CASSCF", "NEVPT2", "tPBE"), *energies):
    print(f"{method}: {(quartet - sextet) * HARTREE2EV:.2f} eV")
