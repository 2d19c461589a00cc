"""An NVIDIA card, on which the tables run through the kernel."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pyscf import lib
from torch import Tensor

from ...errors import InputError
from ...system.cores import thread_pool
from .device import Device, Products
from .kernel import Launches
from .tables import MULTIPLE, rows

OLDEST = 8, 0  # the compute capability that brought TF32
FAST_DOUBLE = (8, 0), (9, 0), (10, 0)  # the others take 32 to 64 times as long as in single
SMALL_MATRIX = 400  # up to this size the CPU's cores diagonalize faster


def _checked_place(name: str) -> torch.device:
    """Return the card of this name, or raise InputError with what is missing."""
    refusal = f"device={name!r} cannot be used"
    if torch.version.cuda is None:
        raise InputError(
            f"{refusal}: PyTorch {torch.__version__} was built without CUDA. Install a build with "
            "CUDA, or set device='cpu'"
        )
    with warnings.catch_warnings(record=True) as causes:
        warnings.simplefilter("always")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if not count:
        cause = causes[0].message if causes else "no NVIDIA driver or no card was found"
        raise InputError(f"{refusal}: {cause}. Check nvidia-smi and CUDA_VISIBLE_DEVICES")
    if (index := int(name.partition(":")[2] or torch.cuda.current_device())) >= count:
        raise InputError(f"{refusal}: the cards are cuda:0 to cuda:{count - 1}")
    if (capability := torch.cuda.get_device_capability(index)) < OLDEST:
        raise InputError(
            f"{refusal}: the {torch.cuda.get_device_name(index)} has compute capability "
            "{}.{}, and {}.{} is needed".format(*capability, *OLDEST)
        )
    return torch.device("cuda", index)


class Card(Device):
    """Opening a card runs one small product, so that a broken set-up shows before any work."""

    def __init__(self, name: str) -> None:
        self.place = _checked_place(name)
        self.description = torch.cuda.get_device_name(self.place)
        self.fast_double = torch.cuda.get_device_capability(self.place) in FAST_DOUBLE
        table = rows([0], 0, 0, *[MULTIPLE] * 3, 1, *[MULTIPLE] * 3, 0, 0, 0)
        try:
            a, c = self.array(np.ones(MULTIPLE**2)), self.zeros(MULTIPLE**2)
            self.products(table, np.ones(1), torch.float64)(a, a, c)
            found = self.numpy(c)
        except Exception as error:  # Triton needs a C compiler, and fails in many ways
            raise InputError(f"device={name!r} cannot run Triton's kernels: {error}") from error
        if (found != MULTIPLE).any():
            raise InputError(f"device={name!r} gives a wrong product; update PyTorch and Triton")

    def free_bytes(self) -> float:
        cached = torch.cuda.memory_reserved(self.place) - torch.cuda.memory_allocated(self.place)
        return torch.cuda.mem_get_info(self.place)[0] + cached

    def spectra(self, matrices: Sequence[Tensor]) -> list[tuple[np.ndarray, Tensor]]:
        with thread_pool(lib.num_threads()) as pool:
            small = {
                k: pool.submit(np.linalg.eigh, self.numpy(x))
                for k, x in enumerate(matrices)
                if len(x) <= SMALL_MATRIX
            }
            large = iter(super().spectra([x for k, x in enumerate(matrices) if k not in small]))
            found = {k: task.result() for k, task in small.items()}
        return [
            (found[k][0], self.array(found[k][1])) if k in found else next(large)
            for k in range(len(matrices))
        ]

    def products(self, table: np.ndarray, factors: np.ndarray | None, dtype: Any) -> Products:
        launches = Launches(table, factors, dtype, self.place)

        def run(a: Tensor, b: Tensor, c: Tensor) -> None:
            with torch.cuda.device(self.place):  # Triton launches on the current card
                launches(a, b, c)

        return run
