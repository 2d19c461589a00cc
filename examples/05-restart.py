"""A checkpoint after every step, and a second job that goes on from it by itself."""

from pyscf_gradbea import GradBEAOrbitalOptimizer, lattice

model, options = lattice.hubbard(4, 2, u=4), {"bond_dim": 12, "start": "given", "chkfile": "run.h5"}
GradBEAOrbitalOptimizer(model, max_cycle=2, **options).run()

opt = GradBEAOrbitalOptimizer(model, max_cycle=5, **options).run()
print([cycle.stage for cycle in opt.history], opt.e_tot)
