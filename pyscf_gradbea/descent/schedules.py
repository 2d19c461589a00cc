"""The DMRG sweeps that each step of the method uses."""

from collections.abc import Callable

from ..backend.messages import Sweep, Swept
from ..mps.state import MPS
from .records import Cycle

MAX_ROUNDS = 8
LOOSEST, TIGHTEST = 1e-5, 1e-12


def truncation_cost(found: Swept | Cycle) -> float:
    """The energy that a sweep loses by truncating: the scale for every tolerance.

    It is the gap to the two-site eigenvalue. While DMRG is still converging that gap can vanish
    or turn negative, so the discarded weight, at a tenth of an energy unit, bounds it from below.
    """
    gap = 0.0 if found.sweep_energy is None else found.energy - found.sweep_energy
    return max(gap, 0.1 * (found.discarded_weight or 0.0))


def pending_gain(found: Swept | Cycle) -> float:
    """How far the one-site sweep went below the two-site one: DMRG has about as far still to go."""
    return 0.0 if found.sweep_energy is None else max(found.sweep_energy - found.energy, 0.0)


def davidson_threshold(cost: float) -> float:
    """A squared residual is an energy error, so it need only be small beside the truncation's."""
    return min(max(2e-3 * cost, TIGHTEST), LOOSEST)


def trial_sweeps(bond_dim: int) -> list[Sweep]:
    """From a first state to a rough energy."""
    return [Sweep(2, bond_dim, 1e-3, 1e-4), *cycle_sweeps(bond_dim, LOOSEST)]


def cycle_sweeps(bond_dim: int, threshold: float) -> list[Sweep]:
    """The two-site sweep moves states between sectors; the other gives the true energy."""
    return [Sweep(2, bond_dim, 10 * threshold, threshold), *relaxing_sweeps(bond_dim, threshold)]


def relaxing_sweeps(bond_dim: int, threshold: float, count: int = 1) -> list[Sweep]:
    """These never raise the energy, and never change the sectors."""
    return [Sweep(1, bond_dim, 0, threshold)] * count


def converge(
    sweep: Callable[[MPS, list[Sweep]], Swept],
    state: MPS,
    bond_dim: int,
    precision: float = 0.5,
    hurried: Callable[[], bool] = lambda: False,
    negligible: float = 0.0,
) -> Swept:
    """DMRG until a round gains less than `precision` times the cost of the truncation, or less
    than `negligible`."""
    threshold, best = LOOSEST, None
    for _ in range(MAX_ROUNDS):
        sweeps = cycle_sweeps(bond_dim, threshold)
        found = sweep(state, [sweeps[0], sweeps[0]._replace(noise=0), sweeps[1]])
        gain = float("inf") if best is None else best.energy - found.energy
        if gain > 0:
            best = found
        tolerance = max(precision * truncation_cost(found), negligible)
        wanted = davidson_threshold(tolerance)
        if gain < max(tolerance, 1e-9) and threshold <= 30 * wanted or hurried():
            break
        useful = davidson_threshold(precision * pending_gain(found))
        state, threshold = found.state, max(wanted, useful, threshold / 1e4)
    assert best
    return best
