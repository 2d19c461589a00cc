"""NEVPT2's error bar on truncated states, against the correction of PySCF's FCI state."""

import argparse

import numpy as np
from pyscf import gto, mcscf, scf
from suite import diatomic

from pyscf_gradbea import NEVPT2, GradBEASolver, InputError


def molecule(atoms, scale, basis="6-31g", **options):
    mol = gto.M(atom=atoms, basis=basis, verbose=0, **options)
    return mol.set_geom_(scale * mol.atom_coords("angstrom"))


CASES = {
    "N2": (lambda x: diatomic("N", "N", 1.1 * x, "cc-pvdz"), 8, 10),
    "N2, stretched": (lambda x: diatomic("N", "N", 1.6 * x, "6-31g"), 8, 10),
    "CO": (lambda x: diatomic("C", "O", 1.2 * x, "6-31g"), 8, 10),
    "C2": (lambda x: diatomic("C", "C", 1.25 * x, "6-31g"), 8, 8),
    "O2": (lambda x: diatomic("O", "O", 1.25 * x, "6-31g", spin=2), 10, 12),
    "CN": (lambda x: diatomic("C", "N", 1.2 * x, "6-31g", spin=1), 8, 9),
    "H2O": (lambda x: molecule("O 0 0 0; H 0 0.9 0.7; H 0 -0.9 0.7", x, "cc-pvdz"), 8, 8),
    "CH2": (lambda x: molecule("C 0 0 0; H 0 1 0.45; H 0 -1 0.45", x, spin=2), 9, 6),
    "BeH2": (lambda x: molecule("H 0 0 -1.4; Be 0 0 0; H 0 0.3 1.4", x), 9, 4),
    "H8": (lambda x: molecule([("H", (0, 0, 1.3 * k)) for k in range(8)], x), 8, 8),
}

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--scale", type=float, default=1.0, help="of every bond length")
    options.add_argument("--bond-dims", type=int, nargs="+", default=[20, 28, 40])
    arguments, shares = options.parse_args(), []
    for name, (build, ncas, nelec) in CASES.items():
        mf = scf.RHF(build(arguments.scale)).run()
        exact = mcscf.CASCI(mf, ncas, nelec).fix_spin_(ss=mf.mol.spin * (mf.mol.spin + 2) / 4)
        exact.fcisolver.conv_tol = 1e-12
        right = NEVPT2(exact.run()).kernel()
        for size in arguments.bond_dims:
            solver = GradBEASolver(mf.mol, bond_dim=size, max_cycle=0)
            mc = mcscf.CASCI(mf, ncas, nelec).run(fcisolver=solver)
            try:
                found = NEVPT2(mc).run()
            except InputError as refusal:
                print(f"{name} at D = {size}: {refusal}"[:100])
                continue
            shares.append(abs(miss := found.e_corr - right) / found.error)
            print(
                f"{name} at D = {size}: the state is {mc.e_tot - exact.e_tot:.1e} too high; the "
                f"correction is off by {miss:.1e}, with a bar of {found.error:.1e}",
                flush=True,
            )
    print(f"{np.sum(np.less_equal(shares, 1))} of {len(shares)} in the bar")
    print("median, ninth decile and worst share of it:", np.percentile(shares, [50, 90, 100]))
