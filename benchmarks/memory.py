"""The estimate of memory against the measured peak, in steps in D of real runs. For Linux.

Each row is one DMRG run with the density matrices that follow it. The peak is the sum of the
caller's and the worker's, which the kernel records.
"""

import re
from pathlib import Path
from unittest import mock

import psutil
from common import running
from time_to_accuracy import RACES, race_parser

from pyscf_gradbea import GradBEAOrbitalOptimizer
from pyscf_gradbea.backend import block2_engine
from pyscf_gradbea.backend.resources import Placement
from pyscf_gradbea.dmrg import shortcuts
from pyscf_gradbea.dmrg.growth import Step, next_bond_dim
from pyscf_gradbea.hamiltonian.hamiltonian import group_of
from pyscf_gradbea.method.loop import optimize
from pyscf_gradbea.method.recipes import CHOSEN_START_OF_GROWTH
from pyscf_gradbea.method.recorder import Recorder
from pyscf_gradbea.method.records import RunState
from pyscf_gradbea.method.stages.growth import Growth

WAYS = "memory", "disk", "double", "threads"


def peak_megabytes():
    """Return the peaks of this process and its descendants since the last call."""
    own, total = psutil.Process(), 0
    for process in (own, *own.children(recursive=True)):
        status = Path(f"/proc/{process.pid}/status").read_text()
        total += int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6
        Path(f"/proc/{process.pid}/clear_refs").write_text("5")
    return total


def last_step(opt, state, bond_dim, way, threads):
    """Take one step on a new worker, and return the cells of its row."""
    placed = Placement(way != "disk", False, True, 0)
    threshold = 1 if way == "double" else shortcuts.SINGLE_THRESHOLD
    with (
        running(opt, threads=threads if way == "threads" else 1) as (problem, runner),
        mock.patch.object(block2_engine, "placement", return_value=placed),
        mock.patch.object(shortcuts, "SINGLE_THRESHOLD", threshold),
        mock.patch.object(runner.engine, "sweep", wraps=runner.engine.sweep) as sweep,
    ):
        runner.engine.resources = runner.engine.resources._replace(throttle=False)
        peak_megabytes()
        Growth().take(problem, runner, state, Step(bond_dim, False))
        peak, plan = peak_megabytes(), sweep.call_args.args[1]
        estimate = runner.engine.footprint(*sweep.call_args.args).peak(placed.in_memory)
        kind = "single" if plan.single else "double", "yes" if group_of(plan.hamiltonian) else "no"
        figures = f"{peak:.0f}", f"{estimate:.0f}", f"{estimate / peak:.2f}"
        return runner.engine.threads, *kind, "memory" if placed.in_memory else "disk", *figures


def measure(name, arguments):
    race = RACES[name]
    opt = GradBEAOrbitalOptimizer(race.source(arguments), accuracy=race.accuracy, verbose=0)
    with running(opt, threads=1) as (problem, runner):
        state = optimize(problem, runner, CHOSEN_START_OF_GROWTH, Recorder(RunState()))
        while (size := next_bond_dim(state.history[-1].bond_dim, arguments.D)) < arguments.D:
            state = Growth().take(problem, runner, state, Step(size, False))
    for way in arguments.ways:
        cells = last_step(opt, state, arguments.D, way, arguments.threads)
        print("|", " | ".join(map(str, (name, problem.sector.norb, *cells))), "|", flush=True)


if __name__ == "__main__":
    options = race_parser(__doc__)
    options.add_argument("-D", type=int, default=400)
    options.add_argument("--threads", type=int, default=64, help="more than the cores will do")
    options.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    arguments = options.parse_args()
    print(
        "| system | orbitals | threads | precision | group | environments | MB | estimate | ratio |"
    )
    for name in arguments.systems:
        measure(name, arguments)
