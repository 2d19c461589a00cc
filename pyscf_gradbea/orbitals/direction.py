"""Search directions on the rotation group. Gradients and steps are antisymmetric (spins, n, n)."""

from typing import NamedTuple

import numpy as np

from ..mps.observables.variance import rotation_variances
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS

SMALLEST_VARIANCE = 1e-3
LBFGS_PAIRS = 30


def preconditioner(state: MPS, unrestricted: bool, power: float) -> np.ndarray:
    """Return 1 / (|k − l| × variance^power), an estimate of the inverse curvature of each rotation.

    A rotation crosses |k − l| bonds. Where its generator has little variance, it can turn far.
    """
    variance = rotation_variances(schmidt_form(state))
    variance = variance if unrestricted else variance.mean(0, keepdims=True)
    sites = np.arange(state.sector.norb)
    return (variance + SMALLEST_VARIANCE) ** -power / np.maximum(abs(sites[:, None] - sites), 1)


def largest_angle(generator: np.ndarray) -> float:
    return float(np.linalg.norm(generator, 2, axis=(1, 2)).max())


class Direction(NamedTuple):
    gradient: np.ndarray
    direction: np.ndarray


def polak_ribiere(
    gradient: np.ndarray, last: Direction | None, scaling: np.ndarray | float = 1.0
) -> Direction:
    """Return the next direction of conjugate gradients, preconditioned by the elementwise
    `scaling`.
    """
    direction = -scaling * gradient
    if last is not None:
        share = np.vdot(scaling * gradient, gradient - last.gradient)
        share /= np.vdot(scaling * last.gradient, last.gradient)
        bent = direction + max(share, 0.0) * last.direction
        if np.vdot(bent, gradient) < 0:
            direction = bent
    return Direction(gradient, direction)


class LBFGS(NamedTuple):
    """Quasi-Newton steps, from an inverse Hessian that starts as a multiple of `scaling`.

    SciPy's would own the loop and search along each line. Here every energy costs a DMRG sweep,
    the origin moves with each step, and a checkpoint must hold the pairs.
    """

    scaling: np.ndarray
    pairs: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def learn(self, step: np.ndarray, gradient_change: np.ndarray) -> "LBFGS":
        sizes = np.linalg.norm(step) * np.linalg.norm(gradient_change)
        if np.vdot(step, gradient_change) <= 1e-3 * sizes:
            return self
        return self._replace(pairs=(*self.pairs, (step, gradient_change))[-LBFGS_PAIRS:])

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """Return the next step. Its length means nothing until a pair has been learnt."""
        rest, shares = gradient.copy(), []
        for step, change in reversed(self.pairs):
            shares.append(np.vdot(step, rest) / np.vdot(step, change))
            rest -= shares[-1] * change
        rest *= self.scaling
        if self.pairs:
            step, change = self.pairs[-1]
            rest *= np.vdot(step, change) / np.vdot(change, self.scaling * change)
        for (step, change), share in zip(self.pairs, reversed(shares)):
            rest += step * (share - np.vdot(change, rest) / np.vdot(step, change))
        return -rest
