"""The spin ladder of Fe2S2, its J and its local spins: python 13-spin_ladder.py FCIDUMP [ACCURACY].

The file is Li and Chan's, which `gradbea benchmark fe2s2` downloads. Run this again to go on.
"""

import sys

import numpy as np

from pyscf_gradbea import SpinLadder, plot

if len(sys.argv) < 2:
    sys.exit(__doc__)
accuracy = float(sys.argv[2]) if sys.argv[2:] else 1e-4
ladder = SpinLadder.from_fcidump(
    sys.argv[1], [0, 2, 4, 6, 8, 10], accuracy, chkfile="fe2s2.h5"
).run()

irons = [range(2, 7), range(13, 18)]  # their 3d orbitals
for spin, state in zip(ladder.spins, ladder.states):
    (own, between), _ = state.spin_correlation(irons)
    print(f"2S = {spin:2}: local spin {np.sqrt(own + 0.25) - 0.5:.2f}, <S_A.S_B> = {between:5.2f}")
plot.spin_ladder(ladder).figure.savefig("fe2s2_ladder.png")
