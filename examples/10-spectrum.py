"""Water's lowest singlets by a state-averaged CASSCF, with oscillator strengths."""

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.data.nist import HARTREE2EV

from pyscf_gradbea import GradBEASolver

mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g")
mc = mcscf.CASSCF(scf.RHF(mol).run(), 5, 6)
mc.fcisolver = GradBEASolver(mol, bond_dim=64)
mc.state_average_([1 / 3] * 3).run()

active = mc.mo_coeff[:, mc.ncore : mc.ncore + mc.ncas]
dipoles, strengths = active.T @ mol.intor("int1e_r") @ active, []
for energy, state in zip(mc.e_states[1:], mc.ci[1:]):
    dipole = np.einsum("xpq,pq->x", dipoles, mc.ci[0].trans_rdm1(state))
    gap = energy - mc.e_states[0]
    strengths.append(2 / 3 * gap * dipole @ dipole)
    print(f"{gap * HARTREE2EV:.3f} eV, f = {strengths[-1]:.4f}")
