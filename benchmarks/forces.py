"""One state's gradient at a D that truncates, against finite differences of our own energies."""

import argparse

import numpy as np
from common import Watch
from pyscf import gto, mcscf, scf

from pyscf_gradbea import GradBEASolver, Gradients

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--atoms", type=int, default=14, help="in a chain of hydrogen, in 6-31G")
    options.add_argument("--bond-dim", type=int, default=32)
    options.add_argument("--step", type=float, default=0.01, help="in bohr")
    arguments = options.parse_args()
    count, step, cycles = arguments.atoms, arguments.step, []
    places = np.outer(2.2 * np.arange(count) - 0.3 * (np.arange(count) % 2), [0, 0, 1])
    mol = gto.M(atom=[("H", x) for x in places], unit="bohr", basis="6-31g", verbose=0)
    mc = mcscf.CASSCF(scf.RHF(mol).run(), count, count).set(conv_tol_grad=1e-4)
    mc.fcisolver = GradBEASolver(mol, bond_dim=arguments.bond_dim, max_cycle=0)
    with Watch() as whole:
        mc.state_average_([0.5, 0.5]).run(callback=lambda x: cycles.append(x["imacro"]))
    print(f"CASSCF: {cycles[-1]} macro iterations in {whole.seconds:.0f} s, {mc.converged}")
    print(f"the states' errors: {mc.ci[0].error:.1e} and {mc.ci[1].error:.1e}")
    with Watch() as watch:
        gradients = [Gradients(mc).kernel(state=k) for k in (0, 1)]
    print(f"each gradient: {watch.seconds / 2:.0f} s", flush=True)
    direction = gradients[1] - gradients[0]  # along which the response matters most
    direction /= np.linalg.norm(direction)
    scanner, energies = mc.as_scanner(), []
    for x in step, -step:
        scanner(mol.set_geom_(places + x * direction, inplace=False))
        energies.append(np.array(scanner.e_states))
    for gradient, slope in zip(gradients, np.subtract(*energies) / (2 * step)):
        print(f"analytic {np.vdot(gradient, direction):.6f}, finite differences {slope:.6f}")
