"""What the worker can do. States come and go as arrays; only the Hamiltonian's MPO stays."""

import os
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from ...mps.algebra import overlap
from ...mps.observables.correlations import mutual_information
from ...mps.products import DensityTerms
from ...mps.roots import root_weights, split_roots
from ...mps.state import MPS
from ..messages import POSITION, Integrals, Measurement, Position, Sweep, Swept
from .convert import to_block2
from .davidson import Meter
from .driver import Driver
from .sweeps import Outcome, bond_stacks, sweep_by_driver, sweep_by_sites
from .tdvp import evolved
from .triple_density import annihilated, excitation_products

REPORT_SECONDS = 0.5  # between two words to the caller, each of which wakes it
NULL_WEIGHT = 1e-14  # a bond's states below this are rounding, and would widen the measured space


class Session(Driver):
    def set_hamiltonian(self, integrals: Integrals | None) -> None:
        self.mpo = None  # frees the old one first
        if integrals is not None:
            if integrals.single != self.single:
                self.single, self.stacks = integrals.single, []
            self.mpo_in_files = integrals.in_files
            self._use_precision(self.single)
            self.mpo = self.builder.build(integrals)
            # Fresh pages cost a tenth of a sweep, so the stacks are kept. Not so with a product
            # MPO: the caller's gradient then needs that memory for environments of its own.
            if self.in_memory and not isinstance(integrals.interaction, DensityTerms):
                self.stacks = self.stacks or bond_stacks(self.driver)

    def _after_site(self, position: Position) -> None:
        self.check_crowding()
        if self.rank == 0 and time.monotonic() > self._next_report:
            self._next_report = time.monotonic() + REPORT_SECONDS
            os.write(1, POSITION % position)

    def sweep(self, state: MPS, sweeps: list[Sweep], free_step: bool = False) -> Swept:
        """Run DMRG.

        Two-site sweeps come first. The very last site has no noise and no cutoff, and no bond is
        full there. So its eigenvalue is the energy of the state that is left.
        """
        ket = self._load(state, sweeps[0].sites, single=self.single)
        # Ranks must agree on every product, which the free step does not see to.
        outcome = self._sweep(ket, sweeps, free_step and not self.communicator)
        result = self._export(ket)
        energies = outcome.energies or tuple(map(self.expectation, split_roots(result)))
        mean = (
            float(np.average(energies, weights=root_weights(result)))
            if energies[1:]
            else energies[0]
        )
        return Swept(result, mean, *outcome[1:], energies if energies[1:] else ())

    def _sweep(
        self, ket: Any, sweeps: list[Sweep], free_step: bool, meter: Meter | None = None
    ) -> Outcome:
        with self._timed("dmrg"):
            problem = self.driver, self.mpo, ket, sweeps
            self.throttle.watch()
            if self.internals:
                stacks = (self.stacks or bond_stacks(self.driver)) if self.in_memory else None
                return sweep_by_sites(*problem, stacks, self._after_site, free_step, meter)
            outcome = sweep_by_driver(*problem, meter)
            self.check_crowding()
            return outcome

    def measure(self, state: MPS) -> Measurement:
        """Measure one state, by a two-site sweep that leaves it as it is."""
        sweep, meter = Sweep(2, state.bond_dim, 0, 1.0, NULL_WEIGHT), Meter()
        self._sweep(self._load(state, 2, single=self.single), [sweep], False, meter)
        return meter.result

    def expectation(self, state: MPS) -> float:
        ket = self._load(state, single=self.single)
        with self._timed("dmrg"):
            return float(self.driver.expectation(ket, self.mpo, ket))

    def residual(self, state: MPS, energy: float, guess: MPS, bond_dim: int) -> tuple[MPS, float]:
        """Return (H − energy)|state>, fitted by one sweep at `bond_dim`, and its norm."""
        ket, driver = self._load(state, 2, single=self.single), self.driver
        bra = driver.adjust_mps(to_block2(driver, guess, "RESIDUAL"), dot=2)[0]
        self.mpo.const_e = -energy
        with self._timed("residual"):
            driver.multiply(bra, self.mpo, ket, 1, 0, bra_bond_dims=[bond_dim])
        self.mpo.const_e = 0.0
        fitted = self._export(bra)  # what `multiply` returns is the least norm along the sweep
        norm = overlap(fitted, fitted) ** 0.5
        return (fitted, norm) if norm > 0 else (guess, 0.0)  # an exact eigenstate has no residual

    def evolve(
        self, state: MPS, generator: np.ndarray, steps: int, sites: int, bond_dim: int
    ) -> MPS:
        """Return exp(Σ K_kl E_kl)|state>, by `steps` steps of projector-splitting TDVP."""
        ket = self._load(state, sites)
        with self._timed("tdvp"):
            ket = evolved(self.driver, self.sector, ket, generator, steps, bond_dim)
        return self._export(ket)

    def mutual_information(self, state: MPS) -> np.ndarray:
        return mutual_information(state, self.throttle.threads)

    def excitation_products(self, bra: MPS | None, state: MPS, count: int) -> np.ndarray:
        ket = self._load(state)
        other = self._load(bra, tag="BRA") if bra else ket
        return excitation_products(self.driver, state.symmetry, other, ket, count)

    def contracted_density(
        self, state: MPS, one: np.ndarray, two: np.ndarray, bond_dim: int
    ) -> np.ndarray:
        with self._timed("fit"):
            moved = annihilated(
                self.driver, state.symmetry, self._load(state, 2), one, two, bond_dim
            )
        with self._timed("density"):
            sites = list(range(self.driver.n_sites))
            masks = [sites[:-1]] * 5 + [sites[-1:]]  # the last index is the further site's
            return excitation_products(
                self.driver, state.symmetry, self._load(state), moved, 3, masks
            ).sum(0)[..., 0]

    def save(self, state: MPS, folder: str, tag: str) -> None:
        """Write the files that `DMRGDriver.load_mps(tag)` reads."""
        self._use_precision(single=False)
        self._enter(state.sector)
        source = Path(self.driver.scratch)
        before = set(source.iterdir())
        self.driver.adjust_mps(to_block2(self.driver, state, tag), dot=2)
        for path in set(source.iterdir()) - before:
            shutil.copyfile(path, Path(folder) / path.name)
