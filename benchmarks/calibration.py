"""Whole runs to an accuracy, against exact energies: is a run that says `converged` right?

Choose the constants on one `--scale`, and judge them on another. Every run's measured numbers are
kept, so that the estimate and the check can be tested on them without block2.
"""

import argparse
import json
import time
from pathlib import Path
from unittest import mock

import numpy as np
from calibration_cases import CASES, KINDS, exact_energies

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump
from pyscf_gradbea.method import estimates
from pyscf_gradbea.method.stages import check

RESOLVED = 2e-7  # a smaller error is lost in the references
WORST = 1.5  # times its accuracy, which no run that has converged may miss by


def prepared(name, scale, folder):
    """The Hamiltonian and its exact energies, which are kept between calls."""
    case, path = CASES[name], folder / f"{name} at {scale}.fcidump"
    if not (exact := path.with_suffix(".json")).exists():
        fcidump.write(path, case.build(scale))
        exact.write_text(json.dumps(exact_energies(fcidump.read(path), case.nroots)))
    return fcidump.read(path), json.loads(exact.read_text())


def run(model, accuracy, nroots, seed):
    options = {"accuracy": accuracy, "nroots": nroots, "seed": seed, "threads": 1, "verbose": 0}
    began = time.monotonic()
    with (
        mock.patch.object(check, "are_resolved", wraps=check.are_resolved) as judge,
        mock.patch.object(
            estimates, "truncation_errors", wraps=estimates.truncation_errors
        ) as line,
    ):
        opt = GradBEAOrbitalOptimizer(model, **options).run()
    return {
        "accuracy": accuracy,
        "seed": seed,
        "converged": opt.converged,
        "bond_dim": opt.state.bond_dim,
        "energies": opt.e_states.tolist(),
        "fits": opt.extrapolations and [x[:2] for x in opt.extrapolations],
        "lower_states": [cycle.stage for cycle in opt.history].count("start") - 1,
        "seconds": round(time.monotonic() - began, 1),
        "measurements": [call.args for call in line.mock_calls],
        "levels": [[np.asarray(x).tolist() for x in call.args[0]] for call in judge.mock_calls],
    }


def measure(name, arguments):
    model, exact = prepared(name, arguments.scale, arguments.work)
    if (path := arguments.work / arguments.label / f"{name} at {arguments.scale}.json").exists():
        return
    case = CASES[name]
    runs = [run(model, x, case.nroots, seed) for x in case.accuracies for seed in arguments.seeds]
    if runs:
        path.write_text(json.dumps([x | {"name": name, "exact": exact} for x in runs]))


def report(title, every):
    runs = [x for x in every if x["converged"]]
    errors = [np.subtract(x["energies"], x["exact"]) for x in runs]  # every root counts
    assert min(x.min() for x in errors) > -RESOLVED, "a reference lies above a variational energy"
    shares = np.array([own.max() / x["accuracy"] for own, x in zip(errors, runs)])
    holds, bars, bounds = 0, [], []
    for x, error in zip(runs, errors):
        energies, bar = np.transpose(x["fits"])
        holds += all(abs(energies - x["exact"]) <= bar + RESOLVED)
        if error.max() > 10 * RESOLVED:
            bars.append(bar.max() / error.max())
            bounds.append(np.max(x["energies"] - energies + bar) / error.max())
    print(
        f"| {title} | {len(runs)} of {len(every)} | {np.sum(shares <= 1)} | {shares.max():.2f} | "
        f"{holds} | {np.median(bars):.2f} | {np.median(bounds):.2f} | "
        f"{sum(x['lower_states'] > 0 for x in runs)} | {sum(x['seconds'] for x in every):.0f} |"
    )
    return shares.max()


def report_fixed(arguments):
    """The estimate at a fixed D: its distance from the state's energy, over the true error."""
    shares, holds = [], []
    for name in arguments.systems:
        model, exact = prepared(name, arguments.scale, arguments.work)
        for size in arguments.bond_dims:
            options = {"nroots": len(exact), "max_cycle": 2, "threads": 1, "verbose": 0}
            opt = GradBEAOrbitalOptimizer(model, bond_dim=size, **options).run()
            error, fit = opt.e_tot - np.mean(exact), opt.extrapolation
            if fit and error > 10 * RESOLVED:
                shares.append((opt.e_tot - fit.energy) / error)
                holds.append(abs(fit.energy - np.mean(exact)) <= fit.error)
                print(f"{name} at D = {size}: {shares[-1]:.2f} of {error:.1e}", flush=True)
    print(f"{sum(holds)} of {len(holds)} in the bar; deciles", np.percentile(shares, [10, 50, 90]))


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    add = options.add_argument
    add("--work", type=Path, default=Path("calibration"), help="keeps the references and the runs")
    add("--label", default="runs", help="the runs' folder there; a new one for each new method")
    add("--scale", type=float, default=1.0, help="of every bond length or repulsion")
    add("--systems", nargs="*", choices=CASES, default=list(CASES))
    add("--seeds", type=int, nargs="*", default=[0, 1, 2])
    add("--bond-dims", type=int, nargs="+", help="judge the estimate at these fixed D instead")
    arguments = options.parse_args()
    (folder := arguments.work / arguments.label).mkdir(parents=True, exist_ok=True)
    if arguments.bond_dims:
        raise SystemExit(report_fixed(arguments))
    for name in arguments.systems:
        measure(name, arguments)
    paths = folder.glob(f"* at {arguments.scale}.json")
    runs, worst = [x for path in paths for x in json.loads(path.read_text())], 0
    print("| kind | converged | met | worst | in the bar | bar | bound | lower state | seconds |")
    for kind, cases in (KINDS | {"all": CASES}).items():
        if own := [x for x in runs if x["name"] in cases]:
            worst = report(kind, own)
    raise SystemExit(f"a run has missed by {worst:.1f} times its accuracy" if worst > WORST else 0)
