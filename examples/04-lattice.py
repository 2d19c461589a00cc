"""The paper's tt'V model on a small lattice, by its protocol and by the default method."""

from pyscf_gradbea import GradBEAOrbitalOptimizer, lattice

model = lattice.spinless_ttv(4, 4, t2=0.4, v=0.8)
for method in ("paper", "gradbea"):
    opt = GradBEAOrbitalOptimizer(model, bond_dim=8, method=method, start="given", max_cycle=5)
    print(f"{method}: {opt.run().e_tot:.6f}")
