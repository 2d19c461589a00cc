"""Finds states in other basins, which no sweep from the best state would reach.

Two fragments with the wrong share of the electrons are an exact eigenstate, and so is a state of
the wrong symmetry. No residual shows either. Only other starts do: spare roots, which find the
states next to the best one, and electrons that are moved from fragment to fragment.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from ..backend.messages import Swept
from ..dmrg.ensemble import Ensemble
from ..dmrg.random_states import in_irrep
from ..dmrg.runner import Runner
from ..dmrg.schedules import (
    RESOLVING,
    cycle_sweeps,
    davidson_threshold,
    trial_sweeps,
    truncation_error,
)
from ..dmrg.shortcuts import ROUGH, USUAL, Shortcuts
from ..dmrg.side_by_side import side_by_side
from ..mps.algebra import overlap
from ..mps.roots import join_roots, recombined, split_roots
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from .close_states import SAME, Levels, spans
from .fragments import fragments, mixed_valence_centres, transferred
from .guesses import first_guess, other_mean_fields, own_mean_field, with_spare_roots
from .problem import Problem
from .race import may_win, possible_gain
from .records import SpareRoots

ISOMER_ROUNDS = 3  # a moved electron falls back about one time in five
ERROR_PER_CUT = 300  # about the ratio of the whole error to that of one truncation


def _rough(problem: Problem) -> Shortcuts:
    return USUAL if problem.settings.point_group else ROUGH


def _tried(
    problem: Problem, runner: Runner, u: np.ndarray, guesses: list[MPS]
) -> Iterator[tuple[Swept, list[int]]]:
    """Yield the result of `Runner.sweep_all` for a trial from each guess."""
    sweeps = trial_sweeps(bond_dim := problem.settings.trial_bond_dim, thorough=True)
    return side_by_side(
        runner, lambda own, x: own.sweep_all(u, x, sweeps, _rough(problem)), guesses, bond_dim
    )


def _overlaps(states: list[MPS], ensemble: Ensemble) -> np.ndarray:
    return np.array([[overlap(state, root.mps) for root in ensemble.roots] for state in states])


def same_states(first: Ensemble, second: Ensemble) -> bool:
    """Return whether the roots span one space. They must be in the same orbitals."""
    return spans(_overlaps([root.mps for root in first.roots], second))


def _cut_roots(ensemble: Ensemble, bond_dim: int) -> list[MPS]:
    return [schmidt_form(x, bond_dim).state for x in split_roots(ensemble.mps)]


def valence_isomer(
    problem: Problem, runner: Runner, ensemble: Ensemble, rng: np.random.Generator
) -> MPS | None:
    """Return a new state that has an electron on another open-shell centre, if any.

    In a mixed-valence complex it can lie as low as the best state. Its ligands must relax, so it is
    swept by itself: a spare root would fall into the best state's own excitations.
    """
    u, bond_dim, own = ensemble.u, problem.settings.trial_bond_dim, ensemble.roots[0].mps
    hamiltonian = runner.rotated(u)
    centres = mixed_valence_centres(hamiltonian, own)
    for _round in range(ISOMER_ROUNDS):
        moved = transferred(hamiltonian, centres, 1, own, bond_dim, rng)
        guesses = [in_irrep(x, problem.group(u), bond_dim, rng) for x in moved]
        for swept, _ in _tried(problem, runner, u, guesses):
            if np.square(_overlaps([swept.state], ensemble)).sum() < 1 - SAME:
                return schmidt_form(swept.state).state
    return None


def swept_with_spare_roots(
    problem: Problem,
    runner: Runner,
    ensemble: Ensemble,
    last: SpareRoots | None,
    bond_dim: int,
    exact: float,
    rng: np.random.Generator,
    isomer: MPS | None = None,
) -> tuple[Swept, list[int], Levels] | None:
    """Sweep the best states beside spare roots: the `last` at a larger D, or else new ones.

    An `isomer` takes the place of one of the new ones.

    Returns:
        All roots, the numbers of those with the wanted angular momentum, and their levels beside
        the `exact` mean energy. None if the space has no further state.
    """
    count = len(ensemble.roots)
    if last:
        threshold = davidson_threshold(last.error / 2, problem.unit, tightest=RESOLVING)
        guess, sweeps, shortcuts = last.joint, cycle_sweeps(bond_dim, threshold), problem.shortcuts
    else:
        own = _cut_roots(ensemble, bond_dim)
        states = [*own, isomer] if isomer else own
        joint, given = join_roots(states, np.ones(len(states)), bond_dim), len(states) - len(own)
        guess = with_spare_roots(problem, runner, ensemble.u, joint, bond_dim, rng, given)
        if guess.nroots == len(own):
            return None
        sweeps, shortcuts = trial_sweeps(bond_dim, thorough=True), _rough(problem)
    swept, wanted = runner.sweep_all(ensemble.u, guess, sweeps, shortcuts, (bond_dim,))
    if len(wanted) <= count:
        return None
    roots = split_roots(swept.state)
    energies, variances = np.array(swept.energies)[wanted], np.array(swept.points[0])[:, 1]
    overlaps = _overlaps([roots[k] for k in wanted], ensemble)
    residual = sweeps[-1].threshold ** 0.5 * problem.unit
    return swept, wanted, Levels(energies, variances, overlaps, exact, residual)


def _by_spare_roots(
    problem: Problem, runner: Runner, ensemble: Ensemble, floor: float, rng: np.random.Generator
) -> Iterator[MPS]:
    bond_dim = problem.settings.trial_bond_dim
    if not (found := swept_with_spare_roots(problem, runner, ensemble, None, bond_dim, floor, rng)):
        return
    (swept, wanted, levels), count = found, len(ensemble.roots)
    # The space of the wanted roots falls into the part that is most like `ensemble`, and the rest.
    parts = np.hsplit(np.linalg.svd(levels.overlaps)[0], [count])
    (ours, turn), (theirs, other_turn) = (np.linalg.eigh(x.T * levels.energies @ x) for x in parts)
    each = np.eye(swept.state.nroots)
    states = (np.hstack(parts) @ block_diag(turn, other_turn)).T @ each[wanted]
    gaps, error = theirs - ours[-1], np.dot(ensemble.weights, ours) - floor
    runner.log.info("spare roots lie %s higher, to within %.1e", gaps, error)
    rest = np.vstack([states[: count - 1], np.delete(each, wanted, 0)])
    for state in states[count:][possible_gain(gaps - error, error) > 0]:
        yield schmidt_form(recombined(swept.state, np.vstack([rest, state]))).state


def by_transfers(
    problem: Problem, runner: Runner, ensemble: Ensemble, floor: float, rng: np.random.Generator
) -> Iterator[MPS]:
    """Yield guesses like `ensemble`, with electrons moved between fragments in its highest root."""
    u, bond_dim, count = ensemble.u, problem.settings.trial_bond_dim, len(ensemble.roots)
    hamiltonian, mps = runner.rotated(u), ensemble.roots[0].mps
    moved = transferred(hamiltonian, fragments(hamiltonian), 2, mps, bond_dim, rng)
    projected = (in_irrep(x, problem.group(u), bond_dim, rng) for x in moved)
    # With spare roots, since the fragments' spins can stick as their charges do.
    guesses = [with_spare_roots(problem, runner, u, x, bond_dim, rng) for x in projected]
    for swept, wanted in _tried(problem, runner, u, guesses):
        roots, energies = split_roots(swept.state), swept.energies or [swept.energy]
        new = [k for k in wanted if np.square(_overlaps([roots[k]], ensemble)).sum() < SAME]
        error = ensemble.energy - floor + ERROR_PER_CUT * truncation_error(swept, problem.unit)
        if new and may_win(energies[new[0]] - ensemble.energies[-1] - error, error):
            own = _cut_roots(ensemble, bond_dim)
            states = [*own[: count - 1], *own[count:], schmidt_form(roots[new[0]]).state]
            yield join_roots(states, np.ones(len(states)) / len(states))


def by_mean_fields(
    problem: Problem,
    runner: Runner,
    ensemble: Ensemble,
    densities: tuple[np.ndarray, ...] | None,
    rng: np.random.Generator,
) -> Iterator[MPS]:
    """Yield states in the orbitals of `ensemble`, from the mean fields of these densities.

    With None, `ensemble` is inherited from another spin or geometry, and they are sought here.
    """
    u, bond_dim = ensemble.u, problem.settings.trial_bond_dim
    if densities is None:
        own = own_mean_field(problem, rng)
        others = other_mean_fields(problem, runner, own, rng)
        densities = tuple(x.density for x in (own, *others))
    turned = (u.transpose(0, 2, 1) @ density @ u for density in densities)
    guesses = [first_guess(problem, runner, u, x, bond_dim, rng) for x in turned]
    sweeps = trial_sweeps(bond_dim, thorough=True)
    for swept in side_by_side(
        runner, lambda own, x: own.sweep(u, x, sweeps, _rough(problem)), guesses, bond_dim
    ):
        yield schmidt_form(swept.state).state


def near_candidates(
    problem: Problem, runner: Runner, ensemble: Ensemble, floor: float, rng: np.random.Generator
) -> tuple[MPS, ...]:
    """Return guesses like `ensemble`, whose exact energy is above `floor`, but with another state
    in the place of its highest root.

    They come from DMRG at the D of the trials. One that lies higher by more than the error at
    that D is no candidate.
    """
    if problem.settings.guess:  # which names the basin
        return ()
    searches = by_transfers, _by_spare_roots
    return tuple(
        guess for search in searches for guess in search(problem, runner, ensemble, floor, rng)
    )
