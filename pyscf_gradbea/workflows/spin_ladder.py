"""The lowest state of each spin, to an accuracy in the gaps between them."""

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib
from pyscf.data.nist import HARTREE2WAVENUMBER

from .. import (
    Checkpoint,
    DMRGState,
    Extrapolation,
    GradBEAOrbitalOptimizer,
    InputError,
    Settings,
    fcidump,
)
from ..system.files import PathLike, Unfailing
from ..system.progress import now_and_then

# Every spin first grows to this D, which ends the steps of the orbitals. So its neighbour gets good
# orbitals, and a limit on time leaves a result for each.
FIRST_BOND_DIM = 108
BOUND_PER_BAR = 2.8  # an optimizer's accuracy is for the distance to the exact energy and its bar
OPEN_SHELL = 0.5, 1.5  # natural occupations


def _checked_spins(spins: Any) -> list[int]:
    listed = list(spins) if isinstance(spins, Iterable) else [spins]
    if len(listed) < 2 or len(set(listed)) < len(listed):
        raise InputError(f"spins must list at least two different values of 2S, got {spins!r}")
    if not all(isinstance(x, (int, np.integer)) and x >= 0 for x in listed):
        raise InputError(f"spins must be values of 2S: whole numbers, 0 or more; got {spins!r}")
    return listed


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


