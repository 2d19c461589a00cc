"""Time to an accuracy, against tuned block2, where a user waits. Needs a quiet machine.

block2's clock stops at the first sweep whose two-site energy is within the accuracy of the
reference. Ours stops when the run does, which knows no reference and checks its result.
"""

import json
import re
import select
import subprocess
import sys
import tempfile
from collections.abc import Callable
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
from pyscf_gradbea.dmrg import shortcuts
from pyscf_gradbea.hamiltonian.detected_group import detected_group
from pyscf_gradbea.hamiltonian.hamiltonian import in_group, interaction_of, with_point_group
from pyscf_gradbea.method.recorder import cycle_lines
from pyscf_gradbea.method.records import count_cycles
from pyscf_gradbea.orbitals.bases import Bases
from pyscf_gradbea.orbitals.mean_field import lowest_mean_field
from pyscf_gradbea.orbitals.ordering import chain_order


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


def by_irreps(hamiltonian):
    """With the point group, each irrep's orbitals together, and coupled irreps side by side."""
    symmetric = in_group(hamiltonian, group := detected_group(hamiltonian))
    members = np.equal.outer(np.unique(group.orbsym), group.orbsym)
    exchange = members @ interaction_of(hamiltonian).exchange() @ members.T
    order = np.concatenate([np.flatnonzero(members[i]) for i in chain_order(exchange)])
    return symmetric.rotated(np.eye(hamiltonian.norb)[:, order])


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
    "point group": Recipe(lambda x: with_point_group(x, None), blur=0.3),
}


class Race(NamedTuple):
    source: Callable
    accuracy: float
    reference: float
    recipe: str  # the best that we know for block2


EIGHT = {
    "dimer": Race(from_suite("dimer"), 1e-3, -4733.939888, "Fiedler order"),
    "fe2s2": Race(from_suite("fe2s2"), 1e-4, -116.605609, "given order"),
    "fe4s4": Race(from_suite("fe4s4"), 0.02, -327.250, "given order"),
    "femoco": Race(lambda x: femoco.hamiltonian(x.femoco), 0.025, -13482.181, "split-localized"),
    "cr2": Race(from_file("cr2_24e30o.fcidump.gz"), 4e-3, -2086.421, "point group"),
    "n2": Race(from_file("n2_ccpvdz.fcidump.gz"), 1e-3, -109.282173, "point group"),
    "h16": Race(from_suite("h16"), 3e-4, -7.862877, "localized"),
    "hubbard4": Race(from_suite("hubbard4"), 0.03, -13.621855, "bipartite MPO"),
}
# With the point group, block2 sticks 8 to 13 mEh high on these two.
RACES = EIGHT | {
    "n2_frozen": Race(frozen_core("N", 1.120797, 10), 1.6e-3, -109.278339, "Fiedler order"),
    "c2": Race(frozen_core("C", 1.2425, 8), 1e-3, -75.728473, "Fiedler order"),
}


def tuned(race, hamiltonian, arguments):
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
            while error > race.accuracy and monotonic() - began < arguments.limit:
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


def remembered_rival(name, hamiltonian, arguments):
    path = arguments.work / f"block2-{name}-{arguments.threads}-{arguments.limit:.0f}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(tuned(RACES[name], hamiltonian, arguments)))
    return json.loads(path.read_text())


def parser():
    options = suite_parser(__doc__, RACES, "races", "keeps block2's times; empty it to time anew")
    add = options.add_argument
    add("--femoco", type=Path, help="OpenFermion's eri_reiher.h5; by default it is downloaded")
    add("--limit", type=float, default=1200, help="seconds for each run")
    add("--threads", type=int, default=2)
    add("--without", nargs="*", choices=WITHOUT, default=[], help="also time runs without these")
    add("--scratch", default="/dev/shm", help="for block2's files")
    return options


# The options that leave one part out. `ours` sees to the precision.
WITHOUT = {
    "start": {"start": "given"},
    "steps": {"max_cycle": 0},
    "precision": {},
    "core": {"threads": 1},
}


def ours(race, hamiltonian, arguments, without=None):
    options = {"threads": arguments.threads, "max_time": arguments.limit} | WITHOUT.get(without, {})
    threshold = np.inf if without == "precision" else shortcuts.SINGLE_THRESHOLD
    with mock.patch.object(shortcuts, "SINGLE_THRESHOLD", threshold):
        opt, watch = optimize(hamiltonian, accuracy=race.accuracy, **options)
    print(*(cycle_lines(cycle) for cycle in opt.history), sep="\n", file=sys.stderr)
    return opt, watch.seconds


def our_cells(race, opt, seconds):
    """The whole run, its start, its last step in D, when it got there, its steps and its error."""
    history, error = opt.history, opt.e_tot - race.reference
    there = [f"{x.seconds:.0f}" for x in history if x.energy - race.reference <= race.accuracy]
    return (
        f"{seconds:.0f}" + ("" if opt.converged else f" ({opt.stop_reason})"),
        f"{history[0].seconds:.0f}",
        f"{history[-1].seconds - history[-2].seconds:.0f}",
        there[0] if there else "missed",
        str(count_cycles(history)),
        f"{1000 * error:.3g}, {history[-1].bond_dim}",
    )


def race_all(arguments):
    print("| system | accuracy / 0.001 | block2 | ours | start | limit | within | steps | ", end="")
    print("error / 0.001, D | ratio |")
    ratios = {}
    for name in arguments.systems:
        race, hamiltonian = RACES[name], RACES[name].source(arguments)
        opt, seconds = ours(race, hamiltonian, arguments)
        error, theirs = remembered_rival(name, hamiltonian, arguments)
        ratios[name], bound = theirs / seconds, "over " * (error > race.accuracy)
        rival = f"{bound}{theirs:.0f}, {race.recipe}" + f", at {1000 * error:.3g}" * bool(bound)
        cells = name, f"{1000 * race.accuracy:g}", rival, *our_cells(race, opt, seconds)
        print("|", " | ".join([*cells, f"{bound}{ratios[name]:.1f}"]), "|", flush=True)
        for part in arguments.without:
            cells = our_cells(race, *ours(race, hamiltonian, arguments, part))
            print(f"| without the {part} | | |", " | ".join(cells), "| |", flush=True)
    if EIGHT.keys() <= ratios.keys():
        print(f"geometric mean of the eight: {gmean([ratios[x] for x in EIGHT]):.1f}")


if __name__ == "__main__":
    race_all(parser().parse_args())
