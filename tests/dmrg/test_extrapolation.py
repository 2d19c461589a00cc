import numpy as np
import pytest
from systems import point

from pyscf_gradbea import InputError, extrapolate

pytestmark = pytest.mark.fast


def results(sizes, weights, energies):
    return [point(int(d), e, w) for d, w, e in zip(sizes, weights, energies)]


def test_the_limit_of_a_power_law_lies_within_the_bar_for_any_steps_and_order():
    rng = np.random.default_rng(0)
    for _ in range(200):
        sizes = rng.permutation(np.cumprod([50, *rng.uniform(1.2, 2.5, 3)]).round())
        errors = (sizes / 10) ** -rng.uniform(1, 3)
        fit = extrapolate(results(sizes, errors / 20, errors - 3))
        assert abs(fit.energy + 3) < min(fit.error, 0.4 * errors.min())
        assert fit.energy + fit.slope * errors.min() / 20 == pytest.approx(errors.min() - 3)


def test_two_points_give_their_line():
    fit = extrapolate(results([100, 200], [3e-4, 1e-4], [-2.9985, -2.9995]))
    assert (fit.energy, fit.slope) == pytest.approx((-3, 5))


def test_no_estimate_lies_above_a_variational_energy():
    rng, estimates = np.random.default_rng(1), 0
    for count in rng.integers(2, 6, 500):
        points = rng.integers(10, 16, count), 10 ** rng.uniform(-14, -2, count), rng.random(count)
        try:
            fit = extrapolate(results(*points))
        except InputError:
            continue
        estimates += 1
        assert fit.energy <= points[2].min() and 0 <= fit.error < np.inf
    assert estimates > 100


def test_cr2_where_the_weight_hardly_falls():
    """A line through these points ends far below FCI."""
    weights, energies = [3.20e-04, 2.57e-04, 2.09e-04], [-2086.247273, -2086.248814, -2086.249634]
    fit = extrapolate(results([32, 48, 64], weights, energies))
    assert abs(fit.energy + 2086.250462) < fit.error


@pytest.mark.parametrize(
    "points",
    [
        ([1e-4], [-1]),
        ([2e-4, 1e-4], [-1.1, -1]),
        ([1e-4, 1e-4], [-1, -2]),
        ([2e-4, 1e-4], [-1, -1]),
    ],
)
def test_no_estimate(points):
    with pytest.raises(InputError):
        extrapolate(results([100, 200], *points))
