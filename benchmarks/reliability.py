"""Whole runs to an accuracy, against PySCF's FCI: is a run that says `converged` right?

The constants of the error estimate were fitted to calibration.py's systems, and not to these.
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import fci, gto, mcscf, scf
from pyscf.data.nist import BOHR
from scipy.linalg import block_diag
from suite import active_space, feo

from pyscf_gradbea import GradBEAOrbitalOptimizer, Hamiltonian, lattice

RESOLVED = 1e-7  # a smaller error is lost in the references


def molecule(atoms, basis="6-31g", **options):
    mf = scf.RHF(gto.M(atom=atoms, basis=basis, **options, verbose=0)).run()
    return mcscf.CASCI(mf, mf.mol.nao, mf.mol.nelectron)


def rings(sizes, repulsions, nelec, hopping=0.0, shift=0.0):
    """Two Hubbard rings with one `hopping` between them, the second higher by `shift`."""
    h1 = block_diag(*(lattice.hubbard(size, 1, 0).h1 for size in sizes))
    h1[sizes[0] - 1, sizes[0]] = h1[sizes[0], sizes[0] - 1] = -hopping
    eri = np.zeros((len(h1),) * 4)
    eri[np.diag_indices(len(h1), 4)] = np.repeat(repulsions, sizes)
    return Hamiltonian(h1 + np.diag(np.repeat([0, shift], sizes)), eri, nelec)


def hydrogens(*points):
    return molecule([("H", point) for point in points], "sto-3g")


class Case(NamedTuple):
    source: Callable[[], object]
    accuracies: tuple[float, ...]
    nroots: int = 1
    reference: float | None = None  # where FCI would take too long here


def all_electron(name, atoms, basis="6-31g", accuracies=(1e-3, 3e-5), reference=None):
    return {
        title: Case(partial(molecule, atoms, basis, symmetry=symmetry), accuracies, 1, reference)
        for title, symmetry in ((name, False), (f"{name}, point group", True))
    }


SQUARE = [(x, y) for x in (0, 1.2) for y in (0, 1.4)]
KINDS = {
    "all electrons": all_electron("HF", "F 0 0 0; H 0 0 1.1")
    | all_electron("BeH2", "H 0 0 -1.4; Be 0 0 0; H 0 0 1.4")
    | all_electron("LiH", "Li 0 0 0; H 0 0 1.7", "cc-pvdz", (1e-4, 1e-6))
    | all_electron("N2", f"N 0 0 0; N 0 0 {2.118 * BOHR}", "cc-pvdz", (2e-2,), -109.282173),
    "fragments": {
        "rings apart": Case(lambda: rings((4, 6), (3, 9), 8, shift=-0.4), (1e-3, 1e-6)),
        "odd rings apart": Case(lambda: rings((5, 5), (9, 7), 9, shift=0.3), (1e-3, 1e-6)),
        "coupled rings": Case(lambda: rings((5, 5), (5, 9), 8, 0.03, -0.6), (1e-4, 1e-6)),
        "H4 and H6": Case(
            lambda: hydrogens(*((*x, 0) for x in SQUARE), *((0, 0, 4 + 1.1 * i) for i in range(6))),
            (1e-4, 1e-6),
        ),
    },
    "close states": {
        "C2 at 1.7": Case(lambda: molecule("C 0 0 0; C 0 0 1.7", "sto-3g"), (1e-3, 1e-5)),
        "LiF at 4": Case(lambda: molecule("Li 0 0 0; F 0 0 4", "sto-3g"), (1e-3, 1e-5)),
        "FeO": Case(feo, (1e-3,)),
    },
    "several roots": {
        "CO": Case(lambda: molecule("C 0 0 0; O 0 0 1.3", "sto-3g"), (3e-3, 1e-4), 3),
        "BF": Case(lambda: molecule("B 0 0 0; F 0 0 1.35", "sto-3g"), (1e-3,), 4),
        "H10": Case(lambda: hydrogens(*((0, 0, 1.3 * i) for i in range(10))), (1e-3, 1e-5), 2),
    },
    "orbital steps": {
        "H12": Case(
            lambda: hydrogens(*(1.4 * np.argwhere(np.ones((2, 2, 3))))), (1e-2, 1e-3), 1, -5.902253
        ),
        "Hubbard 4x3": Case(lambda: lattice.hubbard(4, 3, 6, nelec=8), (1e-1, 1e-2)),
        "tt'V 4x4": Case(lambda: lattice.spinless_ttv(4, 4, 0.4, 0.8), (1e-2, 1e-4)),
    },
}
CASES = {name: case for cases in KINDS.values() for name, case in cases.items()}


def exact(source, nroots):
    """Noise in the guess and a spare root let Davidson's method reach every root."""
    model = source if isinstance(source, Hamiltonian) else active_space(source)
    spin, shape = (model.nelec[0] - model.nelec[1]) / 2, (model.norb, model.nelec)
    solver = fci.direct_spin1.FCI().set(conv_tol=1e-10, max_cycle=2000, max_space=40)
    solver = fci.addons.fix_spin(solver, 0.5, spin * (spin + 1)) if model.nelec[1] else solver
    diagonal, rng = solver.make_hdiag(model.h1, model.eri, *shape), np.random.default_rng(0)
    guess = solver.get_init_guess(*shape, nroots + 1, diagonal)
    guess = [x + 0.1 * rng.normal(size=x.shape) / np.sqrt(x.size) for x in guess]
    found, states = solver.kernel(model.h1, model.eri, *shape, guess, nroots=nroots + 1)
    squares = [solver.spin_square(x, *shape)[0] for x in states[:nroots]]
    assert np.allclose(squares, spin * (spin + 1), atol=1e-4) and all(solver.converged[:nroots])
    return (found[:nroots] + model.ecore).tolist()


