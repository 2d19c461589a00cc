"""A checkpoint after every step, and a second job that goes on from it."""

from pyscf_gradbea import GradBEAOrbitalOptimizer, lattice

model = lattice.hubbard(4, 2, u=4)
GradBEAOrbitalOptimizer(model, bond_dim=12, start="given", max_cycle=2, chkfile="run.h5").run()

opt = GradBEAOrbitalOptimizer(model, max_cycle=5, chkfile="run.h5").restore().run()
print([cycle.stage for cycle in opt.history], opt.e_tot)
