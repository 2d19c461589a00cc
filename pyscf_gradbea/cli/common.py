"""What the commands share: inputs, outputs and options."""

import json
import sys
import warnings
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
    if arguments.input == "-":
        return read_stream(sys.stdin.buffer, "standard input", arguments.nelec, arguments.spin)
    return read_file(arguments.input, arguments.nelec, arguments.spin)


def write_output(path: str, hamiltonian: Hamiltonian) -> None:
    if path == "-":
        write_stream(sys.stdout.buffer, hamiltonian)
    else:
        write(path, hamiltonian)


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


def will_resume(path: str | None, resume: bool, flag: str) -> bool:
    """Whether the run goes on from the checkpoint in `path`, which `flag` has named."""
    if path == "-":
        raise InputError(f"{flag} needs a file name, not -")
    if resume and not path:
        raise InputError(f"--resume needs {flag}")
    saved = bool(path and checkpoint.holds_checkpoint(path))
    if saved and not resume:
        message = f"the checkpoint in {path} will be replaced; --resume would go on from it"
        warnings.warn(message, stacklevel=2)
    if resume and not saved:
        warnings.warn(f"{path} holds no checkpoint yet; starting afresh", stacklevel=2)
    return saved and resume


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
