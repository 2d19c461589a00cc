"""Writes the inputs in this folder."""

from pathlib import Path

from pyscf import ao2mo, gto, scf

from pyscf_gradbea import Hamiltonian, fcidump, lattice

FOLDER = Path(__file__).parent

# Twelve hydrogen atoms 1.6 Å apart, STO-6G, in canonical orbitals. FCI gives −5.96015.
mol = gto.M(atom=[("H", (0, 0, 1.6 * i)) for i in range(12)], basis="sto-6g")
mf = scf.RHF(mol).run(conv_tol=1e-12)
h1, eri = mf.mo_coeff.T @ mf.get_hcore() @ mf.mo_coeff, ao2mo.full(mol, mf.mo_coeff)
fcidump.write(FOLDER / "h12.fcidump.gz", Hamiltonian(h1, eri, 12, mol.energy_nuc()))

# The periodic 4 × 4 tt'V model at half filling, with the paper's t' = 0.4 and V = 0.8.
fcidump.write(FOLDER / "ttv4x4.fcidump", lattice.spinless_ttv(4, 4, t2=0.4, v=0.8))
