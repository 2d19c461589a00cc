"""The published orbitals, Z. Li's entanglement-minimized ones (EMO) and ours, over a range of D.

DMRG sticks easily on these clusters, so each set starts from the lower of two states: the best of
our trials in it, and our record carried into it by gates. It then sweeps until it has converged.
"""

from pathlib import Path

import numpy as np
from common import cluster, parser

from pyscf_gradbea import GradBEAOrbitalOptimizer
from pyscf_gradbea.descent.production import dmrg_ladder
from pyscf_gradbea.descent.records import Point
from pyscf_gradbea.descent.schedules import LOOSEST, cycle_sweeps
from pyscf_gradbea.mps.gates import sweep_gates

RECORDS = {"fe2s2": "fe2s2.h5", "fe4s4": "fe4s4_su2.h5"}
BOND_DIMS = {"fe2s2": [100, 250, 500], "fe4s4": [128, 256]}
CONVERGED = {"fe2s2": -116.6056091, "fe4s4": -327.244}
NEGLIGIBLE = {"fe2s2": 0.0, "fe4s4": 3e-4}  # a round's gain; on Fe4S4 the sets are 1e-2 apart


def carried(u, state, target):
    """The state in the orbitals `target`, up to their signs and the direction of the chain."""
    sites = np.arange(len(target))
    if np.corrcoef(sites, sites @ (u[0].T @ target) ** 2)[0, 1] < 0:
        target = target[:, ::-1]
    for last in sites[:0:-1]:
        wanted = u[0].T @ target[:, last]

        def choose(i, _, wanted=wanted, last=last):
            if i >= last:
                return np.zeros(1)
            angle = np.arctan2(-wanted[i], wanted[i + 1])
            wanted[i + 1] = np.hypot(*wanted[i : i + 2])
            return np.array([angle])

        u, state = sweep_gates(u, state, 300, choose)
    assert np.allclose(abs(u[0].T @ target), np.eye(len(target)), atol=1e-6)
    return u, state


def first_state(run, record, target):
    options = {"start": target, "bond_dim": 32, "max_cycle": 0, "verbose": 0}
    tried = GradBEAOrbitalOptimizer(run.hamiltonian, threads=run.settings.threads, **options).run()
    sweeps, found = cycle_sweeps(record.state.bond_dim, LOOSEST), {}
    starts = {"trials": tried._best()[:2], "our record": carried(*record[:2], target)}
    for name, (u, state) in starts.items():
        found[name] = Point(u, *run.sweep(u, state, [sweeps[0], *sweeps])[:2])
        print(f"  three sweeps from {name}: {found[name].energy:.6f}", flush=True)
    return min(found.values(), key=lambda point: point.energy)


def reporting(sweep):
    def sweep_and_print(u, state, sweeps):
        found = sweep(u, state, sweeps)
        print(
            f"    {len(sweeps)} sweeps at D = {sweeps[-1].bond_dim}: {found.energy:.6f}", flush=True
        )
        return found

    return sweep_and_print


def factors_saved(ours, theirs, converged):
    """For each of our D, the D at which theirs have the same error, over ours; NaN out of range.

    The error is close to a power of D. Interpolating the energy itself would flatter us.
    """
    errors, sizes = np.log([(x.energy - converged, x.bond_dim) for x in theirs[::-1]]).T
    wanted = np.log([x.energy - converged for x in ours])
    return np.exp(np.interp(wanted, errors, sizes, np.nan, np.nan)) / [x.bond_dim for x in ours]


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("name", choices=RECORDS)
    options.add_argument("emo", help="the rotation to EMO, as a text matrix")
    options.add_argument("-D", "--bond-dims", type=int, nargs="+")
    options.add_argument("--orbitals", nargs="+", default=["ours", "EMO", "published"])
    arguments = options.parse_args()
    hamiltonian = cluster(arguments, arguments.name)
    sizes = arguments.bond_dims or BOND_DIMS[arguments.name]
    opt = GradBEAOrbitalOptimizer(hamiltonian, bond_dim=max(sizes), verbose=0)
    record = opt.restore(Path(__file__).with_name("results") / RECORDS[arguments.name])._best()
    targets = {"EMO": np.loadtxt(arguments.emo), "published": np.eye(hamiltonian.norb)}
    ladders = {}
    with opt._running(opt._settings()) as run:
        run.note = lambda line: print(" ", line, flush=True)
        run.sweep = reporting(run.sweep)
        for name in arguments.orbitals:
            print(name, flush=True)
            first = record if name == "ours" else first_state(run, record, targets[name])
            ladders[name] = dmrg_ladder(run, first, sizes, NEGLIGIBLE[arguments.name])
            if name != "ours" and "ours" in ladders:
                factors = factors_saved(ladders["ours"], ladders[name], CONVERGED[arguments.name])
                print("  the factor in D that ours save:", *factors.round(2))
