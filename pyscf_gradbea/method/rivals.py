"""Finds states in other basins, which no sweep from the best state would reach.

Two fragments with the wrong share of the electrons are an exact eigenstate, and so is a state of
the wrong symmetry. No residual shows either. Only other starts do: spare roots, which find the
states next to the best one, and electrons that are moved from fragment to fragment.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from ..dmrg.ensemble import Ensemble
from ..dmrg.random_states import in_irrep
from ..dmrg.runner import Runner
from ..dmrg.schedules import trial_sweeps, truncation_error
from ..dmrg.shortcuts import ROUGH, USUAL, Shortcuts
from ..mps.algebra import overlap
from ..mps.roots import join_roots, recombined, split_roots
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from .fragments import transferred
from .guesses import with_spare_roots
from .problem import Problem

SAME = 0.7  # the squared overlap above which two states count as one
ERROR_PER_CUT = 300  # about the ratio of the whole error to that of one truncation


def _rough(problem: Problem) -> Shortcuts:
    return USUAL if problem.settings.point_group else ROUGH


def _overlaps(states: list[MPS], ensemble: Ensemble) -> np.ndarray:
    return np.array([[overlap(state, root.mps) for root in ensemble.roots] for state in states])


def same_states(first: Ensemble, second: Ensemble) -> bool:
    """Return whether the roots span one space. They must be in the same orbitals."""
    overlaps = _overlaps([root.mps for root in first.roots], second)
    return bool(np.linalg.svd(overlaps, compute_uv=False).min() ** 2 > SAME)


def _by_spare_roots(
    at_d: Problem,
    runner: Runner,
    ensemble: Ensemble,
    own: list[MPS],
    floor: float,
    rng: np.random.Generator,
) -> Iterator[MPS]:
    joint, count = join_roots(own, np.ones(len(own)), at_d.bond_dim), len(ensemble.roots)
    if (guess := with_spare_roots(at_d, runner, ensemble.u, joint, rng)).nroots == len(own):
        return
    swept, wanted = runner.sweep_all(
        ensemble.u,
        guess,
        trial_sweeps(at_d.bond_dim, thorough=True),
        _rough(at_d),
    )
    if len(wanted) <= count:
        return
    # The space of the wanted roots falls into the part that is most like `ensemble`, and the rest.
    roots, energies = split_roots(swept.state), np.array(swept.energies)[wanted]
    parts = np.hsplit(np.linalg.svd(_overlaps([roots[k] for k in wanted], ensemble))[0], [count])
    (ours, turn), (theirs, other_turn) = (np.linalg.eigh(x.T * energies @ x) for x in parts)
    each = np.eye(len(roots))
    states = (np.hstack(parts) @ block_diag(turn, other_turn)).T @ each[wanted]
    gaps, error = theirs - ours[-1], np.dot(ensemble.weights, ours) - floor
    runner.log.info("spare roots lie %s higher, to within %.1e", gaps, error)
    rest = np.vstack([states[: count - 1], np.delete(each, wanted, 0)])
    for state in states[count:][gaps < error]:
        yield schmidt_form(recombined(swept.state, np.vstack([rest, state]))).state


def _by_transfers(
    at_d: Problem,
    runner: Runner,
    ensemble: Ensemble,
    own: list[MPS],
    floor: float,
    rng: np.random.Generator,
) -> Iterator[MPS]:
    u, bond_dim, count = ensemble.u, at_d.bond_dim, len(ensemble.roots)
    for moved in transferred(runner.rotated(u), ensemble.roots[0].mps, bond_dim, rng):
        # With spare roots, since the fragments' spins can stick as their charges do.
        guess = with_spare_roots(
            at_d, runner, u, in_irrep(moved, at_d.group(u), bond_dim, rng), rng
        )
        swept, wanted = runner.sweep_all(
            u, guess, trial_sweeps(bond_dim, thorough=True), _rough(at_d)
        )
        roots, energies = split_roots(swept.state), swept.energies or [swept.energy]
        new = [k for k in wanted if np.square(_overlaps([roots[k]], ensemble)).sum() < SAME]
        error = ensemble.energy - floor + ERROR_PER_CUT * truncation_error(swept, at_d.unit)
        if new and energies[new[0]] - ensemble.energies[-1] < error:
            states = [*own[: count - 1], *own[count:], schmidt_form(roots[new[0]]).state]
            yield join_roots(states, np.ones(len(states)) / len(states))


def near_rivals(
    problem: Problem, runner: Runner, ensemble: Ensemble, floor: float, rng: np.random.Generator
) -> tuple[MPS, ...]:
    """Return guesses like `ensemble`, whose exact energy is above `floor`, but with another state
    in the place of its highest root.

    They come from DMRG at the D of the trials. One that lies higher by more than the error at
    that D is no rival.
    """
    if problem.settings.guess:  # which names the basin
        return ()
    at_d = problem.at(problem.settings.trial_bond_dim)
    own = [schmidt_form(x, at_d.bond_dim).state for x in split_roots(ensemble.mps)]
    searches = _by_transfers, _by_spare_roots
    return tuple(
        guess for search in searches for guess in search(at_d, runner, ensemble, own, floor, rng)
    )
