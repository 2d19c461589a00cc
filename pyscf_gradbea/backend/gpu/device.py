"""PyTorch's arrays, and the tables of products on them. This form runs anywhere, for the tests."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...mps.observables.pair_density import pair_density
from ...mps.schmidt import SchmidtForm
from ...mps.stacks import Crossing, Processor
from ...system.memory import MB, available_megabytes
from . import tables
from .tables import COUNT, MULTIPLE, Sandwiches, carrying

Products = Callable[[Tensor, Tensor, Tensor], None]  # of a table, on the arrays of A, B and C
WORK_SHARE = 1 / 20  # of the free memory, for the results of a first table


class Device(Processor):
    """Where the tensors of a sweep lie. `fast_double` says whether to sweep in double precision."""

    arrays = torch
    multiple, task_size = MULTIPLE, 1 << 40
    place, fast_double, description = torch.device("cpu"), True, "the CPU"

    def free_bytes(self) -> float:
        return available_megabytes() * MB

    def zeros(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=self.place)

    def array(self, values: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=dtype, device=self.place)

    def numpy(self, values: Tensor) -> np.ndarray:
        return values.cpu().numpy()

    def spectra(self, matrices: Sequence[Tensor]) -> list[tuple[np.ndarray, Tensor]]:
        """Return the rising eigenvalues and the eigenvectors of each symmetric matrix."""
        return [(self.numpy(values), x) for values, x in map(torch.linalg.eigh, matrices)]

    def products(self, table: np.ndarray, factors: np.ndarray | None, dtype: Any) -> Products:
        """Return a function that runs a table. With no factors, it stores each product in C."""
        owners = np.repeat(np.arange(len(table)), table[:, COUNT])
        each, scales = table[owners], np.ones(len(owners)) if factors is None else factors[owners]
        x = np.arange(len(owners)) - np.searchsorted(owners, owners)
        starts = each[:, : tables.M] + x[:, None] * each[:, tables.STEP_A :]
        shapes, kinds = np.unique(table[:, tables.M : COUNT], axis=0, return_inverse=True)
        groups = []
        for kind, (m, n, k) in enumerate(shapes):
            own = kinds.ravel()[owners] == kind
            strides = each[own, tables.ROW_A : tables.STEP_A]
            places = [
                self.array(start[:, None, None] + np.outer(stride, range(height))[..., None] + row)
                for start, stride, height, row in zip(
                    starts[own].T, strides.T, (m, n, m), map(np.arange, (k, k, n))
                )
            ]
            groups.append((*places, self.array(scales[own, None, None], dtype)))

        def run(a: Tensor, b: Tensor, c: Tensor) -> None:
            for in_a, in_b, in_c, scale in groups:
                values = (scale * a.take(in_a) @ b.take(in_b).mT).view(-1)
                write = c.index_copy_ if factors is None else c.index_add_
                write(0, in_c.view(-1), values)

        return run

    def sandwiches(self, products: Sandwiches, dtype: torch.dtype) -> Callable[..., None]:
        """Return a function of the first table's A and B, and the second's A and C."""
        sizes, share = products.sizes, int(WORK_SHARE * self.free_bytes() / dtype.itemsize)
        room = int(max(min(sizes.sum(), share), sizes.max(initial=0)))
        steps = [
            (self.products(first, None, dtype), self.products(second, factors, dtype))
            for first, second, factors in products.batches(room)
        ]

        def run(a: Tensor, b: Tensor, outer: Tensor, target: Tensor) -> None:
            work = target.new_empty(room)
            for first, second in steps:
                first(a, b, work)
                second(outer, work, target)

        return run

    def add(self, across: Crossing, site: Tensor, source: Tensor, target: Tensor) -> None:
        products = carrying(across, len(source), (0, source.shape[1]), (0, target.shape[1]))
        self.sandwiches(products, site.dtype)(site, source.view(-1), site, target.view(-1))

    def pair_density(
        self, form: SchmidtForm, threads: int, check_deadline: Callable[[], None] = lambda: None
    ) -> np.ndarray:
        """Return a two-particle density matrix from this device, or from the CPU if it is full."""
        with suppress(torch.OutOfMemoryError):
            return pair_density(form, 1, check_deadline, self)
        return pair_density(form, threads, check_deadline)
