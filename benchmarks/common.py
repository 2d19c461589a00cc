"""What the benchmark scripts share: their systems, and a watch on time and memory."""

import argparse
import contextlib
import threading
import time
from dataclasses import replace
from pathlib import Path

import psutil
from pyscf import gto, scf
from pyscf.tools.fcidump import from_scf

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump
from pyscf_gradbea.benchmark.cases import CASES
from pyscf_gradbea.dmrg.workers import Workers
from pyscf_gradbea.method.run import Run


def parser(description):
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--fe2s2", metavar="FCIDUMP", help="default: the published file")
    found.add_argument("--fe4s4", metavar="FCIDUMP", help="default: the published file")
    return found


def cluster(arguments, name):
    return CASES[name].hamiltonian(getattr(arguments, name))


def hydrogen_chain(count, folder):
    """1.6 Å apart in STO-6G, as an FCIDUMP in canonical orbitals."""
    atoms = [("H", (0, 0, 1.6 * i)) for i in range(count)]
    path = Path(folder, f"h{count}.fcidump")
    from_scf(scf.RHF(gto.M(atom=atoms, basis="sto-6g", verbose=0)).run(), str(path))
    return fcidump.read(path)


def used_megabytes():
    """Of this process and its descendants, with their scratch folders that are in memory."""
    own, total = psutil.Process(), 0
    for process in (own, *own.children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            total += process.memory_info().rss
    with contextlib.suppress(OSError):
        total += sum(x.stat().st_size for x in Path("/dev/shm").glob(f"gradbea-{own.pid}-*/*/*"))
    return total / 1e6


class Watch:
    """In a `with` block, measures `seconds`, and with `memory` the peak of `megabytes`.

    Sampling memory takes about 2% of a core, which slows a run that uses every core.
    """

    def __init__(self, memory=False):
        self._memory = memory

    def __enter__(self):
        self.megabytes, self._began, self._done = 0.0, time.monotonic(), threading.Event()
        if self._memory:
            threading.Thread(target=self._sample, daemon=True).start()
        return self

    def _sample(self):
        while not self._done.wait(0.5):
            self.megabytes = max(self.megabytes, used_megabytes())

    def __exit__(self, *_):
        self.seconds = time.monotonic() - self._began
        self._done.set()


def optimize(hamiltonian, memory=False, **options):
    with Watch(memory) as watch:
        optimizer = GradBEAOrbitalOptimizer(hamiltonian, **{"verbose": 0} | options).run()
    return optimizer, watch


def phases(seconds, total):
    shares = dict(seconds) | {"python": total - sum(seconds.values())}
    return ", ".join(f"{name} {value / total:.0%}" for name, value in shares.items())


@contextlib.contextmanager
def running(optimizer, **changes):
    """The problem and a runner under an optimizer's settings, with these changes."""
    run = Run(optimizer._source, replace(optimizer._settings(), **changes))
    with (
        contextlib.closing(Workers(optimizer._log())) as workers,
        run.problem.running(workers) as runner,
    ):
        yield run.problem, runner
