"""A bond-breaking curve, in which each geometry starts from the last one's orbitals and state."""

from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEAOrbitalOptimizer

previous = None
for distance in (1.2, 1.4, 1.6):
    mol = gto.M(atom=f"N 0 0 0; N 0 0 {distance}", basis="6-31g", verbose=0)
    opt = GradBEAOrbitalOptimizer(mcscf.CASCI(scf.RHF(mol).run(), 6, 6), bond_dim=8)
    if previous:
        opt.follow(previous)
    previous = opt.run()
    print(f"{distance} Angstrom: {opt.e_tot:.6f}")
