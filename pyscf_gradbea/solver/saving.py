"""A solver's state as a checkpoint, and back."""

import numpy as np

from .. import checkpoint
from ..backend.messages import Swept
from ..errors import InputError
from ..hamiltonian.fingerprint import ROUNDED, distance, fingerprint
from ..method.problem import Problem
from ..method.records import RunState
from ..method.tolerances import settled_error
from ..state import DMRGState
from .tracked import Tracked


def save_state(problem: Problem, ci: Tracked, converged: bool) -> None:
    settings, held = problem.settings, ci.held
    at_d = problem.at(held.mps.bond_dim) if settings.accuracy else problem
    swept = held.replacing(Swept(held.mps, held.energy, held.energy, ci.discarded_weight))
    run = at_d.record(RunState(first_dmrg_due=False), "start", held.u, swept, np.array(np.nan))
    run = run._replace(stop_reason="converged" if converged else "max_cycle")
    checkpoint.save_or_warn(settings.chkfile, settings, fingerprint(problem.hamiltonian), run)


def restored_states(saved: checkpoint.Checkpoint, problem: Problem) -> list[DMRGState]:
    """As if it had been found for this Hamiltonian. If it was not, a search will challenge it."""
    run, best = saved.state, saved.state.best
    if saved.sector != problem.sector:
        raise InputError(f"the restored state is of {saved.sector}, not of {problem.sector}")
    for name in ("nroots", "point_group", "wfnsym"):
        if (stored := saved.options[name]) != (wanted := getattr(problem.settings, name)):
            raise InputError(f"the restored state has {name}={stored!r}, not {wanted!r}")
    apart = distance(saved.fingerprint, fingerprint(problem.hamiltonian))
    same = apart <= ROUNDED * problem.unit and run.started
    track = {
        "truncation_error": settled_error(run, problem.unit),
        "improved_at": (best.energy if same else np.inf, np.inf),
        "travelled": 0.0 if same else np.inf,
        "accurate": same and run.stop_reason == "converged",
    }
    weight = run.history[-1].discarded_weight
    rest = weight, problem.settings.threads, track
    return [DMRGState(problem.hamiltonian, root, *rest) for root in best.singles()]
