"""Spin ladders against PySCF's FCI: does the exact gap lie within its bar?"""

import argparse
import json
from pathlib import Path

import numpy as np
from reliability import exact, hydrogens, molecule
from suite import active_space, casci, polyenyl, valence_space

from pyscf_gradbea import Hamiltonian, SpinLadder, lattice

RESOLVED = 2e-7  # a smaller error is lost in the references

# Each has a source, its spins, and accuracies at which D truncates.
CASES = {
    "H10 sheet": (
        lambda: active_space(hydrogens(*((1.3 * x, 1.5 * y, 0) for x, y in np.ndindex(5, 2)))),
        [0, 2, 4],
        (1e-3, 1e-4),
    ),
    "H11 ring": (
        lambda: active_space(
            molecule(
                [
                    ("H", (2.6 * np.cos(x), 2.4 * np.sin(x), 0))
                    for x in np.arange(11) * 2 * np.pi / 11
                ],
                "sto-3g",
                spin=1,
            )
        ),
        [1, 3, 5],
        (1e-3, 1e-4),
    ),
    "N2": (
        lambda: casci(molecule("N 0 0 0; N 0 0 1.7")._scf.mol, 12, 10),
        [0, 2, 4, 6],
        (3e-3, 5e-4),
    ),
    "CH2": (
        lambda: casci(molecule("C 0 0 0; H 0 0.95 0.55; H 0 -0.95 0.55")._scf.mol, 12, 6),
        [0, 2],
        (1e-3, 1e-4),
    ),
    "water": (
        lambda: casci(molecule("O 0 0 0; H 0 1.3 1; H 0 -1.3 1")._scf.mol, 12, 8),
        [0, 2, 4],
        (2e-3, 3e-4),
    ),
    "C11H13": (
        lambda: valence_space(polyenyl(11), ["C 2pz"], openshell_option=3),
        [1, 3, 5],
        (1e-4, 1e-5),
    ),
    "Hubbard 3x3": (lambda: lattice.hubbard(3, 3, 4), [1, 3, 5], (3e-2, 5e-3)),
    "doped 5x2": (
        lambda: lattice.hubbard(5, 2, 4, nelec=8),
        [0, 2, 4],
        (3e-2, 5e-3),
    ),
}


def measure(name):
    source, spins, accuracies = CASES[name]
    model, rows = source(), []
    counts = [((sum(model.nelec) + x) // 2, (sum(model.nelec) - x) // 2) for x in spins]
    levels = np.array([exact(Hamiltonian(model.h1, model.eri, x), 1)[0] for x in counts])
    for seed, accuracy in enumerate(accuracies):
        ladder = SpinLadder(model, spins, accuracy, seed=seed, threads=1, verbose=0).run()
        misses = ladder.gaps - (levels - levels[0])
        rows += np.transpose([misses, ladder.errors, [accuracy] * len(spins), ladder.converged])[
            1:
        ].tolist()
    return rows


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument(
        "--work", type=Path, default=Path("gaps"), help="empty it when the method changes"
    )
    options.add_argument("--systems", nargs="*", choices=CASES, default=list(CASES))
    arguments = options.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    for name in arguments.systems:
        if not (path := arguments.work / f"{name}.json").exists():
            path.write_text(json.dumps(measure(name)))
    misses, bars, accuracies, converged = np.vstack(
        [json.loads(x.read_text()) for x in arguments.work.glob("*.json")]
    ).T
    print(
        f"{len(misses)} gaps, {converged.sum():.0f} converged, "
        f"{np.sum(abs(misses) <= bars + RESOLVED)} within their bar; "
        f"the worst error is {np.max(abs(misses) / accuracies):.2f} of its accuracy"
    )
