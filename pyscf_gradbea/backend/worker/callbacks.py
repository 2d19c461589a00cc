"""Has our own solver take the place of block2's Davidson method, through two of its callbacks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import block2
import numpy as np

from ..davidson import Davidson, Meter
from ..messages import Sweep

AddProduct = Callable[[np.ndarray, np.ndarray, float], None]  # to its second argument
Kernel = Callable[[float, AddProduct, np.ndarray, np.ndarray, Any], None]


def kernel_of(
    solver: Davidson | Meter, sweep: Sweep, diagonal: Callable[[], np.ndarray | None] = lambda: None
) -> Kernel:
    """Return a product for block2 that solves for its first vector, and shows it as converged."""

    def kernel(_: float, add: AddProduct, x: np.ndarray, image: np.ndarray, __: Any) -> None:
        def multiply(vectors: np.ndarray) -> np.ndarray:
            images = np.zeros_like(vectors)
            add(vectors[0], images[0], 1.0)
            return images

        (x[:],), (energy,) = solver.solve(multiply, x[None], diagonal(), sweep)
        image[:] = float(energy) * x

    return kernel


class _Diagonal(block2.CallbackKernel):
    """Catches the diagonal of each site's H, which block2 shows only to a callback."""

    dmrg: Any

    def compute(self, event: str, _: int) -> None:
        if event == "DMRG::sweep::iter.eff_ham":
            self.values = np.array(self.dmrg.current_eff_ham.diag.data)


class _Solution:
    kernel: Kernel

    def compute(self, *arguments: Any) -> None:
        self.kernel(*arguments)


@cache
def _solution_class(single: bool) -> type:
    """Return `_Solution` on block2's base class for one precision, which a build may lack."""
    return type("Solution", (_Solution, (block2.sp if single else block2).EffectiveKernel), {})


@contextmanager
def solving(dmrg: Any, single: bool, davidson: Davidson | Meter, sweep: Sweep) -> Iterator[None]:
    """Have `davidson` solve the local problems of block2's `dmrg` in a `with` block."""
    diagonal, solution = _Diagonal(), _solution_class(single)()
    solution.kernel = kernel_of(davidson, sweep, lambda: diagonal.values)
    diagonal.dmrg, dmrg.eff_kernel = dmrg, solution
    block2.set_callback(diagonal)
    try:
        yield
    finally:
        dmrg.eff_kernel = None
        block2.set_callback(block2.CallbackKernel())
