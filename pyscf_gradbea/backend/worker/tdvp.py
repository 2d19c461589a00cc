"""Carries a state into other orbitals, by projector-splitting TDVP."""

import math
from typing import Any

import numpy as np

from ...mps.state import Sector
from .mpo import generator_mpo

KRYLOV_ERROR = 1e-4  # as a share of the distance moved: far below TDVP's own error


def krylov_size(generator: np.ndarray) -> int:
    """Return how many vectors cover a half step of TDVP, whose length is about |K| / 2."""
    length, size = np.linalg.norm(generator, axis=(1, 2)).max() / 2, 2
    while length**size > KRYLOV_ERROR * math.sqrt(math.factorial(size + 1)):
        size += 1
    return size


def evolved(driver: Any, sector: Sector, ket: Any, generator: np.ndarray, bond_dim: int) -> Any:
    """Return exp(Σ K_kl E_kl)|ket>."""
    return driver.td_dmrg(
        generator_mpo(driver, sector, generator),
        ket,
        delta_t=-1.0,
        n_steps=1,
        te_type="tdvp",
        bond_dims=[bond_dim],
        final_mps_tag="EVOLVED",
        hermitian=False,
        normalize_mps=True,
        krylov_subspace_size=krylov_size(generator),
        krylov_conv_thrd=1e3,  # no step control, which would build each space twice or more
    )
