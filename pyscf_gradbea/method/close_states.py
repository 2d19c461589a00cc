"""Tells a state from the next ones, by spare roots that grow beside it until the gaps are known.

A mixture of close eigenstates has a small variance and a large error, so no extrapolation sees it.
The functions here judge measured numbers, and run no DMRG.
"""

from typing import NamedTuple

import numpy as np

from .race import possible_gain

COUPLING = 0.25  # that truncation leaves between two roots, as a share of their error
HIDDEN = 0.25  # the share of the accuracy that close states may hide
STILL_TO_FALL = 2  # times a gap's last fall, as if it followed 1/D
SAME = 0.7  # the squared overlap above which two states count as one


class Levels(NamedTuple):
    """The roots of one DMRG run at a small D, in rising order, beside the best states.

    `overlaps` are at [root, best state], and `exact` is the estimate for those states' mean energy.
    `residual` is what Davidson's method was allowed to leave.
    """

    energies: np.ndarray
    variances: np.ndarray
    overlaps: np.ndarray
    exact: float
    residual: float = 0.0

    @property
    def nroots(self) -> int:
        """The number of wanted roots. The rest are spare."""
        return self.overlaps.shape[1]

    @property
    def level(self) -> float:
        """The mean energy of the wanted roots."""
        return float(self.energies[: self.nroots].mean())

    def after(self, earlier_level: float, truncated: bool) -> "Levels":
        """Return these levels with an `exact` energy that does not rest on the best states alone.

        A mixture takes its own error for too small, and would so vouch for itself. The roots are
        therefore taken to have as far to go as their last step in D has brought them.
        """
        own = 2 * self.level - earlier_level
        return self._replace(exact=min(self.exact, own) if truncated else np.inf)

    @property
    def gaps(self) -> np.ndarray:
        """How far each spare root lies above the highest wanted one, at this D."""
        return self.energies[self.nroots :] - self.energies[self.nroots - 1]

    @property
    def nearest(self) -> np.ndarray:
        """Orthonormal combinations of the roots, as columns, that are most like the best states."""
        return np.linalg.svd(self.overlaps, full_matrices=False)[0]

    @property
    def errors(self) -> np.ndarray:
        """Each root's truncation error, in proportion to its variance."""
        weights = np.mean(self.nearest**2, axis=1)
        error, variance = weights @ self.energies - self.exact, weights @ self.variances
        return max(error, 0) * self.variances / variance if variance else 0 * self.variances

    @property
    def unconverged(self) -> float:
        """What the residual may hide of the states above the roots, by Temple's bound."""
        return self.residual**2 / (max(self.gaps[-1], self.residual) or 1)


def gaps_and_errors(levels: Levels) -> tuple[np.ndarray, np.ndarray]:
    """Return each spare root's extrapolated gap to the highest wanted one, and the larger of the
    two roots' errors."""
    errors, count = levels.errors, levels.nroots
    exact = levels.energies - errors
    return exact[count:] - exact[count - 1], np.maximum(errors[count:], errors[count - 1])


def spans(overlaps: np.ndarray) -> bool:
    """Return whether the states of the rows span those of the columns, given their overlaps."""
    return bool(np.linalg.svd(overlaps, compute_uv=False).min() ** 2 > SAME)


def admixed_energy(levels: Levels) -> float:
    """Return the most by which a best state lies too high, for the spare roots that it holds."""
    own = np.linalg.eigvalsh(levels.nearest.T * levels.energies @ levels.nearest)
    return float(np.max(own - levels.energies[: levels.nroots]))


def are_lowest(levels: Levels, accuracy: float) -> bool:
    """Return whether the best states are the lowest roots, to the accuracy."""
    return spans(levels.overlaps) and admixed_energy(levels) <= HIDDEN * accuracy


def are_resolved(
    levels: Levels, accuracy: float, earlier_gap: float = 0.0, wary: bool = True
) -> bool:
    """Return whether the spare roots can be dropped, since none can lower a wanted one by much.

    If the wanted roots are the best states, two independent runs agree on them, and it is enough
    that no level can cross. Otherwise the roots must stand by themselves: in a model of two levels,
    the coupling that truncation leaves must hardly shift them.

    The orbitals suit the best states, so a state of another character catches up as D grows. The
    lowest gap is therefore taken to go on falling, if it has since the `earlier_gap` of the last D.
    While even the highest spare root lies within the errors, the levels form a band. Sweeps
    can miss a member of it, so a `wary` judge takes no gap for known.
    """
    gaps, errors = gaps_and_errors(levels)
    if (fall := earlier_gap - levels.gaps[0]) > 0:
        gaps[0] = min(gaps[0], max(levels.gaps[0] - STILL_TO_FALL * fall, 0))
    if wary and levels.gaps[-1] < errors.max():
        gaps[0] = 0
    hidden = np.hypot(gaps / 2, COUPLING * errors) - gaps / 2
    if are_lowest(levels, accuracy):
        hidden = np.minimum(hidden, possible_gain(gaps, errors))
    hidden = np.maximum(hidden, levels.unconverged - gaps)
    return bool(hidden.max() <= HIDDEN * accuracy)
