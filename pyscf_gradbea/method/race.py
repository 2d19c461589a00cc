"""The one rule by which states are compared.

It judges starts, spin patterns, charge transfers, spare roots, and the states that a ladder or a
solver has inherited. These functions judge measured numbers, and run no DMRG.
"""

from typing import Any

import numpy as np

DOUBT = 0.5  # in the gap between two states, as a share of their error. Most of that is common


def possible_gain(behind: Any, error: Any = 0.0) -> Any:
    """Return the most by which a candidate may end below the leader.

    Its exact energy is estimated to lie `behind` the leader's, from a state with this `error`.
    Where the goal is the energy at the D that both have, nothing is left to estimate.
    """
    return DOUBT * np.asarray(error) - behind


def may_win(behind: float, error: float = 0.0, slack: float = 0.0) -> bool:
    """Return whether a candidate stays in the race: it may end lower by more than `slack`."""
    return bool(possible_gain(behind, error) > slack)
