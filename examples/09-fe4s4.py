"""Fe4S4, 54 electrons in 36 orbitals: python 09-fe4s4.py FCIDUMP [D [SECONDS]].

`gradbea benchmark fe4s4` downloads the published file. Run this again to go on.
"""

import sys

from pyscf_gradbea import GradBEAOrbitalOptimizer

if len(sys.argv) < 2:
    sys.exit(__doc__)
path, bond_dim, seconds = sys.argv[1:] + ["64", "1800"][len(sys.argv) - 2 :]
opt = GradBEAOrbitalOptimizer.from_fcidump(path, bond_dim=int(bond_dim), max_time=float(seconds))
opt.run(chkfile="fe4s4.h5")
opt.to_fcidump("fe4s4-optimized.fcidump.gz")
