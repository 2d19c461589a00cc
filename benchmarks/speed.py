"""Our speed against plain block2's, and what each of its parts saves. Needs a quiet machine."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from common import Watch, cluster, optimize, parser, phases, running
from pyscf.lib.logger import Logger

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.backend.resources import plan
from pyscf_gradbea.benchmark.cases import CASES
from pyscf_gradbea.dmrg.runner import Runner
from pyscf_gradbea.dmrg.schedules import cycle_sweeps
from pyscf_gradbea.method.stages.descent import FastDescent
from pyscf_gradbea.method.stages.energy import EnergyStage
from pyscf_gradbea.mps.observables.spin_square import spin_square

RESULTS = Path(__file__).with_name("results")
# What is changed in the resources, and whether another job holds one of the two cores.
PARTS = {
    "as it is": ({}, False),
    "without the template": ({"template": False}, False),
    "without the second worker": ({"second_worker_threads": 0}, False),
    "on one thread": ({"threads": 1, "second_worker_threads": 0}, False),
    "beside another job": ({}, True),
    "beside it, without the throttle": ({"throttle": False}, True),
}


def resources_of(opt):
    problem = opt._run.problem
    return plan(problem.hamiltonian, problem.sector, problem.demand)


def plain(hamiltonian, bond_dim, threads, form, start=None):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "FCIDUMP")
        fcidump.write(path, hamiltonian)
        if start:
            start.save_mps(f"{path}.mps")
        arguments = path, bond_dim, threads, form, "sweep" if start else "ten"
        script = Path(__file__).with_name("plain_block2.py")
        output = subprocess.check_output([sys.executable, script, *map(str, arguments)])
    return json.loads(output.splitlines()[-1])


def sweep(arguments):
    """Two two-site sweeps on Fe2S2 at D = 100 and one thread, all from one state."""
    hamiltonian = cluster(arguments, "fe2s2")
    start, _ = optimize(hamiltonian, bond_dim=100, start="given", max_cycle=0)
    with running(start, threads=1) as (_, runner):
        sweeps = [Sweep(2, 100, 1e-5, 1e-6), Sweep(2, 100, 0, 1e-6)]
        runner.sweep(start._best.u, start._best.mps, sweeps)
        ours = runner.engine.seconds["dmrg"]
        print(f"ours: {ours:.1f} s ({runner.engine.blas})")
    for form in ("default", "conventional"):
        seconds = plain(hamiltonian, 100, 1, form, start)["seconds"]
        print(f"block2, {form} MPO: {seconds:.1f} s, {seconds / ours:.1f} times ours")


def parts(arguments):
    """Four cycles of the energy stage on Fe4S4 at D = 64 and two threads, after two to warm up."""
    hamiltonian, stage, seconds = cluster(arguments, "fe4s4"), EnergyStage(), []
    opt = GradBEAOrbitalOptimizer(hamiltonian, bond_dim=64, max_cycle=0, threads=2, verbose=0)
    start = opt.restore(RESULTS / "fe4s4_su2.h5").run()._state.entering("energy stage")
    for name, (changes, crowded) in PARTS.items():
        resources, state = resources_of(opt)._replace(**changes), start
        problem = opt._run.problem.side_run(opt.settings.goal, threads=resources.threads)
        with ExitStack() as stack, problem.caller_threads():
            engine = stack.enter_context(Block2Engine(start.best.mps.sector, resources))
            runner = Runner(hamiltonian, engine, problem.demand, (1.0,), 0, Logger(sys.stdout, 0))
            with Watch() as warming:
                state = stage.step(problem, runner, stage.step(problem, runner, state))
            if crowded:
                job = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while 1: 0"]))
                stack.callback(job.kill)
            engine.seconds.clear()
            with Watch() as watch:
                for _ in range(4):
                    state = stage.step(problem, runner, state)
        seconds.append(watch.seconds)
        print(f"{name}: {watch.seconds:.1f} s, {watch.seconds / seconds[0]:.2f}", end="; ")
        print(f"{warming.seconds:.1f} s to warm up;", phases(engine.seconds, watch.seconds))


def two_jobs(arguments):
    """Six sweeps on Fe2S2 at D = 32, in each of two jobs that both ask for two threads."""
    hamiltonian = cluster(arguments, "fe2s2")
    opt = GradBEAOrbitalOptimizer(hamiltonian, threads=2, verbose=0).restore(RESULTS / "fe2s2.h5")
    rotated, resources = hamiltonian.rotated(opt.u), resources_of(opt)

    def job(throttle):
        state = opt._best.mps
        with Block2Engine(state.sector, resources._replace(throttle=throttle)) as engine:
            for _ in range(3):
                state = engine.sweep(state, SweepPlan(rotated, cycle_sweeps(32, 1e-6), False)).state
            return engine.seconds["dmrg"]

    for throttle in (True, False) * 2:
        with ThreadPoolExecutor(2) as pool:
            print(f"throttle {throttle}: {max(pool.map(job, [throttle] * 2)):.1f} s")


def memory(arguments):
    """Peak memory on the paper's lattices, over each kind of cycle, from the shipped records."""
    for name in ("ttv10", "hubbard8"):
        opt = GradBEAOrbitalOptimizer(CASES[name].hamiltonian(None), threads=2, verbose=0)
        state = opt.restore(RESULTS / f"{name}.h5")._state
        with Watch(memory=True) as watch, running(opt) as (problem, runner):
            FastDescent().step(problem, runner, state)
            EnergyStage().step(problem, runner, EnergyStage().step(problem, runner, state))
            spin_square(state.best.u, state.best.mps)
        print(f"{name}: {watch.megabytes:.0f} MB;", phases(runner.engine.seconds, watch.seconds))


def whole(arguments):
    """A whole run on Fe2S2 at D = 100 and two threads, in half the time of a plain one."""
    hamiltonian = cluster(arguments, "fe2s2")
    run = plain(hamiltonian, 100, 2, "default")
    print(f"block2: {run['energy']:.6f} in {run['seconds']:.0f} s")
    opt, watch = optimize(hamiltonian, bond_dim=100, threads=2, max_time=run["seconds"] / 2)
    print(f"ours: {opt.e_tot:.6f} in {watch.seconds:.0f} s")


if __name__ == "__main__":
    measures = {x.__name__: x for x in (sweep, whole, parts, two_jobs, memory)}
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help=f"any of {', '.join(measures)}; default: all")
    arguments = options.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for name in arguments.names or measures:
        print(f"\n{measures[name].__doc__}")
        measures[name](arguments)
