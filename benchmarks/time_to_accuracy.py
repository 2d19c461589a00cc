"""Time to an accuracy, against tuned block2, where a user waits. Needs a quiet machine.

block2's clock stops at the first sweep whose two-site energy is within the accuracy of the
reference. Ours stops when the run does, which knows no reference and checks its result.
"""

import re
import select
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import NamedTuple
from unittest import mock

import numpy as np
from common import optimize
from pyscf import mcscf, scf
from scipy.stats import gmean
from suite import SUITE, active_space, diatomic, suite_parser

from pyscf_gradbea import Hamiltonian, fcidump
from pyscf_gradbea.benchmark import femoco
from pyscf_gradbea.hamiltonian.hamiltonian import with_point_group
from pyscf_gradbea.method.recipes import DESCENT_STEPS
from pyscf_gradbea.method.recorder import cycle_lines
from pyscf_gradbea.method.records import count_cycles
from pyscf_gradbea.orbitals.bases import Bases
from pyscf_gradbea.orbitals.mean_field import lowest_mean_field

TIMED_RUN = """
import os, sys, time, pyscf_gradbea as package
assert package.__file__.startswith(os.getcwd())
hamiltonian, began = package.fcidump.read(sys.argv[1]), time.monotonic()
options = {"accuracy": float(sys.argv[2]), "threads": int(sys.argv[3]), "verbose": 0}
assert package.GradBEAOrbitalOptimizer(hamiltonian, **options).run().converged
print(time.monotonic() - began)
"""
LONGEST_WITHOUT = 2.5  # for a run that lacks a part, in multiples of the whole one


def from_suite(name):
    return lambda arguments: SUITE[name].hamiltonian(name, arguments.data, arguments.work)


def from_file(name):
    return lambda arguments: fcidump.read(arguments.data / name)


def frozen_core(element, distance, nelec):
    def build(_):
        mol = diatomic(element, element, distance, "cc-pvdz", symmetry="D2h")
        mc = mcscf.CASCI(scf.RHF(mol).run(), 26, nelec)
        plain = active_space(mc)
        return Hamiltonian(plain.h1, plain.eri, nelec, plain.ecore, mc.mo_coeff.orbsym[2:])

    return build


def bases(hamiltonian):
    return Bases(hamiltonian, False, np.random.default_rng(0), lambda: None)


def mean_field(hamiltonian):
    return lowest_mean_field(hamiltonian, np.random.default_rng(0))


class Recipe(NamedTuple):
    """What a chemist prepares for block2 off the clock, and the flags of tuned_block2.py."""

    prepare: Callable = lambda x: x
    flags: tuple = ()
    blur: float | None = (
        0.05  # of the mean field's occupations; with None the first state is random
    )


GIVEN = ("--given-order",)
RECIPES = {
    "Fiedler order": Recipe(),
    "given order": Recipe(flags=GIVEN, blur=None),
    "bipartite MPO": Recipe(flags=(*GIVEN, "--bipartite"), blur=None),
    "localized": Recipe(lambda x: x.rotated(bases(x).localized()), GIVEN, blur=None),
    "split-localized": Recipe(lambda x: x.rotated(bases(x).split_localized(mean_field(x))), GIVEN),
    "point group": Recipe(lambda x: with_point_group(x, None), ("--shake",), blur=0.3),
}


class Race(NamedTuple):
    source: Callable
    accuracy: float
    reference: float
    recipe: str  # the best that we know for block2


# With the point group, block2 sticks at least 5 mEh high on N2 and C2 in every order that we tried.
EIGHT = {
    "dimer": Race(from_suite("dimer"), 1e-3, -4733.939888, "Fiedler order"),
    "fe2s2": Race(from_suite("fe2s2"), 1e-4, -116.605609, "given order"),
    "fe4s4": Race(from_suite("fe4s4"), 0.015, -327.253, "given order"),
    "femoco": Race(lambda x: femoco.hamiltonian(x.femoco), 0.015, -13482.181, "split-localized"),
    "cr2": Race(from_file("cr2_24e30o.fcidump.gz"), 4e-3, -2086.421, "point group"),
    "n2": Race(from_file("n2_ccpvdz.fcidump.gz"), 1e-3, -109.282173, "Fiedler order"),
    "h16": Race(from_suite("h16"), 3e-4, -7.863035, "localized"),
    "hubbard4": Race(from_suite("hubbard4"), 0.03, -13.621855, "bipartite MPO"),
}
RACES = EIGHT | {
    "n2_frozen": Race(frozen_core("N", 1.120797, 10), 1.6e-3, -109.278339, "Fiedler order"),
    "c2": Race(frozen_core("C", 1.2425, 8), 1e-3, -75.728473, "Fiedler order"),
}


