"""Hands the leading determinants to ffsim, as the first state of a quantum algorithm.

This needs `pip install ffsim`.
"""

import ffsim
import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf

from pyscf_gradbea import GradBEAOrbitalOptimizer

mol = gto.M(atom="N 0 0 0; N 0 0 1.3", basis="sto-3g")
mc = mcscf.CASCI(scf.RHF(mol).run(), 8, 10)
opt = GradBEAOrbitalOptimizer(mc, bond_dim=24, max_cycle=2).run()
alpha, beta, coefficients = opt.state.determinants(1e-3)

# ffsim orders determinants as PySCF does. They are in the optimized orbitals.
norb, nelec = mc.ncas, mc.nelecas
rows, columns = (fci.cistring.strs2addr(norb, n, x) for n, x in zip(nelec, (alpha, beta)))
vector = np.zeros(ffsim.dims(norb, nelec), complex)
vector[rows, columns] = coefficients / np.linalg.norm(coefficients)
vector = ffsim.apply_orbital_rotation(vector.ravel(), opt.u, norb, nelec)

h1, ecore = mc.get_h1eff()
hamiltonian = ffsim.MolecularHamiltonian(h1, ao2mo.restore(1, mc.get_h2eff(), norb), ecore)
energy = np.vdot(vector, ffsim.linear_operator(hamiltonian, norb, nelec) @ vector).real
print(f"{len(coefficients)} determinants give {energy:.6f} in ffsim; the MPS has {opt.e_tot:.6f}")
