"""Optimize at a small D, run DMRG at larger ones, and extrapolate."""

from pyscf_gradbea import GradBEAOrbitalOptimizer, extrapolate, lattice, plot

opt = GradBEAOrbitalOptimizer(lattice.hubbard(5, 2, u=4), bond_dim=12, start="given", max_cycle=4)
results = opt.run().dmrg([30, 45, 60])

fit = extrapolate(results)
print(f"E = {fit.energy:.5f} +- {fit.error:.5f}")
plot.extrapolation(results).figure.savefig("extrapolation.png")
