"""Time to an accuracy, against tuned block2, on the suite in su2. Needs a quiet machine.

block2's clock stops at the first sweep whose two-site energy is within the accuracy of the
reference. If its time runs out first, what it has by then is the accuracy. Ours stops when the run
does, which knows no reference; the time at which its state got there stands beside that.
"""

import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from common import optimize
from scipy.stats import gmean
from suite import SUITE, suite_parser

from pyscf_gradbea import fcidump

SYSTEMS = [name for name in SUITE if name != "ttv6"]  # the rival's recipe is for su2


def tuned(hamiltonian, reference, arguments):
    """The error that it has reached, and when."""
    script, best = Path(__file__).with_name("tuned_block2.py"), (float("inf"), arguments.limit)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        fcidump.write(path := Path(folder, "FCIDUMP"), hamiltonian)
        command = [sys.executable, script, path, str(arguments.threads), folder]
        began = time.monotonic()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
            (timer := threading.Timer(arguments.limit, job.kill)).start()
            for line in job.stdout:
                if found := re.match(r"Time elapsed.*?\| E = +(\S+)", line):
                    best = min(best, (float(found[1]) - reference, time.monotonic() - began))
                    if best[0] <= arguments.accuracy:
                        job.kill()
            timer.cancel()
    return best


def ours(hamiltonian, reference, accuracy, **options):
    opt, watch = optimize(hamiltonian, accuracy=accuracy, **options)
    there = [x.seconds for x in opt.history if x.energy - reference <= accuracy]
    cell = (
        f"{watch.seconds:.0f} s, {1000 * (opt.e_tot - reference):.2f} at D = {opt.state.bond_dim}"
    )
    cell += f"; there after {there[0]:.0f} s" if there else "; missed"
    return watch.seconds, cell + ("" if opt.converged else f" ({opt.stop_reason})"), opt.history


if __name__ == "__main__":
    options = suite_parser(__doc__, SYSTEMS, "ablation", "keeps the suite's Hamiltonians")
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
        error, theirs = tuned(*problem, arguments)
        accuracy = max(error, arguments.accuracy)
        limits = {"threads": arguments.threads, "max_time": arguments.limit}
        seconds, cell, history = ours(*problem, accuracy, **limits)
        moved = any(x.stage in ("descent", "refine") for x in history)
        fixed = ours(*problem, accuracy, max_cycle=0, **limits)[1] if moved else "the same run"
        ratios.append(theirs / seconds)
        cells = name, f"{1000 * accuracy:.3g}", f"{theirs:.0f} s", cell, fixed, f"{ratios[-1]:.1f}"
        print("|", " | ".join(cells), "|", flush=True)
    print(f"geometric mean: {gmean(ratios):.1f} times as fast")
