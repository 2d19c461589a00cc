"""Which options make a calculation another one."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .settings import Settings

# The others describe the machine or the script, not the calculation.
STORED_OPTIONS = (
    *("bond_dim", "symmetry", "unrestricted", "method", "start", "refine", "renyi"),
    *("max_cycle", "conv_tol", "max_time", "seed", "accuracy"),
    *("nroots", "weights", "point_group", "wfnsym", "guess"),
)
OF_THE_STATE = "symmetry", "unrestricted", "nroots", "weights", "point_group", "wfnsym"
# A change to one of these asks for another calculation. With a change to others, a run goes on.
DEFINING = *OF_THE_STATE, "method", "start", "guess", "renyi", "seed"


# With a change to one of these, a solver challenges its last state by a search from scratch.
OF_THE_SEARCH = (
    *("bond_dim", "accuracy", "weights", "method", "start", "guess"),
    *("refine", "renyi", "max_cycle", "conv_tol", "seed"),
)


def stored_options(settings: Settings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in STORED_OPTIONS}


def changed_option(old: Settings, new: Settings, names: Iterable[str] = DEFINING) -> str | None:
    """Return words for the first of these options that differs."""
    for name in names:
        if not np.array_equal(before := getattr(old, name), after := getattr(new, name)):
            return f"another {name}" if name == "start" else f"{name}={before!r}, not {after!r}"
    return None
