"""The paper's protocol on its lattices, with the rows in reading order and folded.

In reading order the hopping between the last row and the first spans the whole chain. Folded, no
hopping spans more than two rows. The bond order <c†c> shows whether DMRG has found that seam.
"""

import argparse

import numpy as np

from pyscf_gradbea import GradBEAOrbitalOptimizer
from pyscf_gradbea.benchmark.cases import CASES
from pyscf_gradbea.mps.gradient import one_particle_density
from pyscf_gradbea.mps.schmidt import schmidt_form


def bond_orders(u, state, side):
    """Between each row and the next, averaged over columns and spins. The seam comes last."""
    density = (u @ one_particle_density(schmidt_form(state)) @ u.transpose(0, 2, 1)).mean(0)
    return abs(np.roll(density, -side, axis=1).diagonal().reshape(side, side).mean(1))


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("name", choices=[x for x in CASES if callable(CASES[x].source)])
    options.add_argument("-D", "--bond-dim", type=int, default=32)
    options.add_argument("--cycles", type=int, default=8)
    options.add_argument("--orders", nargs="+", default=["reading", "folded"])
    arguments = options.parse_args()
    case = CASES[arguments.name]
    side = round(case.norb**0.5)
    rows = np.arange(side)
    orders = {"reading": rows, "folded": np.stack([rows, rows[::-1]], 1).ravel()[:side]}
    for name in arguments.orders:
        opt = GradBEAOrbitalOptimizer(
            case.hamiltonian(None),
            method="paper",
            start=np.kron(np.eye(side)[:, orders[name]], np.eye(side)),
            bond_dim=arguments.bond_dim,
            symmetry=case.symmetry,
            unrestricted=case.symmetry == "sz",
            max_cycle=arguments.cycles,
            conv_tol=0,
        ).run()
        *others, seam = bond_orders(opt._best().u, opt._best().mps, side)
        print(f"{name}: {opt.e_tot:.4f}; bond order {seam:.3f} at the seam,", end=" ")
        print(f"{np.mean(others):.3f} between other rows", flush=True)
