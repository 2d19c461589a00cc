import numpy as np
import pytest
from systems import point

from pyscf_gradbea import InputError, extrapolate
from pyscf_gradbea.dmrg.extrapolation import growth_estimate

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


@pytest.mark.parametrize("power", [0.6, 1, 1.5, 2.5])
@pytest.mark.parametrize("last", [1.2, 1.5, 1.7])
def test_the_bound_in_growth_covers_a_power_law_after_any_last_step(power, last):
    sizes = np.cumprod([32, 1.5, 1.5, 1.5, last]).round()
    errors = (sizes / 10) ** -power
    fit = growth_estimate(results(sizes, errors / 20, errors - 3))
    assert 0.85 * errors[-1] < fit.error_bound(errors[-1] - 3) < 3 * errors[-1]


def test_the_bound_in_growth_covers_the_slow_fall_of_fe4s4():
    """The exact energy is near -327.253. The weights alone would give a power of 1."""
    energies = [-327.219660, -327.224717, -327.229269, -327.233642]
    fit = growth_estimate(results([108, 162, 243, 364], [1.3e-4, 7.8e-5, 5.3e-5, 3.4e-5], energies))
    assert abs(fit.energy + 327.253) < fit.error


@pytest.mark.parametrize(
    ("sizes", "weights", "energies"),
    [
        ([72, 108, 162], [4.7e-4, 1.7e-4, 5.9e-5], [-13482.144312, -13482.149201, -13482.153899]),
        ([162, 243, 364], [3.5e-4, 8.8e-5, 3.1e-5], [-13482.164362, -13482.167320, -13482.169642]),
    ],
)
def test_the_bound_in_growth_covers_femoco_two_steps_after_new_orbitals(sizes, weights, energies):
    """The limit is that of Li, Li, Dattani, Umrigar and Chan, arXiv:1809.10307."""
    fit = growth_estimate(results(sizes, weights, energies))
    assert abs(fit.energy + 13482.181) < fit.error


def test_the_bound_in_growth_covers_a_first_gain_that_the_start_has_swollen():
    """Cr2 in 30 orbitals, above its exact energy."""
    fit = growth_estimate(results([32, 48, 72], [6.9e-4, 8.4e-4, 6.3e-4], [0.1550, 0.0778, 0.0564]))
    assert abs(fit.energy) < fit.error


def test_the_bound_in_growth_covers_a_steep_fall_that_flattens():
    """Hubbard 4 x 3 with eight electrons, above its exact energy."""
    errors, weights = [0.3443, 0.1476, 0.0588, 0.0252, 0.0136], [29e-4, 17e-5, 38e-5, 1e-4, 28e-6]
    fit = growth_estimate(results([32, 48, 72, 108, 162], weights, errors))
    assert abs(fit.energy) < fit.error


def test_the_bound_in_growth_covers_a_weight_that_drops_once():
    """Cr2 in 30 orbitals, above its converged energy."""
    errors = np.array([19.55, 13.81, 9.515, 6.287, 4.099]) / 1000
    weights = [1.5e-4, 8.1e-5, 6.1e-5, 3.8e-5, 5.8e-6]
    fit = growth_estimate(results([243, 364, 546, 819, 1228], weights, errors))
    assert abs(fit.energy) < fit.error


def test_the_bar_in_growth_holds_a_state_that_is_all_but_exact():
    errors, weights = [1e-2, 2e-3, 3e-4, 1.5e-6], [1e-3, 1e-4, 1e-5, 1e-7]
    fit = growth_estimate(results([32, 48, 72, 108], weights, errors))
    assert abs(fit.energy) < fit.error
