"""Descent on the block entropy area: the paper's protocol, and the faster default."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import expm

from ..mps.entropy import block_entropy_area, significant_form
from ..mps.gradient import bea_gradient
from ..mps.state import MPS
from .direction import PolakRibiere, largest_angle, preconditioner
from .line_search import Found, Move, Probe, sufficient_decrease, to_minimum
from .run import Run
from .schedules import converge, cycle_sweeps, davidson_threshold, pending_gain
from .two_mode import disentangle_bonds

FIRST_STEPS, MAX_STEPS = 6, 12
NEGLIGIBLE = 0.1  # of a recent cycle's gain: the paper's protocol converges DMRG no further


@dataclass
class Disentangler:
    """Takes steps down the BEA. Its memory outlives each DMRG run."""

    run: Run
    directions: PolakRibiere
    line_search: Callable[[Move, Probe, float, float], Found]
    tdvp_sites: int
    angle: float = 0.1

    def _probe(self, state: MPS) -> Probe:
        form = significant_form(state)
        return Probe(state, form, block_entropy_area(form, self.run.objective))

    def _move(self, generator: np.ndarray, state: MPS, angle: float) -> Probe:
        bond_dim = self.run.settings.bond_dim
        return self._probe(
            self.run.engine.evolve(state, angle * generator, bond_dim, self.tdvp_sites)
        )

    def descend(self, u: np.ndarray, state: MPS, steps: int) -> tuple[np.ndarray, MPS]:
        probe = self._probe(state)
        for _ in range(steps):
            gradient = self.run.by_rotation(bea_gradient(probe.form, self.run.objective))
            if np.linalg.norm(gradient) < 1e-9:
                break
            direction = self.directions.direction(gradient)
            generator = direction / largest_angle(direction)
            slope = float(np.vdot(gradient, generator)) / 2
            move = partial(self._move, generator)
            probe, angle, self.angle = self.line_search(move, probe, slope, self.angle)
            if not angle:
                self.directions.forget()
                break
            u = u @ expm(-angle * generator)
        return u, probe.state


def paper_cycles(run: Run) -> Iterator[None]:
    """The paper's Fig. 2a: gradient, one line search, rotated integrals, DMRG."""
    disentangler = Disentangler(run, PolakRibiere(), to_minimum, tdvp_sites=2)
    while True:
        u, _ = disentangler.descend(run.current.u, run.current.state, steps=1)
        sweep, negligible = partial(run.sweep, u), NEGLIGIBLE * run.energy_scale()
        swept = converge(sweep, run.current.state, run.settings.bond_dim, negligible=negligible)
        run.record("descent", u, swept)
        yield


def fast_cycles(run: Run) -> Iterator[None]:
    """Several cheap steps between two DMRG runs, with their number governed by the energy."""
    directions = PolakRibiere()
    disentangler, steps = Disentangler(run, directions, sufficient_decrease, 1), FIRST_STEPS
    while True:
        before = run.current
        run.engine.unload()
        # The entropy of index 1/2 is linear in the Schmidt values, hence the square root.
        directions.scaling = preconditioner(before.state, run.settings.unrestricted, 0.5)
        u, state = disentangler.descend(before.u, before.state, steps)
        # A gradient never exchanges two orbitals, but a search over each bond's angle does.
        u, state = disentangle_bonds(run, u, state)
        scale = max(run.energy_scale(), pending_gain(run.history[-1]))
        sweeps = cycle_sweeps(run.settings.bond_dim, davidson_threshold(scale))
        swept = run.sweep(u, state, sweeps)
        steps = min(steps + 1, MAX_STEPS) if swept.energy < before.energy else max(steps // 2, 1)
        run.record("descent", u, swept)
        yield
