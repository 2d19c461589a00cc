"""The schedule of D, on errors that fall as a known power of D."""

import math

import pytest

from pyscf_gradbea.dmrg.extrapolation import Extrapolation
from pyscf_gradbea.dmrg.growth import Pace, next_step

pytestmark = pytest.mark.fast


def grown(power, accuracy, most=65535):
    """Each step of a run whose error is 0.1 at D = 32, until it has its accuracy or `most`."""
    pace, errors, size, energy, steps = Pace(), None, 32, 0.1, []
    while not (errors and 1.4 * energy <= accuracy or errors and size == most):
        steps.append(step := next_step(pace, energy, errors, size, most, accuracy))
        lower = 0.1 * (32 / step.bond_dim) ** power
        if step.bond_dim > size:
            pace = pace._replace(settled=0).grown(lower, energy - lower, 0, step.bond_dim / size)
        size, energy = step.bond_dim, lower
        errors = (Extrapolation(-energy, 0.4 * energy, 0),) if step.measure else None
        pace = pace.measured(energy, errors, size) if errors else pace
        assert len(steps) < 30
    return steps


@pytest.mark.parametrize("power", [0.7, 1.5, 3])
@pytest.mark.parametrize("needed", [100, 300, 1000, 3000])
def test_a_run_ends_near_the_bond_dim_that_it_needs_and_measures_seldom(power, needed):
    steps = grown(power, 0.14 * (32 / needed) ** power)
    assert needed <= steps[-1].bond_dim <= 1.35 * needed
    assert sum(x.measure for x in steps) <= 3 + math.log(needed / 72, 3)


def test_the_last_bond_dim_that_is_allowed_is_measured():
    assert grown(1.5, 1e-9, most=200)[-1] == (200, True)


def test_a_near_miss_is_made_up_without_another_measurement():
    """Fe4S4, where that measurement would take an hour."""
    pace = Pace(-6.77, power=0.51, margin=1.635, measured_at=1260)
    step = next_step(pace, 0.0, (Extrapolation(-6.77, 4.3, 0),), 1260, 65535, 10)
    assert 1500 < step.bond_dim < 2000 and not step.measure
