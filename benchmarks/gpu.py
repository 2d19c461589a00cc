"""A step in D on a GPU beside the same step on all cores, with the kernel's rate.

python gpu.py FCIDUMP CHECKPOINT, as with benchmarks/results/fe4s4_su2.h5. Both steps start from one
state, and end with their energy in double precision.
"""

import argparse
import time
from dataclasses import replace
from unittest import mock

import torch
from common import Watch, running

from pyscf_gradbea import GradBEAOrbitalOptimizer
from pyscf_gradbea.backend import gpu
from pyscf_gradbea.backend.gpu.tables import operations
from pyscf_gradbea.dmrg.growth import Step, next_bond_dim
from pyscf_gradbea.dmrg.schedules import GROWTH_RATIO
from pyscf_gradbea.method.stages.growth import Growth


def clock(device):
    if device.place.type == "cuda":
        torch.cuda.synchronize(device.place)
    return time.perf_counter()


def dense_rate(device, size):
    """Operations per second in one large product, in single precision."""
    matrix = torch.randn(size, size, device=device.place)
    matrix @ matrix
    began = clock(device)
    matrix @ matrix
    return 2 * size**3 / (clock(device) - began)


def timed_products(device, totals):
    """The device's `products`, which adds each run's operations and seconds to `totals`."""
    products = device.products

    def timed(table, *rest):
        run, count = products(table, *rest), operations(table)

        def watched(*arrays):
            began = clock(device)
            run(*arrays)
            totals[0], totals[1] = totals[0] + count, totals[1] + clock(device) - began

        return watched

    return timed


def stepped(opt, state, sizes, device):
    with running(opt, device=device) as (problem, runner), Watch() as watch:
        for size in sizes:
            state = Growth().take(problem, runner, state, Step(size, measure=False))
    return state, watch.seconds


def main(arguments):
    opt = GradBEAOrbitalOptimizer.from_fcidump(arguments.fcidump, verbose=0)
    opt.restore(arguments.checkpoint).set(accuracy=1e-3)
    device, size = gpu.open_device(arguments.device), arguments.bond_dim
    sizes, before = [opt.state.bond_dim], round(size / GROWTH_RATIO)
    while sizes[-1] < before:
        sizes.append(next_bond_dim(sizes[-1], before))
    start, _ = stepped(opt, opt._state, sizes[1:], arguments.device)
    plain = start.best.roots[0]._replace(mps=replace(start.best.mps, spectra=None))
    states = {arguments.device: start, "cpu": start.with_best(start.best._replace(roots=(plain,)))}
    seconds, totals = {}, [0.0, 0.0]
    for name, state in states.items():
        end, seconds[name] = stepped(opt, state, [size], name)
        print(f"{name}: E = {end.best.energy:.6f} at D = {size} in {seconds[name]:.1f} s")
    ratio = seconds["cpu"] / seconds[arguments.device]
    print(f"{device.description} is {ratio:.1f} times as fast as {opt.threads} threads")
    with mock.patch.object(device, "products", timed_products(device, totals)):
        whole = stepped(opt, start, [size], arguments.device)[1]
    rate = totals[0] / totals[1] / 1e12
    print(
        f"the kernel takes {totals[1] / whole:.0%} of a step, at {rate:.1f} TFLOP/s; "
        f"one large product has {dense_rate(device, 5 * size) / 1e12:.1f}"
    )


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("fcidump")
    options.add_argument("checkpoint")
    options.add_argument("--bond-dim", type=int, default=1500)
    options.add_argument("--device", default="cuda")
    main(options.parse_args())
