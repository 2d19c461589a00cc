"""Time to an accuracy, against tuned block2, on the suite. Needs a quiet machine.

block2's clock stops at the first sweep whose two-site energy is within the accuracy of the
reference. If its time runs out first, it has stuck and gets a second recipe; the better of the two
counts, and what that has reached is the accuracy. Ours stops when the run does, which knows no
reference; the time at which its state got there stands beside that.
"""

import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from common import optimize
from scipy.stats import gmean
from suite import SUITE, c2_with_irreps, suite_parser

from pyscf_gradbea import fcidump
from pyscf_gradbea.hamiltonian.hamiltonian import with_point_group
from pyscf_gradbea.orbitals.bases import Bases


def localized(hamiltonian):
    """As a chemist would prepare them, off the clock."""
    return hamiltonian.rotated(
        Bases(hamiltonian, False, np.random.default_rng(0), lambda: None).localized()
    )


# The best that we know for block2: what it does to the Hamiltonian, and the flags of the script.
# On the iron dimer it is slow, but does not stick.
IN_GIVEN_ORDER = "given order, random state", lambda x: x, ["--given-order", "--random"]
SPARSE = "given order, bipartite MPO", lambda x: x, ["--given-order", "--random", "--bipartite"]
LOCALIZED = "localized orbitals", localized, ["--given-order", "--random"]
SECOND_RECIPES = {
    **dict.fromkeys(("fe2s2", "fe4s4"), IN_GIVEN_ORDER),
    **dict.fromkeys(("cr2", "feo", "tetracene", "polyenyl", "h16"), LOCALIZED),
    **dict.fromkeys(("hubbard4", "doped", "ttv6"), SPARSE),
    "c2": ("point group", lambda _: with_point_group(c2_with_irreps(), None), []),
}


def tuned(hamiltonian, reference, arguments, flags=()):
    """The error that it has reached, and when."""
    script, best = Path(__file__).with_name("tuned_block2.py"), (float("inf"), arguments.limit)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        fcidump.write(path := Path(folder, "FCIDUMP"), hamiltonian)
        command = [sys.executable, script, path, str(arguments.threads), folder, *flags]
        began = time.monotonic()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            (timer := threading.Timer(arguments.limit, job.kill)).start()
            for line in job.stdout:
                if found := re.match(r"Time elapsed.*?\| E = +(\S+)", line):
                    best = min(best, (float(found[1]) - reference, time.monotonic() - began))
                    if best[0] <= arguments.accuracy:
                        job.kill()
            timer.cancel()
    return max(best[0], arguments.accuracy), best[1]


def ours(hamiltonian, reference, accuracy, **options):
    opt, watch = optimize(hamiltonian, accuracy=accuracy, **options)
    there = [x.seconds for x in opt.history if x.energy - reference <= accuracy]
    cell = (
        f"{watch.seconds:.0f} s, {1000 * (opt.e_tot - reference):.2f} at D = {opt.state.bond_dim}"
    )
    cell += f"; there after {there[0]:.0f} s" if there else "; missed"
    return watch.seconds, cell + ("" if opt.converged else f" ({opt.stop_reason})"), opt.history


if __name__ == "__main__":
    options = suite_parser(__doc__, SUITE, "ablation", "keeps the suite's Hamiltonians")
    add = options.add_argument
    add("--accuracy", type=float, default=1e-3)
    add("--limit", type=float, default=1200, help="seconds for each run")
    add("--threads", type=int, default=2)
    add("--scratch", default="/dev/shm", help="for block2's files")
    arguments, ratios = options.parse_args(), []
    print("| system | accuracy / 0.001 | tuned block2 | ours | in fixed orbitals | ratio |")
    for name in arguments.systems:
        system = SUITE[name]
        problem = system.hamiltonian(name, arguments.data, arguments.work), system.reference
        first = second = tuned(*problem, arguments)
        recipe, prepare, flags = SECOND_RECIPES.get(name, (None, None, None))
        if recipe and first[0] > arguments.accuracy:
            second = tuned(prepare(problem[0]), system.reference, arguments, flags)
        accuracy, theirs = min(first, second)
        rival = f"{theirs:.0f} s" + (f" ({recipe})" if second < first else "")
        limits = {"threads": arguments.threads, "max_time": arguments.limit}
        if second < first and recipe == "point group":  # then we have its labels too
            problem, limits["point_group"] = (c2_with_irreps(), system.reference), True
        seconds, cell, history = ours(*problem, accuracy, **limits)
        moved = any(x.stage in ("descent", "refine") for x in history)
        fixed = ours(*problem, accuracy, max_cycle=0, **limits)[1] if moved else "the same run"
        ratios.append(theirs / seconds)
        cells = name, f"{1000 * accuracy:.3g}", rival, cell, fixed, f"{ratios[-1]:.1f}"
        print("|", " | ".join(cells), "|", flush=True)
    print(f"geometric mean: {gmean(ratios):.1f} times as fast")
