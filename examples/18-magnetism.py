"""D, E, g and χT of a distorted CoCl4²⁻, from the quartets of its d shell, with a picture."""

import numpy as np
from matplotlib.figure import Figure
from pyscf import gto, mcscf, scf
from pyscf.mcscf import avas

from pyscf_gradbea import GradBEASolver, SpinOrbit

corners = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) * [1.30, 1.28, 1.39]
atoms = [("Co", (0, 0, 0)), *(("Cl", x) for x in corners)]
mol = gto.M(atom=atoms, basis="def2-svp", charge=-2, spin=3)
mf = scf.RHF(mol).density_fit().run(max_cycle=8)  # only a start for the orbitals
ncas, nelecas, mo_coeff = avas.avas(mf, ["Co 3d"], threshold=0.5, openshell_option=3)

mc = mcscf.CASSCF(mf, ncas, nelecas)
mc.fcisolver = GradBEASolver(mol, start="given")
mc.state_average_([0.1] * 10).run(mo_coeff, conv_tol=1e-6)

so = SpinOrbit(mc).run(verbose=0)
D, E, g, axes = so.spin_hamiltonian(4)
print(f"D = {D:.2f} cm-1, E = {E:.2f} cm-1, g = {g.round(3)}")

kelvin = np.geomspace(1, 300, 100)
chi_t = so.susceptibility(kelvin)
figure = Figure((5, 3.2), layout="constrained")
figure.subplots(subplot_kw={"xlabel": "T / K", "ylabel": "χT / cm³ K mol⁻¹"}).plot(kelvin, chi_t)
figure.savefig("magnetism.png")
