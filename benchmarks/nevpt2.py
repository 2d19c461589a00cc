"""NEVPT2 after a density-fitted CASSCF on the π orbitals of an acene."""

import argparse

from common import Watch
from pyscf import mcscf, mrpt, scf
from pyscf.mcscf import avas
from suite import acene

from pyscf_gradbea import GradBEASolver

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    add = options.add_argument
    add("rings", type=int)
    add("--basis", default="cc-pvdz")
    add("--bond-dims", type=int, nargs="+", default=[128], help="CASSCF has the first")
    add("--fci", action="store_true", help="also with PySCF's solver, in the same orbitals")
    arguments = options.parse_args()
    mf = scf.RHF(acene(arguments.rings).build(basis=arguments.basis)).density_fit().run()
    ncas, nelec, orbitals = avas.avas(mf, ["C 2pz"])
    for number, size in enumerate([*arguments.bond_dims, *[None] * arguments.fci]):
        mc = (mcscf.CASCI if number else mcscf.CASSCF)(mf, ncas, nelec)
        mc.fcisolver = GradBEASolver(mf.mol, bond_dim=size) if size else mc.fcisolver
        with Watch() as reference:
            orbitals = mc.run(orbitals).mo_coeff
        with Watch(memory=True) as watch:
            correction = mrpt.NEVPT(mc).kernel()
        weight = mc.fcisolver.discarded_weight if size else 0
        print(
            f"D = {size}: E = {mc.e_tot:.7f} in {reference.seconds:.0f} s, discarded {weight:.1e}; "
            f"NEVPT2 {correction:.7f} in {watch.seconds:.0f} s and {watch.megabytes:.0f} MB",
            flush=True,
        )
