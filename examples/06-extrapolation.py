"""Optimize at a small D, run DMRG at larger ones, and extrapolate."""

from importlib.util import find_spec

from pyscf import gto, scf

from pyscf_gradbea import GradBEAOrbitalOptimizer, extrapolate

mol = gto.M(atom=[("H", (0, 0, 0.8 * i)) for i in range(10)], basis="sto-6g")
opt = GradBEAOrbitalOptimizer(scf.RHF(mol).run(), bond_dim=12, max_cycle=2).run()
results = opt.dmrg([20, 30, 45])

fit = extrapolate(results)
print(f"E = {fit.energy:.6f} +- {fit.error:.6f}")
if find_spec("matplotlib"):
    from pyscf_gradbea import plot

    plot.extrapolation(results).figure.savefig("extrapolation.png")
