"""The suite at equal time, with each heuristic of the default method left out in turn.

Time is CPU time on one thread, so several of these can share a machine. No budget bends a run's
path, so a step that two variants share is made once, and its time is charged to both.
"""

import hashlib
import json
import pickle
import sys
import time
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np
import psutil
from common import running
from scipy.stats import gmean, ortho_group
from suite import SUITE, suite_parser

from pyscf_gradbea import GradBEAOrbitalOptimizer
from pyscf_gradbea.errors import OutOfTime
from pyscf_gradbea.method.loop import optimize
from pyscf_gradbea.method.recipes import CHOSEN_START, recipe_for
from pyscf_gradbea.method.recorder import Recorder
from pyscf_gradbea.method.records import RunState
from pyscf_gradbea.method.stages.energy import EnergyStage, due_from_above
from pyscf_gradbea.method.stages.start import Trial

TRIALS = [name for name, stage in CHOSEN_START.items() if isinstance(stage, Trial)]
# Fields of a stage.
SWITCHES = {
    "skipping hopeless trials": "skip_hopeless",
    "screened trials": "screen",
    "wide first sweep": "widen",
    "trial orderings": "reorder",
    "sweeps from above": "from_above",
}
HEURISTICS = ["spin patterns", *TRIALS[1:], "descent", "energy stage", *SWITCHES]


def without(heuristic, recipe):
    if switch := SWITCHES.get(heuristic):
        rows = {name: stage for name, stage in recipe.items() if hasattr(stage, switch)}
        return recipe | {name: replace(stage, **{switch: False}) for name, stage in rows.items()}
    return {name: stage for name, stage in recipe.items() if name != heuristic}


def cpu_seconds():
    workers = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


class Replayed:
    """A stage whose steps are kept in `folder`, and charged to `budget`."""

    def __init__(self, stage, folder, budget):
        self.stage, self.folder, self.budget = stage, folder, budget
        self.finished, self.moves_orbitals = stage.finished, stage.moves_orbitals

    def step(self, problem, runner, state):
        stage, memory = self.stage, state.memory
        if isinstance(stage, EnergyStage):  # its switches bear on a few steps only
            stage = EnergyStage(
                reorder=stage.reorder and bool(memory) and memory.steps == stage.interval,
                from_above=stage.from_above and bool(memory) and due_from_above(problem, state),
            )
        parameters = [getattr(stage, field.name) for field in fields(stage)]
        place = state.stage, state.steps, [cycle.energy for cycle in state.history]
        key = repr((place, [x for x in parameters if not callable(x)])).encode()
        if not (path := self.folder / hashlib.sha256(key).hexdigest()).exists():
            began = cpu_seconds()
            found = self.stage.step(problem, runner, state)
            path.write_bytes(pickle.dumps((found, cpu_seconds() - began)))
        found, seconds = pickle.loads(path.read_bytes())
        self.budget[0] -= seconds
        if self.budget[0] < 0:
            raise OutOfTime
        return found


def start_up(problem, runner):
    """The worker and the MPO's template, which every variant needs at some step."""
    runner.engine.wait_until_idle()
    turn = ortho_group.rvs(problem.sector.norb, random_state=0)
    runner.engine._load(problem.hamiltonian.rotated(turn), template=True)
    runner.engine.wait_until_idle()


def measure(name, seed, heuristics, arguments):
    system, folder = SUITE[name], arguments.work / f"{name}-{seed}"
    folder.mkdir(parents=True, exist_ok=True)
    hamiltonian = system.hamiltonian(name, arguments.data, arguments.work)
    options = {"seed": seed, "threads": 1, "max_cycle": 10**6, "verbose": arguments.verbose}
    opt = GradBEAOrbitalOptimizer(
        hamiltonian, bond_dim=system.bond_dim, stdout=sys.stderr, **options
    )
    settings, began = opt._settings(), cpu_seconds()
    with running(opt) as (problem, runner):
        start_up(problem, runner)
        allowed = system.seconds - (cpu_seconds() - began)
        for heuristic in heuristics:
            varied = problem.side_run(problem.goal, refine=heuristic != "energy stage")
            rows, budget, states = without(heuristic, recipe_for(settings)), [allowed], []
            replayed = {row: Replayed(stage, folder, budget) for row, stage in rows.items()}
            optimize(varied, runner, replayed, Recorder(RunState(), keep=states.append))
            result = {"energy": states[-1].best.energy, "cycles": len(states[-1].cycles) - 1}
            (folder / f"{heuristic}.json").write_text(json.dumps(result))
            print(name, seed, f"without {heuristic}:", result, file=sys.stderr, flush=True)


def errors(heuristic, names, seeds, work):
    """At [system, seed]; NaN where there has been no run."""
    found = np.full((len(names), len(seeds)), np.nan)
    for i, j in np.ndindex(found.shape):
        with suppress(FileNotFoundError):
            result = json.loads((work / f"{names[i]}-{seeds[j]}" / f"{heuristic}.json").read_text())
            found[i, j] = result["energy"] - SUITE[names[i]].reference
    return found


def report(names, seeds, work):
    def row(title, cells):
        print("|", " | ".join([title, *cells]), "|")

    def percent(ratios):
        return [f"{x - 1:+.0%}" for x in (*ratios, gmean(ratios, nan_policy="omit"))]

    whole = errors("nothing", names, seeds, work)
    row("", [*names, "geometric mean"])
    row("error / 0.001", [f"{1000 * x:.3g}" for x in gmean(whole, axis=1, nan_policy="omit")])
    row("highest seed over lowest", percent(np.nanmax(whole, 1) / np.nanmin(whole, 1)))
    for heuristic in HEURISTICS:
        if not np.isnan(ratios := errors(heuristic, names, seeds, work) / whole).all():
            row(f"without {heuristic}", percent(gmean(ratios, axis=1, nan_policy="omit")))


if __name__ == "__main__":
    options = suite_parser(__doc__, SUITE, "ablation")
    add = options.add_argument
    add(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="the first is used for the variants"
    )
    add("--without", nargs="*", choices=HEURISTICS, default=HEURISTICS)
    add("--report", action="store_true", help="only print what has been measured")
    add("--verbose", type=int, default=0)
    arguments = options.parse_args()
    for name in [] if arguments.report else arguments.systems:
        for seed in arguments.seeds:
            variants = arguments.without if seed == arguments.seeds[0] else []
            measure(name, seed, ["nothing", *variants], arguments)
    report(arguments.systems, arguments.seeds, arguments.work)
