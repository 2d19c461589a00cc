"""What the commands share: inputs, outputs and options."""

import json
import sys
from argparse import Namespace
from typing import Any

import h5py
import numpy as np

from .. import checkpoint
from ..errors import InputError
from ..files import check_writable, same_file
from ..hamiltonian.checks import check_rotation
from ..hamiltonian.fcidump.reader import Reading, read_file, read_stream
from ..hamiltonian.fcidump.writer import write, write_stream
from ..hamiltonian.hamiltonian import Hamiltonian
from ..hamiltonian.rotation_file import read_rotation
from ..settings import OPTIONS, Settings


def read_input(arguments: Namespace) -> Reading:
    given = arguments.nelec, arguments.spin, arguments.ecore
    if arguments.input == "-":
        return read_stream(sys.stdin.buffer, "standard input", *given)
    return read_file(arguments.input, *given)


def write_output(arguments: Namespace, hamiltonian: Hamiltonian) -> None:
    if arguments.output == "-":
        write_stream(sys.stdout.buffer, hamiltonian, arguments.dialect)
    else:
        write(arguments.output, hamiltonian, arguments.dialect)


def check_outputs(inputs: dict[str, str | None], outputs: dict[str, str | None]) -> None:
    """Each maps a role to its path. No output may be unwritable, or be any of the others."""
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
    """Whether the run takes its options too from the checkpoint in `path`, which `flag` names."""
    if path == "-":
        raise InputError(f"{flag} needs a file name, not -")
    if arguments.resume and not path:
        raise InputError(f"--resume needs {flag}")
    return bool(path and checkpoint.holds_checkpoint(path)) and arguments.resume


def load_rotation(path: str) -> np.ndarray:
    if h5py.is_hdf5(path):
        return checkpoint.load(path).state.best.u
    if not path.endswith(".npy"):
        return read_rotation(path)
    try:
        matrix = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is no NumPy array of numbers: {error}") from None
    return check_rotation(path, matrix, matrix.shape[-1] if matrix.ndim else 0)


def start_file(arguments: Namespace) -> str | None:
    start = getattr(arguments, "start", None)
    return None if start in ("auto", "given") else start


def given_options(arguments: Namespace) -> dict[str, Any]:
    """The optimizer's options that were given, checked before any file is read."""
    options = {k: v for k, v in vars(arguments).items() if k in OPTIONS and v is not None}
    if "weights" in options:
        options["weights"] = [weight for group in options["weights"] for weight in group]
    if path := start_file(arguments):
        try:
            options["start"] = load_rotation(path)
        except FileNotFoundError:
            raise InputError(
                f"--start must be auto, given or a rotation file, got {path!r}"
            ) from None
    Settings(**options)
    return options


def print_fields(fields: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(fields))
    else:
        for name, value in fields.items():
            print(f"{name:<16} {value}")
