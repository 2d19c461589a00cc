"""Takes a lattice's run to twice its D and back down, where DMRG sticks less than on the way up."""

import argparse

from pyscf_gradbea import GradBEAOrbitalOptimizer
from pyscf_gradbea.benchmark.cases import CASES

FACTORS = 2, 1.41, 1

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("name", choices=[x for x in CASES if x.startswith(("hubbard", "ttv"))])
    options.add_argument("chkfile", help="from gradbea benchmark NAME")
    options.add_argument("output", help="the new checkpoint")
    options.add_argument("--seconds", type=float, nargs=3, default=[1100, 300, 750], help="per D")
    arguments = options.parse_args()
    model = CASES[arguments.name].hamiltonian(None)
    opt = GradBEAOrbitalOptimizer(model, threads=1, max_cycle=200).restore(arguments.chkfile)
    bond_dim = opt.bond_dim
    for factor, seconds in zip(FACTORS, arguments.seconds):
        opt.run(bond_dim=round(factor * bond_dim), max_time=seconds, chkfile=arguments.output)