def tuned(race, hamiltonian, arguments, limit):
    """block2's lowest error, and its time: when it arrived, or else the limit."""
    script, recipe = Path(__file__).with_name("tuned_block2.py"), RECIPES[race.recipe]
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        fcidump.write(path := Path(folder, "FCIDUMP"), prepared := recipe.prepare(hamiltonian))
        flags = list(recipe.flags)
        if recipe.blur:
            flags += ["--occupations", Path(folder, "occupations")]
            occupations = np.einsum("sii->i", mean_field(prepared).density)
            np.savetxt(flags[-1], occupations.clip(recipe.blur, 2 - recipe.blur))
        command = [sys.executable, "-u", script, path, str(arguments.threads), folder, *flags]
        began, error = monotonic(), np.inf
        with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as job:
            while error > race.accuracy and monotonic() - began < limit:
                if not select.select([job.stdout], [], [], 1)[0]:
                    continue
                if not (line := job.stdout.readline()):
                    break
                if found := re.match(rb"Time elapsed.*?\| E = +(\S+)", line):
                    error = min(error, float(found[1]) - race.reference)
                    print(f"{monotonic() - began:.0f} s: {error:.2e}", file=sys.stderr)
            seconds = monotonic() - began
            job.kill()
    return error, seconds


def of_another_checkout(race, hamiltonian, arguments):
    """The time of the same run with the package in the folder `--against`."""
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        fcidump.write(path := Path(folder, "FCIDUMP"), hamiltonian)
        words = TIMED_RUN, path, str(race.accuracy), str(arguments.threads)
        return float(subprocess.check_output([sys.executable, "-c", *words], cwd=arguments.against))


def race_parser(description):
    options = suite_parser(description, RACES, "races", "keeps the Hamiltonians that are built")
    words = "OpenFermion's eri_reiher.h5; by default it is downloaded"
    options.add_argument("--femoco", type=Path, help=words)
    return options


def parser():
    add = (options := race_parser(__doc__)).add_argument
    add("--limit", type=float, default=1200, help="seconds for each run")
    add("--threads", type=int, default=2)
    add("--without", nargs="*", choices=WITHOUT, default=[], help="also time runs without these")
    add("--against", type=Path, help="also time the package in this folder, such as a release")
    add("--alone", action="store_true", help="do not time block2")
    add("--scratch", default="/dev/shm", help="for block2's files")
    return options


# What leaves one part out: options, or a name in the package and what takes its place.
WITHOUT = {
    "start": {"start": "given"},
    "steps": {"max_cycle": 0},
    "energy-stage": {"refine": False},
    "core": {"threads": 1},
    "descent": ("method.recipes.DESCENT_STEPS", replace(DESCENT_STEPS, share=0)),
    "precision": ("dmrg.shortcuts.SINGLE_THRESHOLD", np.inf),
    "free-step": ("dmrg.shortcuts.FREE_STEP_THRESHOLD", np.inf),
    "noise": ("dmrg.schedules.NOISY_BOND_DIM", 0),
    "expansion": ("method.stages.growth.EXPANDS_IN_GROUP", False),
}


def ours(race, hamiltonian, arguments, limit, without=None):
    options, change = {"threads": arguments.threads, "max_time": limit}, WITHOUT.get(without, {})
    patched = isinstance(change, tuple)
    with mock.patch(f"pyscf_gradbea.{change[0]}", change[1]) if patched else nullcontext():
        options |= {} if patched else change
        opt, watch = optimize(hamiltonian, accuracy=race.accuracy, **options)
    print(*(cycle_lines(cycle) for cycle in opt.history), sep="\n", file=sys.stderr)
    return opt, watch.seconds


def our_cells(race, opt, seconds):
    """The whole run, its start, its last step in D, when it got there, its steps and its error."""
    history, error = opt.history, opt.e_tot - race.reference
    steps = np.diff([0, *(x.seconds for x in history)])[[x.two_site for x in history]]
    there = [f"{x.seconds:.0f}" for x in history if x.energy - race.reference <= race.accuracy]
    return (
        f"{seconds:.0f}" + ("" if opt.converged else f" ({opt.stop_reason})"),
        f"{history[0].seconds:.0f}",
        f"{steps[-1]:.0f}",
        there[0] if there else "missed",
        str(count_cycles(history)),
        f"{1000 * error:.3g}, {history[-1].bond_dim}",
    )


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def race_all(arguments):
    row("system", "ours", "start", "limit", "within", "steps", "error / 0.001, D", "ratio")
    ratios = {}
    for name in arguments.systems:
        race, hamiltonian = RACES[name], RACES[name].source(arguments)
        opt, seconds = ours(race, hamiltonian, arguments, arguments.limit)
        row(f"{name}, to {race.accuracy:g}", *our_cells(race, opt, seconds), "")
        if arguments.against:
            theirs = of_another_checkout(race, hamiltonian, arguments)
            row(str(arguments.against), f"{theirs:.0f}", *[""] * 5, f"{theirs / seconds:.1f}")
        if not arguments.alone:
            error, theirs = tuned(race, hamiltonian, arguments, arguments.limit)
            ratios[name], bound = theirs / seconds, "over " * (error > race.accuracy)
            result = f"{1000 * error:.3g}", f"{bound}{ratios[name]:.1f}"
            row(f"block2, {race.recipe}", f"{bound}{theirs:.0f}", *[""] * 4, *result)
        for part in arguments.without:
            lacking, longer = ours(race, hamiltonian, arguments, LONGEST_WITHOUT * seconds, part)
            row(f"without {part}", *our_cells(race, lacking, longer), f"{longer / seconds:.1f}")
    if EIGHT.keys() <= ratios.keys():
        print(f"geometric mean of the eight: {gmean([ratios[x] for x in EIGHT]):.1f}")


if __name__ == "__main__":
    race_all(parser().parse_args())
