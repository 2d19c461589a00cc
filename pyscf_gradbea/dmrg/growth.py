"""The schedule of D: which comes next, and when the error is worth measuring.

Measuring takes about twice as long as a step in D. In between, the error is forecast from the last
gain. A forecast only plans the work: no result and no error bar rests on it.
"""

import math
from typing import NamedTuple

from .error import Errors, bound
from .schedules import ERROR_POWER, GROWTH_RATIO, TRIAL_BOND_DIM

AIM = 0.9  # the share of the accuracy at which the last step aims
SETTLING = 0.15  # the share of the error that one-site sweeps take off after a step
USUAL_BOUND, WIDEST_BOUND = 1.5, 1.7  # times the error. A wider one shrinks as D grows
SHORTEST_STEP, LONGEST_STEP = 1.2, 1.7  # in D. A shorter one gains too little; a longer one lags
# While the accuracy is more than so many steps away, the error is measured at this D, and whenever
# D has tripled. So a run that is cut short has an estimate.
FAR, FIRST_MEASURED, MEASURED_RATIO = 2, 72, 3
SLOWEST_POWER = 0.3  # that of a state too far from the exact one for a measurement


class Pace(NamedTuple):
    """How fast the error falls as D grows.

    Attributes:
        limit: The forecast of the exact energy, plus what one-site sweeps have yet to gain.
        gain: That of the last step in D.
        settled: What one-site sweeps have gained since.
        step: The logarithm of that step's ratio.
        power: The power of D by which the error falls.
        margin: The error's bound over the error.
        measured_at: The D of the last measurement.
        repeats: The steps that were made at the present D since it was reached.
        turned: Whether the orbitals have moved since the last step in D.
    """

    limit: float = -math.inf
    gain: float = 0.0
    settled: float = 0.0
    step: float = 0.0
    power: float = ERROR_POWER
    margin: float = USUAL_BOUND
    measured_at: int = 0
    repeats: int = 0
    turned: bool = False

    def grown(self, energy: float, gain: float, settled: float, ratio: float) -> "Pace":
        """Return the pace after a two-site sweep at `ratio` times the D has gained `gain`."""
        gain, step, power = max(gain + self.settled, 0.0), math.log(ratio), self.power
        # The first gains still hold the start's error.
        if self.measured_at and gain and self.gain and not self.turned:
            power = (power + max(math.log(self.gain / gain * step / self.step) / step, 0)) / 2
        limit = energy + settled - (1 - SETTLING) * gain / math.expm1(power * step)
        if self.turned:  # the first gain after orbital steps is too small to forecast by
            limit = min(limit, self.limit)
        return Pace(limit, gain, settled, step, power, self.margin, self.measured_at)

    def measured(self, energy: float, errors: Errors, bond_dim: int) -> "Pace":
        """Return the pace after a measurement, which may have given no `errors`."""
        error, power = max((-x.energy for x in errors), default=math.inf), self.power
        margin = (
            min(bound(errors) / error, WIDEST_BOUND)
            if errors and error and self.measured_at
            else self.margin
        )
        if self.gain and error:
            unsettled = error + max(self.settled, 0)
            power = max(math.log1p(self.gain / unsettled) / self.step, SLOWEST_POWER)
            error = min(error, self.gain / math.expm1(power * self.step))
        return self._replace(limit=energy - error, power=power, margin=margin, measured_at=bond_dim)


class Step(NamedTuple):
    bond_dim: int
    measure: bool


def next_bond_dim(reached: int, goal: int) -> int:
    """Return the next D. The last two steps are even, since a very short one would tell nothing."""
    step = max(GROWTH_RATIO * reached, TRIAL_BOND_DIM)
    return goal if goal <= step else max(round(min(step, (reached * goal) ** 0.5)), TRIAL_BOND_DIM)


def next_step(
    pace: Pace, energy: float, errors: Errors | None, reached: int, most: int, accuracy: float
) -> Step:
    """Return the next step from states of this mean `energy`, which are not yet accurate.

    If one step can reach the accuracy, it is only as long as that needs. A fresh error bar holds
    for the next state too, so where it leaves enough room, that state is not measured.
    """
    error, fresh = energy - pace.limit, pace.measured_at == reached
    due = max(FIRST_MEASURED, MEASURED_RATIO * pace.measured_at)
    far = pace.margin * error > accuracy * GROWTH_RATIO ** (pace.power * (1 + FAR))
    due = min(due, most) if far or not pace.measured_at else most
    if not fresh and (pace.margin * error <= accuracy or reached >= due):
        return Step(reached, True)
    bar = max(x.error for x in errors) if errors and fresh else math.inf
    error = error if errors or not fresh else math.inf
    aim = (AIM if fresh else 1) * accuracy / pace.margin
    for wanted, measure in (AIM * (accuracy - bar), False), (aim, aim + bar > accuracy):
        needed = math.log(max(error / wanted, 1)) / pace.power if wanted > 0 else math.inf
        last = min(reached * max(math.exp(min(needed, FAR)), SHORTEST_STEP), most)
        if needed <= math.log(LONGEST_STEP):
            return Step(math.ceil(last), measure or last == most)
    bond_dim = next_bond_dim(reached, math.ceil(last))
    return Step(bond_dim, bond_dim >= due)
