"""How often the error bars hold, and how often an accuracy is met, against exact energies.

A schedule of D is run to its end, and then judged at every step and for several accuracies.
"""

import json
from types import SimpleNamespace

import numpy as np
from pyscf import gto
from suite import SUITE, System, casci, diatomic, hydrogen_sheet, suite_parser

from pyscf_gradbea import GradBEAOrbitalOptimizer, InputError, extrapolate, lattice
from pyscf_gradbea.dmrg.extrapolation import growth_estimate
from pyscf_gradbea.method.estimates import last_growth


def water():
    mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
    return casci(mol, 13, 10)


# With the largest D. References are FCI's, or converged far below the errors there.
SYSTEMS = {
    name: (SUITE[name], top)
    for name, top in {
        "fe2s2": 243,
        "dimer": 243,
        "cr2": 243,
        "feo": 243,
        "c2": 243,
        "tetracene": 162,
        "polyenyl": 72,
        "hubbard4": 243,
    }.items()
} | {
    "h12": (System(lambda: hydrogen_sheet(3, 4, 1.5), 24, 0, -5.9489004), 243),
    "n2": (
        System(lambda: casci(diatomic("N", "N", 1.8, "6-31g"), 13, 10), 24, 0, -108.8415114),
        243,
    ),
    "water": (System(water, 24, 0, -76.1208675), 162),
    "tv6": (System(lambda: lattice.spinless_ttv(6, 6, 0, 1, -1, 13), 32, 0, -22.077372358), 162),
}
NEVER = 1e-12
ACCURACIES = 1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4
RESOLVED = 3e-6  # a smaller error is lost in the references' last digit


def row(record):
    return {
        x: getattr(record, x) for x in ("bond_dim", "energy", "sweep_energy", "discarded_weight")
    }


def growth(hamiltonian, top, seed):
    """Odd seeds take no orbital steps."""
    options = {"bond_dim": top, "seed": seed, "threads": 1, "verbose": 0}
    opt = GradBEAOrbitalOptimizer(
        hamiltonian, accuracy=1e-3, max_cycle=0 if seed % 2 else 30, **options
    )
    history = opt.run().run(accuracy=NEVER, max_cycle=0).history
    return [row(x) | {"stage": x.stage, "two_site": x.two_site} for x in history]


def fixed(hamiltonian, top, seed):
    """`dmrg` after a few cycles at a small D."""
    options = {"bond_dim": 24, "max_cycle": 6, "seed": seed, "threads": 1, "verbose": 0}
    opt = GradBEAOrbitalOptimizer(hamiltonian, **options).run()
    return [row(x) for x in opt.dmrg(size for size in (32, 48, 64, 96, 128, 192) if size < top)]


def estimates(kind, records, points):
    """The energy and the estimate, or None, at each D that could have one."""
    for end in range(points, len(records) + 1):
        if kind == "growth" and records[end - 1].stage == "growth":
            yield records[end - 1].energy, growth_estimate(last_growth(records[:end]))
        elif kind == "fixed":
            try:
                yield records[end - 1].energy, extrapolate(records[end - points : end])
            except InputError:
                yield records[end - 1].energy, None


def report(kind, points, names, seeds, work):
    holds, met, slack, runs, refused = [], [], [], 0, 0
    for name, seed in ((name, seed) for name in names for seed in seeds):
        if not (path := work / f"{kind}-{name}-{seed}.json").exists():
            continue
        system, top = SYSTEMS[name]
        records = json.loads(path.read_text(), object_hook=lambda x: SimpleNamespace(**x))
        found = list(estimates(kind, [x for x in records if x.bond_dim <= top], points))
        runs, refused = runs + 1, refused + sum(fit is None for _, fit in found)
        found = [(e, fit) for e, fit in found if fit and e - system.reference > RESOLVED]
        holds += [abs(fit.energy - system.reference) <= fit.error for _, fit in found]
        bounds = [(e - system.reference, fit.error_bound(e)) for e, fit in found]
        slack += [bound / error for error, bound in bounds]
        for accuracy in ACCURACIES:  # only those that the first estimate does not meet at once
            stops = [error for error, bound in bounds if bound <= accuracy < bounds[0][1]]
            met += [error <= accuracy for error in stops[:1]]
    if runs:
        print(
            f"{kind}, {points} points: {runs} runs; {refused} without an estimate; the bar holds "
            f"in {sum(holds)} of {len(holds)}; the accuracy is met in {sum(met)} of {len(met)}; "
            f"the bound is {np.median(slack):.1f} times the error in the median"
        )


if __name__ == "__main__":
    options = suite_parser(__doc__, SYSTEMS, "calibration")
    add = options.add_argument
    add("--seeds", type=int, nargs="*", default=[0, 1, 2])
    add("--kinds", nargs="+", default=["growth", "fixed"])
    add("--report", action="store_true", help="only print what has been measured")
    arguments = options.parse_args()
    for name in [] if arguments.report else arguments.systems:
        system, top = SYSTEMS[name]
        hamiltonian = system.hamiltonian(name, arguments.data, arguments.work)
        for seed in arguments.seeds:
            for kind in arguments.kinds:
                if not (path := arguments.work / f"{kind}-{name}-{seed}.json").exists():
                    path.write_text(json.dumps(globals()[kind](hamiltonian, top, seed)))
    for kind, points in ("growth", 3), ("fixed", 3), ("fixed", 2):
        report(kind, points, arguments.systems, arguments.seeds, arguments.work)
