"""FCIDUMP in, FCIDUMP out. `gradbea optimize IN -o OUT -D 8` does the same."""

from pathlib import Path

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump

source = Path(__file__).parents[1] / "data" / "h12.fcidump.gz"
opt = GradBEAOrbitalOptimizer.from_fcidump(source, bond_dim=8, max_cycle=0).run()
opt.to_fcidump("optimized.fcidump")

print(fcidump.read("optimized.fcidump"))
