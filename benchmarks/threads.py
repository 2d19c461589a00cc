"""The share of a whole run that is serial, and its speed on two threads. Needs two quiet cores.

Threads that wait are put to sleep, so they use no CPU time. A run of W seconds and C seconds of
CPU time then had one busy thread for 2 W − C of them.
"""

import os
import resource

from common import optimize
from time_to_accuracy import RACES, race_parser, row


def cpu_seconds():
    """Of this process, and of the workers that have ended."""
    both = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(x.ru_utime + x.ru_stime for x in both)


def timed(hamiltonian, accuracy, threads):
    before = cpu_seconds()
    opt, watch = optimize(hamiltonian, accuracy=accuracy, threads=threads)
    return opt.history[-1].bond_dim, watch.seconds, cpu_seconds() - before


if __name__ == "__main__":
    options = race_parser(__doc__)
    options.add_argument("--accuracy", type=float, help="in the place of each system's own")
    options.add_argument("--against-one", action="store_true", help="also time one thread")
    arguments = options.parse_args()
    os.environ["GOMP_SPINCOUNT"] = "0"
    row("system", "D", "seconds", "CPU seconds", "serial share", "speed against one thread")
    for name in arguments.systems:
        problem = RACES[name].source(arguments), arguments.accuracy or RACES[name].accuracy
        bond_dim, wall, cpu = timed(*problem, 2)
        ratio = f"{timed(*problem, 1)[1] / wall:.2f}" if arguments.against_one else ""
        row(name, str(bond_dim), f"{wall:.0f}", f"{cpu:.0f}", f"{2 * wall / cpu - 1:.2f}", ratio)
