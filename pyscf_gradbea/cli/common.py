"""What the commands share: inputs, outputs and options."""

import json
import sys
from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np

from .. import Checkpoint, GradBEAOrbitalOptimizer, InputError, Settings, read_rotation
from ..system.files import check_writable, same_file


def input_of(arguments: Namespace) -> tuple[Any, ...]:
    """Return the arguments of `fcidump.read`."""
    path = sys.stdin.buffer if arguments.input == "-" else arguments.input
    return path, arguments.nelec, arguments.spin, arguments.ecore


def output_of(arguments: Namespace) -> Any:
    return sys.stdout.buffer if arguments.output == "-" else arguments.output


def check_outputs(inputs: dict[str, str | None], outputs: dict[str, str | None]) -> None:
    """Check the outputs.

    Each argument maps a role to its path. No output may be unwritable, or be any of the others.
    """
    taken = {role: path for role, path in inputs.items() if path not in (None, "-")}
    for role, path in outputs.items():
        if path is None or path == "-":
            continue
        for other, other_path in taken.items():
            if same_file(path, str(other_path)):
                raise InputError(f"{path} is both {other} and {role}; choose another name")
        check_writable(path)
        taken[role] = path


def will_restore(arguments: Namespace, path: str | None, flag: str) -> bool:
    """Return whether the run takes its options too from the checkpoint in `path`, which `flag`
    names.
    """
    if path == "-":
        raise InputError(f"{flag} needs a file name, not -")
    if arguments.resume and not path:
        raise InputError(f"--resume needs {flag}")
    return bool(path and not arguments.overwrite and Checkpoint.exists(path) and arguments.resume)


def start_file(arguments: Namespace) -> str | None:
    start = getattr(arguments, "start", None)
    return None if start in ("auto", "given") else start


def given_options(arguments: Namespace) -> dict[str, Any]:
    """Return the optimizer's options that were given, checked before any file is read."""
    names = {option.name for option in fields(Settings)}
    options = {k: v for k, v in vars(arguments).items() if k in names and v is not None}
    if "weights" in options:
        options["weights"] = [weight for group in options["weights"] for weight in group]
    if path := start_file(arguments):
        try:
            options["start"] = read_rotation(path)
        except FileNotFoundError:
            raise InputError(
                f"--start must be auto, given or a rotation file, got {path!r}"
            ) from None
    Settings(**options)
    return options


def sector_fields(
    optimizer: GradBEAOrbitalOptimizer, e_states: Any, extrapolated: bool = True
) -> dict[str, Any]:
    """Return the keys for several roots and for the irrep, which is numbered as in the input."""
    several = {"e_states": np.ravel(e_states).tolist(), "weights": optimizer.settings.weights}
    if fits := extrapolated and optimizer.extrapolations:
        several["extrapolations"] = [fit._asdict() for fit in fits]
    irrep = {"wfnsym": int(optimizer.irrep)} if optimizer.irrep else {}
    return (several if optimizer.settings.nroots > 1 else {}) | irrep


def print_fields(values: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(values))
    else:
        for name, value in values.items():
            print(f"{name:<16} {value}")
