"""NEVPT2 after a density-fitted CASSCF on the π orbitals of an acene."""

import argparse

from common import Watch
from pyscf import mcscf, scf
from pyscf.mcscf import avas
from suite import acene

from pyscf_gradbea import NEVPT2, GradBEASolver

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    add = options.add_argument
    add("rings", type=int)
    add("--basis", default="cc-pvdz")
    add("--bond-dims", type=int, nargs="+", default=[128], help="CASSCF has the first")
    add("--fci", action="store_true", help="also with PySCF's solver, in the same orbitals")
    add("--casci", action="store_true", help="keep the orbitals of AVAS")
    add("--compress", type=int, nargs="+", default=[None], help="1, 0 or both; by default as usual")
    arguments = options.parse_args()
    mf = scf.RHF(acene(arguments.rings).build(basis=arguments.basis)).density_fit().run()
    ncas, nelec, orbitals = avas.avas(mf, ["C 2pz"])
    for number, size in enumerate([*arguments.bond_dims, *[None] * arguments.fci]):
        mc = (mcscf.CASCI if number or arguments.casci else mcscf.CASSCF)(mf, ncas, nelec)
        mc.fcisolver = GradBEASolver(mf.mol, bond_dim=size) if size else mc.fcisolver
        with Watch() as reference:
            orbitals = mc.run(orbitals).mo_coeff
        print(f"D = {size}: E = {mc.e_tot:.7f} in {reference.seconds:.0f} s", flush=True)
        for compress in arguments.compress if size else [False]:
            with Watch(memory=True) as watch:
                found = NEVPT2(mc, compress=compress).run()
            print(
                f"compress = {compress}: {found.e_corr:.7f} +- {found.error:.1e} "
                f"in {watch.seconds:.0f} s and {watch.megabytes:.0f} MB",
                flush=True,
            )
