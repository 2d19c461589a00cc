"""Finds the conical intersection of H3's two lowest states with geomeTRIC, from a bent start.

The function that is minimized is the mean energy, plus a penalty on the gap (Levine, Coe and
Martínez, 2008).
"""

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.geomopt import as_pyscf_method, geometric_solver

from pyscf_gradbea import GradBEASolver, Gradients, NonAdiabaticCouplings

mol = gto.M(atom="H 0 0 0; H 0 0 0.95; H 0 0.95 0.6", basis="6-31g", spin=1, verbose=0)
mc = mcscf.CASSCF(scf.RHF(mol).run(), 3, 3)
mc.fcisolver = GradBEASolver(mol, max_cycle=0, start="given")
states = Gradients(mc.state_average_([0.5, 0.5]).run()).as_scanner(state=0)


def penalized(geometry, strength=10):
    lower, gradient = states(geometry)
    gap, difference = states.base.e_states[1] - lower, states.kernel(state=1) - gradient
    return lower + gap / 2 + strength * gap**2, gradient + (0.5 + 2 * strength * gap) * difference


crossing = geometric_solver.optimize(as_pyscf_method(mol, penalized), coordsys="cart")
sides = gto.inter_distance(crossing)[np.triu_indices(3, 1)] * 0.529177
print("sides in Å:", sides.round(3), "energies:", states.base.e_states)
print(NonAdiabaticCouplings(states.base).kernel(state=(0, 1), mult_ediff=True))
