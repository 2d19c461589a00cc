"""What PySCF may ask of a solver and ours cannot give, and how to tell who is asking."""

import inspect
import traceback
from collections.abc import Iterator
from itertools import islice
from types import FrameType
from typing import Any

from pyscf.mcscf.addons import StateAverageMCSCFSolver

from ..errors import Unsupported
from ..state import NO_VECTOR

ONE_STATE = (
    "GradBEASolver finds one state: no several roots, no state averaging. For states of different "
    "spin, give state_average_mix_ a solver for each. Otherwise get orbitals from "
    "GradBEAOrbitalOptimizer, and run block2 on its to_fcidump file"
)
_LACKING = {
    name: reason
    for names, reason in {
        "absorb_h1e contract_1e contract_2e contract_ss energy gen_linkstr get_init_guess "
        "make_hdiag make_precond pspace pspace_size lindep max_space level_shift": NO_VECTOR,
        "trans_rdm1 trans_rdm1s trans_rdm12 trans_rdm12s states_trans_rdm12 e_states weights "
        "states_make_rdm1 states_make_rdm1s states_make_rdm12": "finds one state",
        "make_rdm123 make_rdm123s make_rdm1234 make_rdm1234s": "stops at two particles",
        "large_ci": "lists them in its own orbitals, with mc.ci.large_ci(tol)",
        "guess_wfnsym": "ignores the point group",
    }.items()
    for name in names.split()
}


class Lacking(AttributeError, Unsupported):
    """An AttributeError, so that PySCF's probes for a method find none and take another way."""


def missing_attribute(name: str) -> AttributeError:
    if name in _LACKING:
        return Lacking(f"{name} is not supported: GradBEASolver {_LACKING[name]}")
    return AttributeError(f"'GradBEASolver' object has no attribute {name!r}")


def _pyscfs_frames() -> Iterator[FrameType]:
    """Among the nearest callers. No others, since reading a frame's variables keeps them alive."""
    for frame, _ in islice(traceback.walk_stack(inspect.currentframe()), 10):
        if frame.f_globals.get("__name__", "").startswith("pyscf."):
            yield frame


def is_guessing_irrep() -> bool:
    """PySCF sets the mean field's irrep just as a user sets a wish. Only the caller differs."""
    return any(frame.f_code.co_name == "label_symmetry_" for frame in _pyscfs_frames())


def is_expected_to_average(solver: Any) -> bool:
    """A solver that is assigned after `state_average_` is told nothing of it."""
    owners = (frame.f_locals.get("self") for frame in _pyscfs_frames())
    return any(isinstance(x, StateAverageMCSCFSolver) and x.fcisolver is solver for x in owners)
