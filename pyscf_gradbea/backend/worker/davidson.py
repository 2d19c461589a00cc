"""Davidson's method with a free last step, in the place of block2's own at loose thresholds.

Each product with H gives a residual, and so the next correction. The following product only tells
how far to go along it, which hardly changes from site to site. So that length is measured now and
then, and the last correction is taken on trust. A sweep then needs about one product for each site.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import block2
import numpy as np

from ..messages import Measurement, Sweep

Multiply = Callable[[np.ndarray, np.ndarray, float], None]  # adds the product to its second

TRUSTED_SITES = 8  # after so many, the length is measured again
# So it is where a step promises so many times the gain of the measured one. A length that is too
# long leaves a larger residual to the next site, and would feed on itself.
TRUSTED_GAIN = 4
MOST_PRODUCTS = 30
LEVEL_SHIFT = 0.01  # keeps the preconditioner finite
LEAST_LEFT = 0.03  # of its gain: no step is trusted to leave less


class Davidson:
    """`length` is the best one for a correction, and `left` the share of its gain that remains."""

    def __init__(self) -> None:
        self.length, self.left, self.trusted, self.trusted_gain = 0.0, 1.0, 0, 0.0

    def solve(self, multiply: Multiply, x: np.ndarray, diagonal: np.ndarray, sweep: Sweep) -> float:
        """Improve the unit vector x in place. Return its energy before the free step."""
        basis, images = np.empty((2, MOST_PRODUCTS, len(x)), x.dtype)
        basis[0], small = x, np.zeros((MOST_PRODUCTS,) * 2)
        gains: list[float] = []
        for k in range(MOST_PRODUCTS):
            images[k] = 0
            multiply(basis[k], images[k], 1.0)
            if not k:
                offset = float(x @ images[0])  # taken off H, or rounding would hide the gains
            images[k] -= offset * basis[k]
            small[k, : k + 1] = basis[: k + 1] @ images[k]
            values, vectors = np.linalg.eigh(small[: k + 1, : k + 1])
            energy, weights = float(values[0]), vectors[:, 0].astype(x.dtype)
            x[:] = weights @ basis[: k + 1]
            residual = weights @ images[: k + 1] - energy * x
            correction = _correction(x, residual, diagonal - (offset + energy))
            gains.append(float(correction @ residual))
            gained, square = small[0, 0] - energy, float(residual @ residual)
            if k == 1:
                self.length, self.left = min(gained / gains[0], 1.2), gains[1] / gains[0]
                self.trusted, self.trusted_gain = TRUSTED_SITES, TRUSTED_GAIN * gains[0]
            left = min(max(self.left, gains[k] / gains[k - 1] if k else 0, LEAST_LEFT), 1)
            if square < sweep.threshold:
                break
            gain = self.length * gains[k]
            near = left * square < sweep.threshold or left * gain < sweep.slack * (gained + gain)
            trusted = self.trusted > 0 and gains[k] < self.trusted_gain
            if near and trusted or k + 1 == MOST_PRODUCTS:
                break
            for _ in range(2):
                correction -= (basis[: k + 1] @ correction) @ basis[: k + 1]
            basis[k + 1] = correction / np.linalg.norm(correction)
        self.trusted -= 1
        x -= float(self.length) * correction
        x /= np.linalg.norm(x)
        return offset + energy


class Meter:
    """Takes the place of `Davidson` in a sweep that only measures the state."""

    def __init__(self) -> None:
        self._sites: list[Measurement] = []

    def solve(self, multiply: Multiply, x: np.ndarray, *_: Any) -> float:
        """Note the residual of x, and return its energy."""
        multiply(x, image := np.zeros_like(x), 1.0)
        vector, product = x.astype(float), image.astype(float)
        energy = float(vector @ product / (vector @ vector))
        self._sites.append(Measurement(energy, float(np.sum((product - energy * vector) ** 2))))
        return energy

    def kernel(self, _: float, multiply: Multiply, x: np.ndarray, image: Any, __: Any) -> None:
        """Do the same as the `kernel` of block2's driver, with a product that shows x as solved."""
        image[:] = self.solve(multiply, x) * x

    @property
    def result(self) -> Measurement:
        """Every site has the same energy but for rounding, which their mean makes smaller."""
        energies, variances = zip(*self._sites)
        return Measurement(float(np.mean(energies)), sum(variances))


def _correction(x: np.ndarray, residual: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return Olsen's correction, which is orthogonal to x."""
    inverse = 1 / (abs(gaps) + LEVEL_SHIFT)
    correction, along = inverse * residual, inverse * x
    return correction - (x @ correction) / (x @ along) * along


class _Diagonal(block2.CallbackKernel):
    """Catches the diagonal of each site's H, which block2 shows only to a callback."""

    dmrg: Any

    def compute(self, event: str, _: int) -> None:
        if event == "DMRG::sweep::iter.eff_ham":
            self.values = np.array(self.dmrg.current_eff_ham.diag.data)


class _Solution:
    """Hands block2 the solution as its first vector, with a product that shows it as converged."""

    solve: Callable[[Multiply, np.ndarray], float]

    def compute(self, _: float, multiply: Multiply, x: np.ndarray, image: Any, __: Any) -> None:
        image[:] = self.solve(multiply, x) * x


@cache
def _solution_class(single: bool) -> type:
    """Return `_Solution` on block2's base class for one precision, which a build may lack."""
    return type("Solution", (_Solution, (block2.sp if single else block2).EffectiveKernel), {})


@contextmanager
def solving(dmrg: Any, single: bool, davidson: Davidson | Meter, sweep: Sweep) -> Iterator[None]:
    """Have `davidson` solve the local problems of block2's `dmrg` in a `with` block."""
    diagonal, solution = _Diagonal(), _solution_class(single)()
    solution.solve = lambda multiply, x: davidson.solve(multiply, x, diagonal.values, sweep)
    diagonal.dmrg, dmrg.eff_kernel = dmrg, solution
    block2.set_callback(diagonal)
    try:
        yield
    finally:
        dmrg.eff_kernel = None
        block2.set_callback(block2.CallbackKernel())