def run(source, accuracy, nroots, seed):
    began, options = time.monotonic(), {"threads": 1, "verbose": 0}
    opt = GradBEAOrbitalOptimizer(source, accuracy=accuracy, nroots=nroots, seed=seed, **options)
    fits, stages = opt.run().extrapolations, [cycle.stage for cycle in opt.history]
    return {
        "accuracy": accuracy,
        "converged": opt.converged,
        "energies": opt.e_states.tolist(),
        "fits": fits and [(*x[:2], x.error_bound(e)) for x, e in zip(fits, opt.e_states)],
        "steps": sum(stage in ("descent", "refine") for stage in stages),
        "rivals": stages.count("start") - 1,
        "seconds": time.monotonic() - began,
    }


def measure(name, seeds, work):
    case, path = CASES[name], work / f"{name}.json"
    source, found = cache(case.source), json.loads(path.read_text()) if path.exists() else {}
    if "exact" not in found:
        twin = work / f"{name.partition(',')[0]}.json"  # its ground state is totally symmetric
        known = (
            json.loads(twin.read_text())["exact"]
            if twin.exists()
            else case.reference and [case.reference]
        )
        found = {"exact": known or exact(source(), case.nroots), "runs": {}}
    for seed in seeds:
        for accuracy in case.accuracies:
            if (key := f"{accuracy} {seed}") not in found["runs"]:
                found["runs"][key] = run(source(), accuracy, case.nroots, seed)
                path.write_text(json.dumps(found))


def report(title, names, work):
    files = [json.loads(x.read_text()) for name in names if (x := work / f"{name}.json").exists()]
    every = [(file["exact"], x) for file in files for x in file["runs"].values()]
    if not (runs := [(exact, x) for exact, x in every if x["converged"]]):
        return
    errors = [np.subtract(x["energies"], exact) for exact, x in runs]  # every root counts
    shares = np.array([own.max() / x["accuracy"] for own, (_, x) in zip(errors, runs)])
    fits = [np.transpose(x["fits"]) for _, x in runs]
    holds = sum(all(abs(x[0] - exact) <= x[1] + RESOLVED) for x, (exact, _) in zip(fits, runs))
    slack = [x[2].max() / own.max() for x, own in zip(fits, errors) if own.max() > RESOLVED]
    print(
        f"| {title} | {len(runs)} of {len(every)} | {np.sum(shares <= 1)} | {shares.max():.2f} | "
        f"{holds} | {np.median(slack or np.nan):.1f} | {sum(x['steps'] > 0 for _, x in runs)} | "
        f"{sum(x['rivals'] > 0 for _, x in runs)} |"
    )


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    add = options.add_argument
    add("--work", type=Path, default=Path("reliability"), help="empty it when the method changes")
    add("--systems", nargs="*", choices=CASES, default=list(CASES))
    add("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = options.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    for name in arguments.systems:
        measure(name, arguments.seeds, arguments.work)
    print("| kind | converged | met | worst | in the bar | bound | with steps | rival won |")
    for kind, cases in (KINDS | {"all": CASES}).items():
        report(kind, cases, arguments.work)
