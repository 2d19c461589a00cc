"""Our speed against plain block2's and the paper's protocol, as ratios. Needs a quiet machine."""

import contextlib
import json
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path

from common import Watch, cluster, optimize, parser, phases

from pyscf_gradbea import fcidump, lattice
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.benchmark.cases import CASES
from pyscf_gradbea.descent.energy_stage import energy_cycles
from pyscf_gradbea.descent.entropy_stage import fast_cycles
from pyscf_gradbea.descent.loop import _stages
from pyscf_gradbea.descent.run import Run, caller_threads, start_engine
from pyscf_gradbea.mps.spin_square import spin_square
from pyscf_gradbea.optimizer import GradBEAOrbitalOptimizer

FE4S4_EXACT = -327.244
THREAD_CYCLES = 17  # far enough into the energy stage for one new order of the orbitals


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
    with start._running(replace(start._settings(), threads=1)) as run:
        run.sweep(*start._best()[:2], [Sweep(2, 100, 1e-5, 1e-6), Sweep(2, 100, 0, 1e-6)])
        ours = run.engine.seconds["dmrg"]
        print(f"ours: {ours:.1f} s ({run.engine.blas})")
    for form in ("default", "conventional"):
        seconds = plain(hamiltonian, 100, 1, form, start)["seconds"]
        print(f"block2, {form} MPO: {seconds:.1f} s, {seconds / ours:.1f} times ours")


def fe2s2(arguments):
    """A whole optimization in half the time of one plain run, at D = 100."""
    hamiltonian = cluster(arguments, "fe2s2")
    runs = {form: plain(hamiltonian, 100, 2, form) for form in ("default", "conventional")}
    for form, run in runs.items():
        print(f"block2, {form} MPO: {run['energy']:.6f} in {run['seconds']:.0f} s")
    allowed = runs["default"]["seconds"] / 2
    for seed in range(arguments.seeds):
        opt, watch = optimize(hamiltonian, bond_dim=100, threads=2, max_time=allowed, seed=seed)
        print(f"ours: {opt.e_tot:.6f} in {watch.seconds / allowed:.2f} of {allowed:.0f} s allowed")
    print(" ", phases(opt._seconds, watch.seconds))


def race_to(goal, hamiltonian, **options):
    """The default method, stopped once it is below the goal."""

    def stop_once_past(envs):
        if envs["e_tot"] < goal:
            raise KeyboardInterrupt

    opt = GradBEAOrbitalOptimizer(hamiltonian, callback=stop_once_past, verbose=0, **options)
    with Watch() as watch, contextlib.suppress(KeyboardInterrupt):
        opt.run()
    return opt, watch


def fe4s4(arguments):
    """How soon D = 64 halves the least error that plain block2 has on Fe4S4 within 30 minutes."""
    hamiltonian, errors = cluster(arguments, "fe4s4"), []
    for bond_dim in arguments.plain_bond_dims:
        run = plain(hamiltonian, bond_dim, 2, "default")
        errors.append(run["energy"] - FE4S4_EXACT)
        print(f"block2, D = {bond_dim}: error {errors[-1]:.4f} in {run['seconds']:.0f} s")
        if run["seconds"] > 1800:  # it counts all the same, which can only favour block2
            break
    goal = FE4S4_EXACT + min(errors) / 2
    opt, watch = race_to(goal, hamiltonian, bond_dim=64, threads=2, max_time=1800)
    error = opt.e_tot - FE4S4_EXACT
    print(f"ours: error {error:.4f}, {error / min(errors):.2f} of that, in {watch.seconds:.0f} s")
    print(" ", phases(opt._seconds, watch.seconds))
    with Watch() as further:
        error = opt.dmrg(80)[0].energy - FE4S4_EXACT
    share = error / min(errors)
    print(f"then D = 80: error {error:.4f}, {share:.2f} of that, in {further.seconds:.0f} s more")


def paper(arguments):
    """How soon the default method passes the energy of 25 cycles of the paper's protocol."""
    systems = {
        "Hubbard 4x4": (lattice.hubbard(4, 4, 4), 64),
        "Fe2S2": (cluster(arguments, "fe2s2"), 100),
    }
    for name, (hamiltonian, bond_dim) in systems.items():
        options = {"bond_dim": bond_dim, "threads": 2}
        slow, watch = optimize(hamiltonian, method="paper", max_cycle=25, conv_tol=0, **options)
        print(f"{name}: paper {slow.e_tot:.6f} in {watch.seconds:.0f} s")
        for seed in range(arguments.seeds):
            fast, ours = race_to(slow.e_tot, hamiltonian, seed=seed, **options)
            print(f"  default {fast.e_tot:.6f} in {ours.seconds / watch.seconds:.2f} of that")


def cycle_by_cycle(opt):
    """A default run, from the start of its worker on. Yields itself between cycles."""
    settings = opt._settings()
    with start_engine(opt._hamiltonian, settings) as engine:
        run = Run(opt._hamiltonian, settings, engine)
        for _ in _stages(run, restart=False):
            yield run


def threads(arguments):
    """Two threads against one on Fe4S4, D = 128: a run from its start into the energy stage."""
    hamiltonian = cluster(arguments, "fe4s4")
    opts = {n: GradBEAOrbitalOptimizer(hamiltonian, bond_dim=128, threads=n) for n in (1, 2)}
    cycles = {count: cycle_by_cycle(opt) for count, opt in opts.items()}
    seconds, runs = dict.fromkeys(opts, 0.0), {}
    for _ in range(THREAD_CYCLES):  # in turns, since a shared machine's speed drifts
        for count, opt in opts.items():
            with Watch() as watch, caller_threads(opt._settings()):
                runs[count] = next(cycles[count])
            seconds[count] += watch.seconds
    for count, run in runs.items():
        cycles[count].close()
        stages = dict(Counter(cycle.stage for cycle in run.history))
        print(f"{count} threads: {run.best.energy:.6f} in {seconds[count]:.0f} s, after {stages}")
        print(" ", phases(run.engine.seconds, seconds[count]))
    print(f"two threads are {seconds[1] / seconds[2]:.2f} times as fast")


def memory(arguments):
    """Peak memory on the paper's lattices, over each kind of cycle, from the shipped records."""
    for name in ("ttv10", "hubbard8"):
        opt = GradBEAOrbitalOptimizer(CASES[name].hamiltonian(None), threads=2, verbose=0)
        opt.restore(Path(__file__).with_name("results") / f"{name}.h5")
        with Watch(memory=True) as watch, opt._running(opt._settings(), opt._progress) as run:
            next(fast_cycles(run))
            list(islice(energy_cycles(run), 2))
            spin_square(*run.best[:2])
        print(f"{name}: {watch.megabytes:.0f} MB;", phases(run.engine.seconds, watch.seconds))


if __name__ == "__main__":
    measures = {x.__name__: x for x in (sweep, fe2s2, paper, threads, memory, fe4s4)}
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help=f"any of {', '.join(measures)}; default: all")
    options.add_argument("--seeds", type=int, default=3, help="for our runs in `fe2s2` and `paper`")
    options.add_argument(
        "--plain-bond-dims", type=int, nargs="+", default=[64, 100, 150, 200, 300], metavar="D"
    )
    arguments = options.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for name in arguments.names or measures:
        print(f"\n{measures[name].__doc__}")
        measures[name](arguments)
