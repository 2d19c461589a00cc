"""gradbea optimize: a run that shows its progress, and saves its best result however it ends."""

import contextlib
import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Any

from tqdm import tqdm

from .. import GradBEAOrbitalOptimizer, InputError, WorkerError, fcidump, write_rotation
from . import ignore_stop_signals
from .common import (
    check_outputs,
    given_options,
    input_of,
    output_of,
    print_fields,
    sector_fields,
    start_file,
    will_restore,
)


@contextlib.contextmanager
def _progress(optimizer: GradBEAOrbitalOptimizer, plain: bool) -> Iterator[None]:
    """Show a bar on a terminal, and otherwise the optimizer's own log."""
    optimizer.stdout = sys.stderr
    if plain or not sys.stderr.isatty():
        yield
        return
    layout = "{bar} cycle {n} of at most {total} [{elapsed}]{postfix}"
    layout = "[{elapsed}]{postfix}" if optimizer.accuracy else layout
    with tqdm(total=optimizer.max_cycle, bar_format=layout, postfix="choosing a start") as bar:
        latest = bar.postfix

        def show(envs: dict[str, Any]) -> None:
            nonlocal latest
            latest = f"{envs['record'].stage}, E = {envs['e_tot']:.8f}"
            if fit := optimizer.extrapolation:
                latest += f", error up to {fit.error_bound(envs['e_tot']):.1e}"
            bar.n = min(envs["cycle"], bar.total)
            bar.set_postfix_str(latest)

        optimizer.set(verbose=0, callback=show)
        optimizer.site_callback = lambda position: bar.set_postfix_str(f"{latest}; {position}")
        yield


@contextlib.contextmanager
def surviving(work: Callable[[], object], has_result: Callable[[], object]) -> Iterator[None]:
    """Do the work, then the block, even after a signal or a crash if there is a result."""
    crash = None
    try:
        work()
        ignore_stop_signals()
    except (KeyboardInterrupt, WorkerError) as error:
        ignore_stop_signals()
        if not has_result():
            raise
        crash = error if isinstance(error, WorkerError) else None
        cause = "a failure of block2" if crash else "a signal"
        warnings.warn(f"stopped by {cause}; keeping the results so far", stacklevel=2)
    yield
    if crash:
        raise crash


def running_to_the_end(
    optimizer: GradBEAOrbitalOptimizer, plain: bool
) -> contextlib.AbstractContextManager[None]:
    def work() -> None:
        with _progress(optimizer, plain):
            optimizer.kernel()

    return surviving(work, lambda: optimizer.history)


def _rotation_path(arguments: Namespace) -> str | None:
    output = arguments.output
    if (
        arguments.rotation
        or output in (None, "-")
        or os.path.exists(output)
        and not os.path.isfile(output)
    ):
        return arguments.rotation
    return f"{output}.rotation.txt"


def _default_rotation_names(arguments: Namespace) -> Iterator[str]:
    """Yield the free names for the rotation of a run that has no output, in the working folder."""
    stem = "gradbea" if arguments.input == "-" else os.path.basename(arguments.input)
    names = (f"{stem}{f'-{number}' * (number > 1)}.rotation.txt" for number in count(1))
    return (name for name in names if not os.path.lexists(name))


def _claim(names: Iterable[str]) -> str:
    """Create the first of these files that no other job has created meanwhile."""
    for name in names:
        with contextlib.suppress(FileExistsError), open(name, "x"):
            break
    return name


def _check(arguments: Namespace, rotation: str | None) -> bool:
    """Return whether there is a checkpoint to resume."""
    if arguments.output == "-" and arguments.json:
        raise InputError("--json and -o - both need standard output")
    if rotation == "-":
        raise InputError("--rotation needs a file name, not -")
    outputs = {
        "the output": arguments.output,
        "the rotation": rotation,
        "the chkfile": arguments.chkfile,
    }
    check_outputs({"the input": arguments.input, "the start": start_file(arguments)}, outputs)
    if not any(outputs.values()):
        check_outputs({}, {"the rotation": next(_default_rotation_names(arguments))})
    return will_restore(arguments, arguments.chkfile, "--chkfile")


def optimize(arguments: Namespace) -> None:
    """Optimize the orbitals of an FCIDUMP file."""
    began, options, rotation = time.monotonic(), given_options(arguments), _rotation_path(arguments)
    resume = _check(arguments, rotation)
    hamiltonian = fcidump.read(*input_of(arguments))
    optimizer = GradBEAOrbitalOptimizer(hamiltonian, **options)
    if resume:
        optimizer.restore()
    fcidump.check_dialect(arguments.dialect, hamiltonian.spin_free and not optimizer.unrestricted)
    with running_to_the_end(optimizer, plain=arguments.verbose is not None):
        u, settings = optimizer.u, optimizer.settings
        assert u is not None
        if not (rotation or arguments.output or arguments.chkfile):
            rotation = _claim(_default_rotation_names(arguments))
        if rotation:  # first, since it is small and the rest follows from it
            write_rotation(rotation, u)
        if arguments.output:
            optimizer.to_fcidump(output_of(arguments), arguments.dialect)
        summary = {name: getattr(optimizer, name) for name in ("e_tot", "e_start", "bea")}
        summary |= {
            name: getattr(settings, name)
            for name in ("bond_dim", "symmetry", "unrestricted", "method")
        }
        summary |= {
            "norb": hamiltonian.norb,
            "nelec": hamiltonian.nelec,
            "cycles": optimizer.cycles,
            "converged": optimizer.converged,
            "stop_reason": optimizer.stop_reason or "interrupted",
            "seconds": round(time.monotonic() - began, 2),
            "output": arguments.output,
            "rotation": rotation,
        }
        summary |= sector_fields(optimizer, optimizer.e_states)
        summary["extrapolation"] = (fit := optimizer.extrapolation) and fit._asdict()
        if settings.accuracy:
            summary["bond_dim"] = optimizer.history[-1].bond_dim
        with contextlib.redirect_stdout(sys.stderr if arguments.output == "-" else sys.stdout):
            print_fields(summary, arguments.json)
