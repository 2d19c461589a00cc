"""The time of each feature through each interface, beside PySCF's with FCI where it has one.

Each row is timed on a small and on a larger molecule. For a property, its states are not timed.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import Watch
from pyscf import gto, mcscf, mrpt, scf
from suite import active_space, diatomic

from pyscf_gradbea import (
    NEVPT2,
    GradBEAOrbitalOptimizer,
    GradBEASolver,
    Gradients,
    NonAdiabaticCouplings,
    SpinLadder,
    SpinOrbit,
    fcidump,
    select_active,
)

SIZES = {"small": ("6-31g", 4, 4), "large": ("cc-pvdz", 8, 8)}


def with_solver(mc, **options):
    return mc.set(fcisolver=GradBEASolver(mc.mol, **options))


def command(mc, name, *words):
    with tempfile.TemporaryDirectory() as folder:
        fcidump.write(Path(folder, "FCIDUMP"), active_space(mc))
        line = sys.executable, "-m", "pyscf_gradbea", name, "FCIDUMP", *map(str, words)
        subprocess.run(line, cwd=folder, check=True, capture_output=True)


def energies(basis, ncas, nelec):
    mf = methylene(basis)
    casci = partial(mcscf.CASCI, mf, ncas + 4, nelec)
    for job, options, words in (
        ("1 mEh", {"accuracy": 1e-3}, ("--accuracy", 1e-3)),
        ("three roots", {"accuracy": 1e-3, "nroots": 3}, ("--accuracy", 1e-3, "--nroots", 3)),
        ("D = 32", {"bond_dim": 32, "max_cycle": 8}, ("-D", 32, "--max-cycle", 8)),
    ):
        theirs = casci().fix_spin_(ss=0)
        theirs.fcisolver.nroots = options.get("nroots", 1)
        yield f"{job}, optimizer", GradBEAOrbitalOptimizer(casci(), **options).run, theirs.run
        yield f"{job}, solver", with_solver(casci(), **options).run, None
        yield f"{job}, command line", partial(command, casci(), "optimize", *words), None
    smaller = mcscf.CASCI(mf, ncas + 2, nelec)
    yield "no truncation, command line", partial(command, smaller, "energy", "-D", 65535), None


def ladders(basis, ncas, nelec):
    mf, spins = methylene(basis), [0, 2]
    mc = mcscf.CASCI(mf, ncas + 4, nelec)
    each = [mcscf.CASCI(mf, ncas + 4, (nelec // 2 + s, nelec // 2 - s)) for s in (0, 1)]
    each[0].fix_spin_(ss=0)
    yield "a ladder", SpinLadder(mc, spins, accuracy=1e-3).run, lambda: [x.run() for x in each]
    words = "--spins", *spins, "--accuracy", 1e-3
    yield "a ladder, command line", partial(command, mc, "spins", *words), None


def casscf(basis, ncas, nelec):
    for symmetry in False, True:
        mf = scf.RHF(diatomic("C", "O", 1.25, basis, symmetry=symmetry)).run()
        ours, theirs = (mcscf.CASSCF(mf, ncas, nelec + 2) for _ in range(2))
        yield "CASSCF" + " with symmetry" * symmetry, with_solver(ours).run, theirs.run


def methylene(basis, spin=0):
    atoms = "C 0 0 0; H 0 0.9 0.65; H 0 -0.85 0.7"
    return scf.RHF(gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)).run()


def forces(basis, ncas, nelec):
    mf = methylene(basis)
    theirs = mcscf.CASSCF(mf, ncas, nelec).fix_spin_(ss=0).state_average_([0.5] * 2).run()
    ours = mcscf.CASSCF(mf, ncas, nelec).set(fcisolver=GradBEASolver(mf.mol))
    ours.state_average_([0.5] * 2).run(theirs.mo_coeff)
    yield (
        "one state's gradient",
        Gradients(ours, 1).kernel,
        lambda: theirs.nuc_grad_method().kernel(state=1),
    )
    yield (
        "a coupling",
        NonAdiabaticCouplings(ours, (0, 1)).kernel,
        lambda: theirs.nac_method().kernel(state=(0, 1)),
    )


def intensities(basis, ncas, nelec):
    mc = mcscf.CASCI(methylene(basis), ncas, nelec)
    ground, excited = GradBEAOrbitalOptimizer(mc, nroots=2, max_cycle=0).run().states
    ion = GradBEAOrbitalOptimizer(
        mcscf.CASCI(mc._scf, ncas, nelec - 1, mc.ncore), max_cycle=0
    ).run()
    yield "an oscillator strength", lambda: ground.oscillator_strength(excited), None
    yield "a Dyson orbital", lambda: ground.dyson(ion.state), None


def magnetism(basis, ncas, nelec):
    mc = mcscf.CASCI(methylene(basis, spin=2), ncas, nelec)
    so = SpinOrbit(mc, GradBEAOrbitalOptimizer(mc, nroots=4, max_cycle=0).run().states)
    yield "spin–orbit coupling", so.kernel, None
    yield "D, E, g and χT", lambda: (so.spin_hamiltonian(3), so.susceptibility(range(1, 301))), None


def correlation(basis, ncas, nelec):
    theirs = mcscf.CASCI(mf := methylene(basis), ncas, nelec).fix_spin_(ss=0).run()
    ours = mcscf.CASCI(mf, ncas, nelec).run(fcisolver=GradBEASolver(mf.mol))
    yield "NEVPT2 with its bar", NEVPT2(ours).kernel, mrpt.NEVPT(theirs).kernel
    yield "NEVPT2, compressed", NEVPT2(ours, compress=True).kernel, None


def selection(basis, ncas, nelec):
    mf = scf.RHF(diatomic("Mn", "H", 1.6, basis, charge=1, spin=5)).run()
    mc = mcscf.CASCI(mf, ncas + 4, nelec + 3)
    yield "select_active with a double shell", lambda: select_active(mc, double_shell=True), None


def seconds(work):
    with Watch() as watch:
        work()
    return f"{watch.seconds:.2g}"


if __name__ == "__main__":
    properties = forces, intensities, magnetism, correlation, selection
    groups = {x.__name__: x for x in (energies, ladders, casscf, *properties)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--groups", nargs="+", choices=groups, default=list(groups))
    print("| feature | size | ours / s | PySCF / s |")
    for group in options.parse_args().groups:
        for size, arguments in SIZES.items():
            for name, ours, theirs in groups[group](*arguments):
                print(
                    f"| {name} | {size} | {seconds(ours)} | {seconds(theirs) if theirs else ''} |",
                    flush=True,
                )
