"""Search directions on the rotation group. Gradients and steps are antisymmetric (spins, n, n)."""

from collections import deque

import numpy as np

from ..mps.schmidt import schmidt_form
from ..mps.state import MPS
from ..mps.variance import rotation_variances

SMALLEST_VARIANCE = 1e-3


def preconditioner(state: MPS, unrestricted: bool, power: float) -> np.ndarray:
    """1 / (|k − l| × variance^power), an estimate of the inverse curvature of each rotation.

    A rotation crosses |k − l| bonds. Where its generator has little variance, it can turn far.
    """
    variance = rotation_variances(schmidt_form(state))
    variance = variance if unrestricted else variance.mean(0, keepdims=True)
    sites = np.arange(state.sector.norb)
    return (variance + SMALLEST_VARIANCE) ** -power / np.maximum(abs(sites[:, None] - sites), 1)


def largest_angle(generator: np.ndarray) -> float:
    return float(np.linalg.norm(generator, 2, axis=(1, 2)).max())


class PolakRibiere:
    """Conjugate gradients, preconditioned by the elementwise `scaling`."""

    def __init__(self, scaling: np.ndarray | float = 1.0) -> None:
        self.scaling = scaling
        self.last: tuple[np.ndarray, np.ndarray] | None = None

    def forget(self) -> None:
        self.last = None

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        direction = -self.scaling * gradient
        if self.last is not None:
            old_gradient, old_direction = self.last
            share = np.vdot(self.scaling * gradient, gradient - old_gradient)
            share /= np.vdot(self.scaling * old_gradient, old_gradient)
            bent = direction + max(share, 0.0) * old_direction
            if np.vdot(bent, gradient) < 0:
                direction = bent
        self.last = gradient, direction
        return direction


class LBFGS:
    """Quasi-Newton steps, from an inverse Hessian that starts as a multiple of `scaling`."""

    def __init__(self, scaling: np.ndarray, memory: int = 30) -> None:
        self.scaling = scaling
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=memory)

    def learn(self, step: np.ndarray, gradient_change: np.ndarray) -> None:
        sizes = np.linalg.norm(step) * np.linalg.norm(gradient_change)
        if np.vdot(step, gradient_change) > 1e-3 * sizes:
            self.pairs.append((step, gradient_change))

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """Its length means nothing until a pair has been learnt."""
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
