"""What PySCF may ask of a solver and ours cannot give, and how to tell who is asking."""

import inspect
import traceback
from collections.abc import Iterator
from itertools import islice
from types import FrameType
from typing import Any

import numpy as np
from pyscf.mcscf import addons

from ..errors import Unsupported
from ..state import NO_VECTOR

_LACKING = {
    name: reason
    for names, reason in {
        "absorb_h1e contract_1e contract_2e contract_ss energy gen_linkstr get_init_guess "
        "make_hdiag make_precond pspace pspace_size lindep max_space level_shift": NO_VECTOR,
        "trans_rdm12 trans_rdm12s": "has transition densities of one particle only",
        "make_rdm123 make_rdm123s make_rdm1234 make_rdm1234s": "stops at two particles",
        "guess_wfnsym": "takes the irrep from wfnsym",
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


def _variables_of(function: str) -> Any:
    """Of the nearest of PySCF's callers that has this name, or None."""
    return next((x.f_locals for x in _pyscfs_frames() if x.f_code.co_name == function), None)


def is_guessing_irrep() -> bool:
    """PySCF sets the mean field's irrep just as a user sets a wish. Only the caller differs."""
    return any(frame.f_code.co_name == "label_symmetry_" for frame in _pyscfs_frames())


def labels_are_stale(labels: Any) -> bool:
    """PySCF labels a solver only if it has no labels, even where the orbitals are now others."""
    known = _variables_of("label_symmetry_")
    if not (known and all(name in known for name in ("orbsym", "ncore", "nocc"))):
        return False
    return not np.array_equal(labels, known["orbsym"][known["ncore"] : known["nocc"]])


def shield_roots_from_nevpt2() -> None:
    """NEVPT2 puts a root into its natural orbitals, in a list that it shares with the CASCI. That
    one's orbitals stay as they are, so the NEVPT2 that is asking gets a list of its own."""
    for frame in _pyscfs_frames():
        if frame.f_globals["__name__"] == "pyscf.mrpt.nevpt2" and frame.f_code.co_name == "kernel":
            caller = frame.f_locals["self"]
            caller.ci = list(caller.ci) if isinstance(caller.ci, list) else caller.ci
            return


def is_analyzing() -> bool:
    return any(frame.f_code.co_name == "analyze" for frame in _pyscfs_frames())


def nevpt2_integrals() -> tuple[np.ndarray, np.ndarray] | None:
    """h1 and (ij|kl) of the NEVPT2 that is asking. It passes none, and with density fitting they
    need not be those that the state was found for."""
    known = _variables_of("Sr") or _variables_of("Si")
    if not (known and "h1e" in known and "h2e" in known):
        return None
    return known["h1e"], known["h2e"].transpose(0, 2, 1, 3)


def keep_averages_for(kind: type) -> None:
    """PySCF holds the weights of `state_average_` in the solver, so they would be lost when one
    of `kind` is assigned afterwards. This has that one averaged in the same way. And it has
    `state_specific_` choose its state after an average, where PySCF's would ignore it."""

    def assign(mc: Any, name: str, value: Any) -> None:
        old = vars(mc).get(name) if name == "fcisolver" else None
        averaged = addons.StateAverageFCISolver
        if (
            isinstance(old, averaged)
            and isinstance(value, kind)
            and not isinstance(value, averaged)
        ):
            if isinstance(old, addons.StateAverageMixFCISolver):
                raise Unsupported("this object mixes solvers; give ours to state_average_mix_")
            plain = mc.undo_state_average().set(fcisolver=value)
            if asked := _variables_of("state_specific_"):
                addons.state_specific_(plain, asked["state"], asked["wfnsym"])
                mc.__class__, mc.__dict__ = type(plain), vars(plain)
                return
            value = addons.state_average(plain, old.weights).fcisolver
            if value.wfnsym is None and getattr(old, "wfnsym", None) is not None:
                value.wfnsym = old.wfnsym
        super(addons.StateAverageMCSCFSolver, mc).__setattr__(name, value)

    addons.StateAverageMCSCFSolver.__setattr__ = assign
