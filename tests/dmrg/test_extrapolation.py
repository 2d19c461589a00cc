import numpy as np
import pytest

from pyscf_gradbea import InputError, extrapolate
from pyscf_gradbea.dmrg.extrapolation import DMRGResult


def results(weights, energies):
    return [DMRGResult(100 + i, e, e, w) for i, (w, e) in enumerate(zip(weights, energies))]


def test_a_clean_line_gets_a_fifth_of_the_distance():
    weights = np.array([4e-4, 2e-4, 1e-4])
    assert extrapolate(results(weights, 5 * weights - 3)) == pytest.approx((-3, 1e-4, 5))


def test_scatter_gets_the_standard_error():
    weights, energies = [4e-4, 3e-4, 2e-4, 1e-4], [-2.997, -2.9992, -2.9985, -2.9998]
    (slope, intercept), covariance = np.polyfit(weights, energies, 1, cov=True)
    expected = intercept, np.sqrt(covariance[1, 1]), slope
    assert extrapolate(results(weights, energies)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "points", [([1e-4], [-1]), ([2e-4, 1e-4], [-2, -1]), ([1e-4, 1e-4], [-1, -2])]
)
def test_no_line(points):
    with pytest.raises(InputError):
        extrapolate(results(*points))
