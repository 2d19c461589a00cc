"""Davidson's method with a free last step, for the local problems of either engine.

Each product with H gives a residual, and so the next correction. The following product only tells
how far to go along it, which hardly changes from site to site. So that length is measured now and
then, and the last correction is taken on trust. A sweep then needs about one product for each site.

Vectors are the rows of a NumPy array or of a PyTorch tensor, with one for each root.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from .messages import Measurement, Sweep

Vectors = Any
Multiply = Callable[[Vectors], Vectors]

TRUSTED_SITES = 8  # after so many, the length is measured again
# So it is where a step promises so many times the gain of the measured one. A length that is too
# long leaves a larger residual to the next site, and would feed on itself.
TRUSTED_GAIN = 4
MOST_PRODUCTS = 30
LEVEL_SHIFT = 0.01  # keeps the preconditioner finite
LEAST_LEFT = 0.03  # of its gain: no step is trusted to leave less


def _like(x: Vectors, values: np.ndarray) -> Vectors:
    return values.astype(x.dtype) if isinstance(x, np.ndarray) else x.new_tensor(values.copy())


def _dots(a: Vectors, b: Vectors) -> Vectors:
    return (a[:, None, :] @ b[:, :, None])[:, 0]


def _inverse(gaps: Vectors) -> Vectors:
    return 1 / (abs(gaps) + LEVEL_SHIFT)


def _correction(x: Vectors, residual: Vectors, gaps: Vectors) -> Vectors:
    """Return Olsen's correction, which is orthogonal to x."""
    inverse = _inverse(gaps)
    correction, along = inverse * residual, inverse * x
    return correction - _dots(x, correction) / _dots(x, along) * along


@dataclass
class Davidson:
    """The solver for the sites of one sweep.

    Attributes:
        arrays: NumPy or PyTorch.
        free_step: Whether the last correction may be taken on trust.
        room: The most vectors that are held for each root.
        most_products: The most products for each root and site.
        length: The best one for a correction.
        left: The share of a correction's gain that remains after it.
    """

    arrays: ModuleType = np
    free_step: bool = True
    room: int = MOST_PRODUCTS
    most_products: int = MOST_PRODUCTS
    length: float = 0.0
    left: float = 1.0
    trusted: int = 0
    trusted_gain: float = 0.0

    def _extended(self, basis: Vectors, vectors: Vectors) -> Vectors:
        """Return an orthonormal basis with those of `vectors` that add something to it."""
        for vector in vectors:
            for _ in range(2):  # the second pass loses little, unless only rounding was left
                vector = vector - (basis @ vector) @ basis
                vector = vector / ((norm := float(vector @ vector) ** 0.5) or 1.0)
            if norm > 0.5:
                basis = self.arrays.concatenate([basis, vector[None]])
        return basis

    def solve(
        self, multiply: Multiply, x: Vectors, diagonal: Vectors, sweep: Sweep
    ) -> tuple[Vectors, np.ndarray]:
        """Return better vectors than x, and their energies before the free step."""
        count, join = len(x), self.arrays.concatenate
        images = multiply(basis := self._extended(x[:0], x))
        offset = float(basis[0] @ images[0])  # taken off H, or rounding would hide the gains
        images, gains, before = images - offset * basis, list[float](), np.eye(count)
        for k in range(self.most_products):
            small = np.array((basis @ images.T).tolist())
            values, vectors = np.linalg.eigh((small + small.T) / 2)
            weights, levels = _like(x, vectors[:, :count].T), _like(x, values[:count, None])
            x, image = weights @ basis, weights @ images
            residual = image - levels * x
            correction = _correction(x, residual, diagonal - (offset + levels))
            gains.append(float(_dots(correction, residual).sum()))
            if not k:
                first = values.sum()
            gained, square = first - values[:count].sum(), float(_dots(residual, residual).max())
            if k == 1 and self.free_step:
                self.length, self.left = min(gained / gains[0], 1.2), gains[1] / gains[0]
                self.trusted, self.trusted_gain = TRUSTED_SITES, TRUSTED_GAIN * gains[0]
            if square < sweep.threshold or k + 1 == self.most_products:
                break
            left = min(max(self.left, gains[k] / gains[k - 1] if k else 0, LEAST_LEFT), 1)
            gain = self.length * gains[k]
            near = left * square < sweep.threshold or left * gain < sweep.slack * (gained + gain)
            if near and self.free_step and self.trusted > 0 and gains[k] < self.trusted_gain:
                break
            earlier, before = (
                np.pad(before, [(0, len(basis) - len(before)), (0, 0)]),
                vectors[:, :count],
            )
            if len(basis) >= self.room * count:  # the last two steps keep most of what is known
                kept = np.linalg.qr(np.hstack([before, earlier]))[0].T
                basis, images, before = (
                    _like(x, kept) @ basis,
                    _like(x, kept) @ images,
                    kept @ before,
                )
            if len(basis := self._extended(basis, correction)) == len(images):
                break
            new = basis[len(images) :]
            images = join([images, multiply(new) - offset * new])
        self.trusted -= 1
        if self.free_step:
            x = x - float(self.length) * correction
            x = x / _dots(x, x) ** 0.5
        return x, offset + values[:count]


@dataclass
class Meter:
    """Takes the place of `Davidson` in a sweep that only measures one state."""

    sites: list[Measurement] = field(default_factory=list)

    def solve(
        self, multiply: Multiply, x: Vectors, diagonal: Vectors | None, _: Any = None
    ) -> tuple[Vectors, np.ndarray]:
        """Note the residual of x, and return x with its energy.

        Without a `diagonal` all parts of the residual count alike, which is less sharp.
        """
        vector, image = x[0], multiply(x)[0]
        energy = float(vector @ image) / float(vector @ vector)
        residual = image - energy * vector
        energy += float(vector @ residual)  # what single precision has rounded off the long sum
        weighted = residual if diagonal is None else residual * _inverse(diagonal - energy)
        self.sites.append(Measurement(energy, float(residual @ weighted)))
        return x, np.array([energy])

    @property
    def result(self) -> Measurement:
        """Every site has the same energy but for rounding, which their mean makes smaller."""
        energies, variances = zip(*self.sites)
        return Measurement(float(np.mean(energies)), sum(variances))
