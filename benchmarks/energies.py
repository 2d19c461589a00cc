"""Energies that the default settings reach, beside the figures that they must reach."""

import tempfile

from common import cluster, hydrogen_chain, optimize, parser, phases

from pyscf_gradbea import lattice

TARGETS = {
    "h12": ({"bond_dim": 16}, -5.959),
    "hubbard4": ({"bond_dim": 64}, -13.49),
    "fe2s2": ({"bond_dim": 100}, -116.6038),
    "fe4s4": ({"bond_dim": 64, "max_time": 1800}, -327.200),
}


def system(arguments, name):
    if name == "h12":
        with tempfile.TemporaryDirectory() as folder:
            return hydrogen_chain(12, folder)
    return lattice.hubbard(4, 4, 4) if name == "hubbard4" else cluster(arguments, name)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help=f"any of {', '.join(TARGETS)}; default: all")
    options.add_argument("--verbose", type=int, default=0)
    options.add_argument("--save", action="store_true", help="write NAME.h5 checkpoints")
    arguments = options.parse_args()
    for name in arguments.names or TARGETS:
        settings, target = TARGETS[name]
        chkfile = f"{name}.h5" if arguments.save else None
        opt, watch = optimize(
            system(arguments, name),
            memory=True,
            verbose=arguments.verbose,
            chkfile=chkfile,
            **settings,
        )
        passed = next(
            (f"after {c.seconds:.0f} s" for c in opt.history if c.energy <= target), "NEVER"
        )
        print(
            f"{name}, D = {opt.bond_dim}, {opt.threads} threads: {opt.e_start:.6f} -> "
            f"{opt.e_tot:.6f} ({opt.stop_reason}, {len(opt.history) - 1} cycles, "
            f"{watch.seconds:.0f} s, {watch.megabytes:.0f} MB); passed {target} {passed}"
        )
        print(" ", phases(opt._seconds, watch.seconds))
