"""A run to an accuracy on one GPU, which can go on from its checkpoint on either device.

python 19-gpu.py FCIDUMP ACCURACY
"""

import sys

from pyscf_gradbea import GradBEAOrbitalOptimizer

opt = GradBEAOrbitalOptimizer.from_fcidump(
    sys.argv[1], accuracy=float(sys.argv[2]), device="cuda", chkfile="run.h5"
).run()
print(f"E = {opt.e_tot:.6f} at D = {opt.state.bond_dim}, extrapolated {opt.extrapolation}")
print("natural occupations:", opt.state.natural_occupations().round(3))
