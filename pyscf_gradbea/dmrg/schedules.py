"""The DMRG sweeps that each step of the method uses. `unit` is the Hamiltonian's energy unit."""

from typing import NamedTuple, Protocol

from ..backend.messages import Sweep, Swept
from ..mps.state import MPS

TRIAL_BOND_DIM = 32  # below this a sweep's time is mostly overhead
MAX_ROUNDS = 8
CHEAP_BOND_DIM = 64
LOOSEST, TIGHTEST = 1e-5, 1e-12
RESOLVING = 1e-18  # Davidson's threshold that tells levels 1e-7 apart
GROWTH_RATIO = 1.5  # in D. A step can fill that many new states, and about halves the error
ERROR_POWER = 1.5  # of D, by which the error falls on the suite between D = 50 and 400
NOISY_BOND_DIM = 108  # up to which the bonds are still finding their quantum numbers
CUTOFF = 1.5  # in units of the discarded weight per state that a step is expected to leave
SLACK = 0.12  # the share of its gain that a site may leave to the next site and the next step
ABOVE_BOND_DIM = 128  # up to which DMRG sticks enough to repay sweeps at twice the D
ROUNDING = 1e-9  # a smaller gain in energy is none


class Outcome(Protocol):
    """Of DMRG: what the engine returned, or a record of it."""

    @property
    def energy(self) -> float: ...
    @property
    def sweep_energy(self) -> float | None: ...
    @property
    def discarded_weight(self) -> float | None: ...


def truncation_error(swept: Outcome, unit: float) -> float:
    """Return one sweep's truncation error in the energy: the scale for every tolerance.

    It is the gap to the two-site eigenvalue. While DMRG is still converging that gap can vanish
    or turn negative, so the discarded weight, at a tenth of an energy unit, bounds it from below.
    """
    gap = 0.0 if swept.sweep_energy is None else swept.energy - swept.sweep_energy
    return max(gap, 0.1 * unit * (swept.discarded_weight or 0.0))


def pending_gain(swept: Outcome) -> float:
    """Return how far the one-site sweep went below the two-site one: DMRG has about as far still to
    go.
    """
    return 0.0 if swept.sweep_energy is None else max(swept.sweep_energy - swept.energy, 0.0)


def davidson_threshold(
    error: float, unit: float, loosest: float = LOOSEST, tightest: float = TIGHTEST
) -> float:
    """Return Davidson's threshold for an error in the energy.

    A squared residual is an energy error, so it need only be small beside this one.
    """
    return min(max(2e-3 * error / unit, tightest), loosest)


def trial_sweeps(bond_dim: int, thorough: bool = False) -> list[Sweep]:
    """Return the sweeps from a first state to a first energy."""
    further = [Sweep(2, bond_dim, 1e-4, LOOSEST)] * 2 * thorough
    return [
        Sweep(2, bond_dim, 1e-3, 1e-4, slack=SLACK),
        *further,
        *relaxing_sweeps(bond_dim, LOOSEST),
    ]


def cycle_sweeps(bond_dim: int, threshold: float) -> list[Sweep]:
    """Return the sweeps of one cycle.

    The two-site sweep redistributes the states among the quantum numbers; the other gives the true
    energy.
    """
    return [Sweep(2, bond_dim, 10 * threshold, threshold), *relaxing_sweeps(bond_dim, threshold)]


def widest_bond_dim(bond_dim: int) -> int:
    """Return the D from which `sweeps_from_above` come down, or this one if they do not pay."""
    return 2 * bond_dim if bond_dim <= ABOVE_BOND_DIM else bond_dim


def sweeps_from_above(bond_dim: int, threshold: float) -> list[Sweep]:
    """Return sweeps by way of a larger D, for correlations that no single bond has room for."""
    widest = widest_bond_dim(bond_dim)
    wider = widest, round((widest * bond_dim) ** 0.5)
    return [cycle_sweeps(x, threshold)[0] for x in wider] + cycle_sweeps(bond_dim, threshold)


def standard_sweeps(bond_dim: int, error: float, unit: float) -> list[Sweep]:
    """Return the sweeps from a guess that is too wide to need noise, and is still far off."""
    threshold = davidson_threshold(error, unit, loosest=10 * LOOSEST)
    return [Sweep(2, bond_dim, 0, 10 * threshold), *relaxing_sweeps(bond_dim, threshold)]


def growing_sweeps(bond_dim: int, last: Outcome, gain: float, unit: float) -> list[Sweep]:
    """Return the sweeps at a larger D, after one that has gained `gain`."""
    error = max(gain / 2, truncation_error(last, unit))
    return with_slack(cycle_sweeps(bond_dim, davidson_threshold(error, unit)))


def with_slack(sweeps: list[Sweep]) -> list[Sweep]:
    """Return the sweeps for a state that later ones will improve anyway."""
    return [sweep._replace(slack=SLACK) for sweep in sweeps]


def lean_sweep(sweep: Sweep, reached: int, discarded: float) -> Sweep:
    """Return a sweep from a settled state, which had that D and discarded that weight.

    It needs no noise. Each bond keeps only the states that weigh about as much as the last ones on
    the most entangled bond.
    """
    if sweep.bond_dim <= NOISY_BOND_DIM:
        return sweep
    last_weight = discarded / reached * (reached / sweep.bond_dim) ** (ERROR_POWER + 1)
    return sweep._replace(noise=0, cutoff=max(CUTOFF * last_weight, sweep.cutoff))


def relaxing_sweeps(bond_dim: int, threshold: float, count: int = 1) -> list[Sweep]:
    """Return one-site sweeps, which never raise the energy, and never change the quantum numbers of
    a bond.
    """
    return [Sweep(1, bond_dim, 0, threshold)] * count


class Rounds(NamedTuple):
    """DMRG on its way to convergence, in rounds of three sweeps."""

    latest: MPS
    lowest: Swept | None = None
    threshold: float = LOOSEST
    done: int = 0
    converged: bool = False

    @property
    def finished(self) -> bool:
        return self.converged or self.done >= MAX_ROUNDS

    def sweeps(self, bond_dim: int, widen: bool = False) -> list[Sweep]:
        """Return the next round.

        At a small D, DMRG can miss a whole correlation, for which no single bond makes room. So
        `widen` lets the very first sweep keep more states, where that is cheap.
        """
        two_site, one_site = cycle_sweeps(bond_dim, self.threshold)
        wide = min(2 * bond_dim, CHEAP_BOND_DIM) if widen and not self.done else 0
        first = two_site._replace(bond_dim=max(bond_dim, wide))
        return [first, two_site._replace(noise=0), one_site]

    def after(self, swept: Swept, unit: float, precision: float, negligible: float = 0) -> "Rounds":
        """Count a round.

        DMRG has converged once a round gains less than `precision` times the truncation error, or
        less than `negligible`.
        """
        gain = float("inf") if self.lowest is None else self.lowest.energy - swept.energy
        tolerance = max(precision * truncation_error(swept, unit), negligible)
        wanted = davidson_threshold(tolerance, unit)
        useful = davidson_threshold(precision * pending_gain(swept), unit)
        return Rounds(
            latest=swept.state,
            lowest=swept if gain > 0 else self.lowest,
            threshold=max(wanted, useful, self.threshold / 1e4),
            done=self.done + 1,
            converged=gain < max(tolerance, ROUNDING * unit) and self.threshold <= 30 * wanted,
        )
