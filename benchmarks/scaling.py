"""How the time and memory of one energy-stage cycle grow with N and with D."""

import tempfile

import numpy as np
from common import Watch, cluster, hydrogen_chain, parser, running, used_megabytes
from scipy.linalg import expm

from pyscf_gradbea import GradBEAOrbitalOptimizer, lattice
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.dmrg.densities import energy_and_gradient
from pyscf_gradbea.dmrg.shortcuts import MOVING
from pyscf_gradbea.mps.guess import state_near
from pyscf_gradbea.mps.schmidt import schmidt_form


def cycle(hamiltonian, bond_dim, symmetry):
    """Rotated integrals, MPO, TDVP, a one-site sweep and the gradient, on a random state.

    The sweep's threshold is so loose that every site takes one Davidson step, whatever the state.
    Learning the conventional MPO's template counts towards the memory, but not the time.
    """
    opt, norb = GradBEAOrbitalOptimizer(hamiltonian, verbose=0), hamiltonian.norb
    with running(opt, bond_dim=bond_dim, symmetry=symmetry) as (_, runner):
        rng = np.random.default_rng(0)
        filling = np.outer(hamiltonian.nelec, np.ones(norb)) / norb
        state = state_near(runner.engine.sector, filling, 0.1, bond_dim, rng)
        step = rng.normal(size=(1, norb, norb)) * 0.01
        runner.engine.wait_until_idle()
        step, idle = step - step.swapaxes(1, 2), used_megabytes()
        with Watch(memory=True) as whole:
            if not runner.engine.resources.product_mpo:
                runner.engine._load(runner.rotated(expm(-step)), template=True)
                runner.engine.wait_until_idle()
            with Watch() as watch:
                state = runner.evolve(state, -step, bond_dim)
                state = runner.sweep(expm(step), state, [Sweep(1, bond_dim, 0, 1e6)], MOVING).state
                energy_and_gradient(runner.engine, runner.rotated(expm(step)), schmidt_form(state))
        plan = runner.plan(expm(step), state, [Sweep(1, bond_dim, 0, 1e6)], MOVING)[0]
        peak = max(whole.megabytes, used_megabytes())
        return watch.seconds, peak - idle, peak, runner.engine.footprint(state, plan).peak()


def series(title, sizes, measure):
    print(f"\n{title}\nsize  seconds  MB above idle  peak MB  estimate")
    rows = []
    for size in sizes:
        rows.append(measure(size))
        print("{:4} {:8.1f} {:14.0f} {:8.0f} {:9.0f}".format(size, *rows[-1]), flush=True)
    exponents = np.log(np.divide(rows[-1], rows[-2])[:2]) / np.log(sizes[-1] / sizes[-2])
    print("exponents between the last two: time {:.1f}, memory {:.1f}".format(*exponents))


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        series(
            "hydrogen chains, su2, D = 64, by N",
            [10, 20, 30, 40, 60],
            lambda n: cycle(hydrogen_chain(n, folder), 64, "su2"),
        )
    sides = {side**2: side for side in (4, 6, 8, 10)}
    series(
        "tt'V, spinless, D = 80, by N",
        list(sides),
        lambda n: cycle(lattice.spinless_ttv(sides[n], sides[n], 0.4, 0.8), 80, "spinless"),
    )
    series(
        "Hubbard, sz, D = 128, by N",
        [16, 36, 64],
        lambda n: cycle(lattice.hubbard(sides[n], sides[n], 4), 128, "sz"),
    )
    fe2s2 = cluster(arguments, "fe2s2")
    series("Fe2S2, su2, by D", [50, 100, 250, 500], lambda d: cycle(fe2s2, d, "su2"))
