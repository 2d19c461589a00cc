"""The result in your own block2 driver, and in Molden and cube files."""

from pyblock2.driver.core import DMRGDriver
from pyscf import gto, scf
from pyscf.tools import cubegen, molden

from pyscf_gradbea import GradBEAOrbitalOptimizer

mol = gto.M(atom=[("H", (0, 0, 1.2 * i)) for i in range(8)], basis="sto-3g")
opt = GradBEAOrbitalOptimizer(scf.RHF(mol).run(), bond_dim=8, max_cycle=2).run()

molden.from_mo(mol, "orbitals.molden", opt.mo_coeff)
cubegen.orbital(mol, "first.cube", opt.mo_coeff[:, 0], nx=20, ny=20, nz=40)

opt.to_fcidump("FCIDUMP")
opt.save_mps("scratch")
driver = DMRGDriver(scratch="scratch")
driver.read_fcidump("FCIDUMP")
driver.initialize_system(driver.n_sites, n_elec=driver.n_elec, spin=driver.spin)
mpo = driver.get_qc_mpo(driver.h1e, driver.g2e, ecore=driver.ecore, iprint=0)
ket = driver.load_mps("KET")
print(f"ours {opt.e_tot:.8f}, block2's {driver.expectation(ket, mpo, ket):.8f}")
print(f"at D = 50: {driver.dmrg(mpo, ket, bond_dims=[50]):.8f}")
