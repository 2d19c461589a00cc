"""Line searches on the BEA. The state moves by TDVP under the disentangler (the paper's Eq. 11).

The state exp(τ Σ K_kl E_kl)|ψ> belongs to the orbitals u @ expm(−τK). K is scaled so that τ is
the largest angle of the rotation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..mps.roots import RootForms
from ..mps.state import MPS

MAX_ANGLE = 0.3  # of one TDVP step, beyond which its splitting error shows
MIN_ANGLE = 1e-6


class Probe(NamedTuple):
    state: MPS
    forms: RootForms
    bea: float


Move = Callable[[MPS, float], Probe]


class Step(NamedTuple):
    """`angle` is 0 where nothing lower was found. `guess` is where to begin next time."""

    probe: Probe
    angle: float
    guess: float


def _parabola_minimum(rise: float, slope: float, angle: float) -> float:
    curvature = (rise - slope * angle) / angle**2
    return -slope / (2 * curvature) if curvature > 0 else np.inf


def sufficient_decrease(move: Move, start: Probe, slope: float, angle: float) -> Step:
    """Take the first step that is good enough, which is usually the first one tried."""
    for _ in range(4):
        probe = move(start.state, angle)
        best = _parabola_minimum(probe.bea - start.bea, slope, angle)
        guess = float(np.clip(np.clip(best, angle / 4, 2 * angle), MIN_ANGLE, MAX_ANGLE))
        if probe.bea - start.bea < 0.1 * slope * angle:
            return Step(probe, angle, guess)
        angle = guess
    return Step(start, 0.0, angle)


def to_minimum(move: Move, start: Probe, slope: float, angle: float) -> Step:
    """Evolve in steps of about `angle` / 2 while the BEA falls, then interpolate the minimum."""
    probe, step, guess = sufficient_decrease(move, start, slope, angle / 2)
    if not step:
        return Step(start, 0.0, 2 * guess)
    before, total = start.bea, step
    while total < np.pi / 2:
        after = move(probe.state, step)
        if after.bea >= probe.bea:
            shift = step * (before - after.bea) / (2 * (before - 2 * probe.bea + after.bea))
            closer = move(probe.state, shift)
            if closer.bea < probe.bea:
                probe, total = closer, total + shift
            break
        before, probe, total = probe.bea, after, total + step
    return Step(probe, total, min(total, MAX_ANGLE))
