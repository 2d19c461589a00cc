"""The gaps of a spin ladder, their errors, and their exchange coupling."""

from typing import NamedTuple

import numpy as np
from pyscf.data.nist import HARTREE2WAVENUMBER

from .. import DMRGState, Extrapolation, GradBEAOrbitalOptimizer, InputError

# Between the errors of two spins' extrapolations, which lean the same way. With a half, no gap's
# bar exceeds both of its states' own. benchmarks/gaps.py checks it.
CORRELATION = 0.5


class Heisenberg(NamedTuple):
    """The fit of a spin ladder to `H = J S_A·S_B`, so that E(S) = J S(S + 1) / 2. All is in cm⁻¹.

    Attributes:
        J: The exchange coupling. It is positive where the lowest spin lies lowest.
        error: Its error bar, from those of the energies.
        residual: The root mean square by which the energies miss the model. It is NaN for two
            spins, which any J fits.
    """

    J: float
    error: float
    residual: float


class LadderResults:
    spins: list[int]
    accuracy: float
    optimizers: list[GradBEAOrbitalOptimizer]

    @property
    def energies(self) -> np.ndarray:
        """The expectation value of each state in hartree, or NaN before there is one."""
        return np.array([x.e_tot for x in self.optimizers], float)

    @property
    def states(self) -> list[DMRGState | None]:
        """Each spin's `DMRGState`."""
        return [x.state for x in self.optimizers]

    @property
    def irreps(self) -> list[str | None]:
        """The `irrep` of each state."""
        return [state.irrep if state else None for state in self.states]

    @property
    def extrapolations(self) -> list[Extrapolation | None]:
        """The estimate of each spin's exact energy, with its error bar."""
        return [x.extrapolation for x in self.optimizers]

    @property
    def _extrapolated(self) -> np.ndarray:
        """Rows of energies and bars. Without an estimate, the bar is infinite."""
        pairs = zip(self.extrapolations, self.energies)
        return np.transpose([fit[:2] if fit else (energy, np.inf) for fit, energy in pairs])

    @property
    def gaps(self) -> np.ndarray:
        """The extrapolated energies less that of the first spin, in hartree."""
        return self._extrapolated[0] - self._extrapolated[0, 0]

    @property
    def errors(self) -> np.ndarray:
        """The error bar of each gap in hartree. It is infinite where there is no estimate yet."""
        first = (bars := self._extrapolated[1])[0]
        with np.errstate(invalid="ignore"):
            squares = first**2 + bars**2 - 2 * CORRELATION * first * bars
        return np.append(0.0, np.sqrt(np.nan_to_num(squares[1:], nan=np.inf, posinf=np.inf)))

    def _widest_bar(self, k: int) -> float:
        """Return the bar of a spin that gives its gap the accuracy, beside the first spin's bar."""
        if not k or (first := self._extrapolated[1, 0]) > self.accuracy:
            return self.accuracy
        return CORRELATION * first + np.sqrt(self.accuracy**2 - (1 - CORRELATION**2) * first**2)

    @property
    def gaps_cm(self) -> np.ndarray:
        """`gaps` in cm⁻¹."""
        return self.gaps * HARTREE2WAVENUMBER

    @property
    def errors_cm(self) -> np.ndarray:
        """`errors` in cm⁻¹."""
        return self.errors * HARTREE2WAVENUMBER

    @property
    def converged(self) -> np.ndarray:
        """For each gap, whether it is within `accuracy`, and both states have passed the check."""
        checked = np.array([x.converged for x in self.optimizers])
        return checked & checked[0] & (self.errors <= self.accuracy)

    def heisenberg(self) -> Heisenberg:
        """Fit the extrapolated energies to two coupled spins, by least squares."""
        energies, bars = self._extrapolated * HARTREE2WAVENUMBER
        if np.isnan(energies).any():
            raise InputError("the fit needs an energy for every spin; call run() first")
        levels = np.array([x * (x + 2) / 8 for x in self.spins])
        levels, energies = levels - levels.mean(), energies - energies.mean()
        weights = levels / (levels @ levels)
        coupling, used = weights @ energies, weights != 0
        residual = (
            np.sqrt(np.mean((energies - coupling * levels) ** 2)) if levels[2:].size else np.nan
        )
        return Heisenberg(
            float(coupling), float(np.linalg.norm(weights[used] * bars[used])), float(residual)
        )

    def table(self) -> str:
        """Return the results as text, with a line for each spin."""
        irreps = [f"  {x}" if x else "" for x in self.irreps]
        lines = [
            f"{'2S':>3} {'D':>5} {'energy':>17} {'extrapolated gap / mEh':>24} {'gap / cm-1':>20}"
            + "  irrep" * any(irreps)
        ]
        for k, (spin, state) in enumerate(zip(self.spins, self.states)):
            lines.append(
                f"{spin:3} {state.bond_dim if state else 0:5} {self.energies[k]:17.8f} "
                f"{1e3 * self.gaps[k]:14.4f} +- {1e3 * self.errors[k]:6.4f} "
                f"{self.gaps_cm[k]:10.1f} +- {self.errors_cm[k]:6.1f}{irreps[k]}"
                + ("" if self.converged[k] else "  not converged")
            )
        if np.isfinite(self.energies).all():
            coupling, error, residual = self.heisenberg()
            lines.append(
                f"J = {coupling:.1f} +- {error:.1f} cm-1 for H = J S_A.S_B"
                + ("" if np.isnan(residual) else f", with a residual of {residual:.1f} cm-1")
            )
        return "\n".join(lines)