class SpinLadder(lib.StreamObject):
    """Find the lowest state of each total spin, and the gaps between them to an accuracy.

    A state starts from the orbitals and the state of the next lower spin, if that has enough
    unpaired electrons. Results are arrays or lists in the order of `spins`.

    Args:
        source: As for `GradBEAOrbitalOptimizer`. Its own spin does not matter.
        spins: At least two values of 2S. Gaps are measured from the first.
        accuracy: The error bar that you accept on each extrapolated gap, in hartree.
        **options: Those of `Settings`, for each spin. `max_time` is for the whole ladder, and one
            `chkfile` holds every spin. `guess` is for the spin that it has. Each state is the
            lowest of any irrep, unless `wfnsym` or `point_group` is set.

    Attributes:
        optimizers: Each spin's `GradBEAOrbitalOptimizer`, with its orbitals and history.

    Example:
        >>> ladder = SpinLadder(mc, [0, 2, 4], accuracy=1e-4).run()
        >>> ladder.gaps_cm, ladder.errors_cm, ladder.heisenberg()
    """

    _settings: Settings
    _options: dict[str, Any]
    spins: list[int]
    accuracy: float
    optimizers: list[GradBEAOrbitalOptimizer]

    def __init__(
        self, source: Any, spins: Iterable[int], accuracy: float = 1e-3, **options: Any
    ) -> None:
        self.spins = _checked_spins(spins)
        self._template = GradBEAOrbitalOptimizer(source, nroots=1, symmetry="su2")
        self._options = {}
        self.optimizers = [self._template.for_spin(spin) for spin in self.spins]
        self.set(accuracy=accuracy, **options)

    @classmethod
    def from_fcidump(
        cls,
        path: PathLike,
        spins: Iterable[int],
        accuracy: float = 1e-3,
        *,
        nelec: Any = None,
        ecore: float | None = None,
        **options: Any,
    ) -> "SpinLadder":
        """Return the ladder of an FCIDUMP file. `nelec` and `ecore` are as in `fcidump.read`."""
        spins, count = _checked_spins(spins), None if nelec is None else np.sum(nelec)
        return cls(fcidump.read(path, count, min(spins), ecore), spins, accuracy, **options)

    def set(self, **options: Any) -> "SpinLadder":
        """Change options, and return this ladder. Those that do not fit are an `InputError`."""
        options = self._options | options
        settings = self._template.for_spin(self.spins[0], **options).settings
        if (
            not settings.accuracy
            or settings.nroots > 1
            or settings.symmetry != "su2"
            or settings.unrestricted
        ):
            raise InputError("a spin ladder needs an accuracy, one root and symmetry 'su2'")
        guess = settings.guess or ""
        if guess and (guessed := guess.count("a") - guess.count("b")) not in self.spins:
            raise InputError(f"guess has 2S = {guessed}, which is not among the spins")
        for spin, optimizer in zip(self.spins, self.optimizers):
            own = guess if guess and spin == guessed else None
            changes = {"guess": own, "chkgroup": f"{settings.chkgroup} spin {spin}"}
            optimizer.set(**options | changes).check_sanity()
        self.__dict__.update(
            options, _options=options, _settings=settings, stdout=self.optimizers[0].stdout
        )
        return self

    def to_gpu(self) -> "SpinLadder":
        """Return a copy with `device="cuda"`, or with the card that is already named."""
        return self._with([x.to_gpu() for x in self.optimizers])

    def to_cpu(self) -> "SpinLadder":
        """Return a copy with `device="cpu"`."""
        return self._with([x.to_cpu() for x in self.optimizers])

    def _with(self, optimizers: list[GradBEAOrbitalOptimizer]) -> "SpinLadder":
        other = self.copy()
        other.optimizers = optimizers
        return other.set(device=optimizers[0].device)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("spins", "optimizers", "_template", "_options"):
            super().__setattr__(name, value)
        else:
            self.set(**{name: value})

    def kernel(self) -> np.ndarray:
        """Run every spin, or go on from the last call or from `chkfile`, and return `gaps`.

        After Ctrl-C or a `WorkerError`, the results so far are kept.
        """
        deadline = time.monotonic() + (self._settings.max_time or np.inf)
        order, most = np.argsort(self.spins), self._settings.bond_dim
        for lower, k in zip([None, *order], order):
            if time.monotonic() < deadline or lower is None:
                self._begin(k, lower, deadline)
        for k, optimizer in enumerate(self.optimizers):
            bound = BOUND_PER_BAR * (bar := self._widest_bar(k))
            while time.monotonic() < deadline and not (
                optimizer.converged and self._extrapolated[1, k] <= bar
            ):
                if not self._run(
                    k, deadline, accuracy=bound, bond_dim=most, overwrite=False
                ).converged:
                    break
                bound *= 0.7
        self._log().note("%s", self.table())
        return self.gaps

    def _log(self) -> lib.logger.Logger:
        return lib.logger.Logger(Unfailing(self.stdout), self._settings.verbose)

    def _begin(self, k: int, lower: int | None, deadline: float) -> None:
        optimizer, settings = self.optimizers[k], self._settings
        if optimizer.history:
            return
        first = {
            "accuracy": BOUND_PER_BAR * self.accuracy,
            "bond_dim": min(FIRST_BOND_DIM, settings.bond_dim),
        }
        place = settings.chkfile, optimizer.settings.chkgroup
        if settings.chkfile and not settings.overwrite and Checkpoint.exists(*place):
            first["bond_dim"] = min(
                max(first["bond_dim"], Checkpoint(*place).history[-1].bond_dim), settings.bond_dim
            )
        elif lower is not None and not optimizer.settings.guess and (state := self.states[lower]):
            unpaired = np.count_nonzero(np.digitize(state.natural_occupations(), OPEN_SHELL) == 1)
            if unpaired >= self.spins[k]:
                # In delocalized orbitals there may be no spin to flip, and it starts afresh.
                with suppress(InputError):
                    optimizer.set(**first, guess=None).follow(self.optimizers[lower])
        self._run(k, deadline, **first)

    def _run(self, k: int, deadline: float, **options: Any) -> GradBEAOrbitalOptimizer:
        optimizer, log, spin, callback = (
            self.optimizers[k],
            self._log(),
            self.spins[k],
            self._settings.callback,
        )

        def report(envs: dict[str, Any]) -> None:
            fit, cycle = envs["optimizer"].extrapolation, envs["record"]
            estimate = f", extrapolated {fit.energy:.8f} +- {fit.error:.1e}" if fit else ""
            log.note(
                "2S = %d, %s, D = %d: E = %.8f%s",
                spin,
                cycle.stage,
                cycle.bond_dim,
                cycle.energy,
                estimate,
            )
            if callback:
                callback(envs)

        left = max(deadline - time.monotonic(), 1e-3) if deadline < np.inf else None
        verbose = log.verbose if log.verbose > lib.logger.NOTE else 0
        return optimizer.run(
            **options,
            max_time=left,
            verbose=verbose,
            callback=report,
            site_callback=now_and_then(log, f"2S = {spin}"),
        )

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
