"""The arguments of each command. Defaults stand in `Settings`, so none is repeated here."""

import argparse
from collections.abc import Callable
from typing import Any

from .. import Settings, __version__, fcidump
from ..benchmark.cases import CASES
from . import commands, energy, optimize, spins

Parser = argparse.ArgumentParser


def _whole_numbers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected whole numbers, got {text!r}") from None


def _weights(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers, got {text!r}") from None


def _irrep(text: str) -> int | str:
    """Parse an irrep. A name is refused later, with the file's numbering."""
    return int(text) if text.isdecimal() else text


def _input(parser: Parser, what: str = "FCIDUMP file", spin: bool = True) -> None:
    parser.add_argument("input", metavar="IN", help=f"{what}, or - for standard input")
    parser.add_argument("--nelec", type=int, metavar="N", help="overrules the header's NELEC")
    parser.set_defaults(spin=None)
    if spin:
        parser.add_argument("--spin", type=int, metavar="2S", help="overrules the header's MS2")
    parser.add_argument(
        "--ecore", type=float, metavar="E", help="the constant of a file that states none"
    )


def _dialect(parser: Parser) -> None:
    parser.add_argument(
        "--dialect",
        choices=fcidump.DIALECTS,
        default=fcidump.DIALECTS[0],
        help="psi4 for Psi4 and Forte",
    )


def _resuming(parser: Parser, flag: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--resume", action="store_true", help=f"take the options that {flag} holds too")
    add("--overwrite", action="store_true", default=None, help=f"replace what {flag} holds")


def _accuracy(parser: Parser) -> None:
    parser.add_argument(
        "--accuracy",
        type=float,
        metavar="E",
        help="D grows, at most to -D, until the estimated error in the energy is below this",
    )


def _states(parser: Parser) -> None:
    add = parser.add_argument
    add("--nroots", type=int, metavar="N", help="the lowest states, in orbitals for all of them")
    add("--weights", type=_weights, nargs="+", action="extend", metavar="W", help="default: equal")
    add("--wfnsym", type=_irrep, metavar="N", help="the irrep, numbered as in ORBSYM")
    add(
        "--point-group",
        action=argparse.BooleanOptionalAction,
        help="keep each orbital in its irrep, and the state in that of ISYM",
    )


def _json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _dmrg_options(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "--symmetry",
        choices=Settings.SYMMETRIES,
        help="default: the highest that the integrals have",
    )
    add("--guess", metavar="WORD", help="a determinant to start from, as in 222aaabbb00")
    add("--seed", type=int, metavar="N", help=f"of the first states; default: {Settings.seed}")
    add("--threads", type=int, metavar="N", help="for each rank; default: OMP_NUM_THREADS, or all")
    add("--device", metavar="NAME", help="cuda or cuda:N, for a GPU at a large D; default: cpu")
    add("--ranks", type=int, metavar="N", help="MPI processes")
    add(
        "--max-memory",
        type=float,
        metavar="MB",
        help="to plan within; default: what is free to the job",
    )
    add("--verbose", type=int, metavar="N", help="PySCF's levels; 4 shows more")
    add("-q", "--quiet", dest="verbose", action="store_const", const=0, help="show no progress")
    _json(parser)


def _method_options(parser: Parser, default_bond_dim: str) -> None:
    add = parser.add_argument
    add(
        "-D",
        "--bond-dim",
        type=int,
        metavar="D",
        help=f"states, or multiplets in su2; default: {default_bond_dim}",
    )
    add(
        "--method",
        choices=Settings.METHODS,
        help=f"ours, or one of the paper's; default: {Settings.method}",
    )
    add("--unrestricted", action=argparse.BooleanOptionalAction, help="a rotation for each spin")
    add("--start", metavar="FROM", help="auto, given, or a rotation file")
    add("--refine", action=argparse.BooleanOptionalAction, help="the energy stage")
    add("--renyi", type=float, metavar="INDEX", help=f"of the entropy; default: {Settings.renyi}")
    add(
        "--max-cycle",
        type=int,
        metavar="N",
        help=f"orbital steps, over all jobs; default: {Settings.max_cycle}",
    )
    add("--conv-tol", type=float, metavar="E", help="least gain per cycle")
    add(
        "--max-time",
        type=float,
        metavar="SECONDS",
        help="after which this job stops with its best result",
    )
    _dmrg_options(parser)


def build_parser() -> Parser:
    parser = Parser(prog="gradbea", description="Better orbitals for DMRG.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Callable[[Any], None]) -> Parser:
        summary = (function.__doc__ or "").partition("\n")[0]
        sub = subparsers.add_parser(
            function.__name__, help=summary, description=summary, allow_abbrev=False
        )
        sub.set_defaults(command=function)
        return sub

    sub = command(optimize.optimize)
    _input(sub)
    sub.add_argument("-o", "--output", metavar="OUT", help="FCIDUMP in the new orbitals, or -")
    sub.add_argument("--rotation", metavar="FILE", help="for the matrix; default: OUT.rotation.txt")
    _dialect(sub)
    sub.add_argument("--chkfile", metavar="FILE", help="checkpoint, to write and to go on from")
    _resuming(sub, "--chkfile")
    _accuracy(sub)
    _states(sub)
    _method_options(sub, str(Settings.DEFAULT_BOND_DIM))

    sub = command(energy.energy)
    _input(sub)
    sub.add_argument(
        *("-D", "--bond-dim"),
        dest="bond_dims",
        type=_whole_numbers,
        nargs="+",
        action="extend",
        metavar="D",
        help=f"default: {Settings.DEFAULT_BOND_DIM}; several are also extrapolated",
    )
    sub.add_argument("--chkfile", metavar="FILE", help="use this checkpoint's orbitals and state")
    sub.add_argument("--save", metavar="FILE", help="checkpoint, to write and to go on from")
    _resuming(sub, "--save")
    _accuracy(sub)
    _states(sub)
    _dmrg_options(sub)

    sub = command(spins.spins)
    _input(sub, spin=False)
    add = sub.add_argument
    add(
        "--spins",
        type=_whole_numbers,
        nargs="+",
        action="extend",
        required=True,
        metavar="2S",
        help="gaps are from the first",
    )
    add("--accuracy", type=float, metavar="E", help="of each gap, in hartree; default: 0.001")
    add("-D", "--bond-dim", type=int, metavar="D", help="the most that D may be")
    add("--max-time", type=float, metavar="SECONDS", help="for all spins together")
    add("--wfnsym", type=_irrep, metavar="N", help="of all spins, numbered as in ORBSYM")
    add("--chkfile", metavar="FILE", help="checkpoint, to write and to go on from")
    add("--overwrite", action="store_true", default=None, help="replace what --chkfile holds")
    add("--plot", metavar="IMAGE", help="draw the ladder, as png, pdf or svg")
    _dmrg_options(sub)

    sub = command(commands.rotate)
    _input(sub)
    sub.add_argument("rotation", metavar="ROTATION", help="text matrix, .npy file or checkpoint")
    sub.add_argument("-o", "--output", metavar="OUT", required=True, help="FCIDUMP file, or -")
    _dialect(sub)

    sub = command(commands.info)
    _input(sub, "FCIDUMP file or checkpoint")
    sub.add_argument(
        "--orbitals", action="store_true", help="add natural occupations and orbital entropies"
    )
    sub.add_argument("--rdm", metavar="FILE", help="write the density matrices, as NumPy's npz")
    _json(sub)

    sub = command(commands.plot)
    sub.add_argument("chkfile", metavar="CHKFILE", help="a checkpoint")
    sub.add_argument(
        "-o", "--output", metavar="IMAGE", help="png, pdf or svg; default: CHKFILE.png"
    )

    sub = command(commands.benchmark)
    sub.add_argument("name", choices=CASES, metavar="NAME", help=", ".join(CASES))
    sub.add_argument(
        "-o", "--output", metavar="FOLDER", help="default: benchmark-NAME; runs in it resume"
    )
    sub.add_argument("--fcidump", metavar="FILE", help="instead of downloading the published one")
    sub.add_argument("--verify", metavar="CHKFILE", help="only recompute this checkpoint's energy")
    sub.add_argument("--record", metavar="FILE", help="a new checkpoint for the best state alone")
    _method_options(sub, "the published one")
    return parser
