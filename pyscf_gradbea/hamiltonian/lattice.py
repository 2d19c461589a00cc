"""The paper's two lattice models, with sites in reading order: site = x + lx * y.

Each pair of neighbours is bonded once, also where a side of length 2 wraps around.
"""

from typing import Any

import numpy as np

from ..errors import InputError
from .checks import MAX_ORBITALS, real_array, whole_number
from .hamiltonian import Hamiltonian
from .interaction import ProductInteraction

__all__ = ["hubbard", "spinless_ttv"]

_NEAREST = (1, 0), (0, 1)
_DIAGONAL = (1, 1), (1, -1)


def _adjacency(lx: int, ly: int, shifts: tuple[tuple[int, int], ...], periodic: bool) -> np.ndarray:
    lx, ly = whole_number("lx", lx), whole_number("ly", ly)
    if min(lx, ly) < 1:
        raise InputError(f"a lattice needs sides of at least 1, got {lx} × {ly}")
    if lx * ly > MAX_ORBITALS:
        raise InputError(f"a lattice of {lx} × {ly} is beyond the limit of {MAX_ORBITALS} sites")

    def step(length: int, shift: int) -> np.ndarray:
        if periodic and length > 1:
            return np.roll(np.eye(length), shift, axis=1)
        return np.eye(length, k=shift)

    bonds = np.sum([np.kron(step(ly, dy), step(lx, dx)) for dx, dy in shifts], axis=0)
    return np.minimum(bonds + bonds.T, 1)


def hubbard(
    lx: int, ly: int, u: float, t: float = 1.0, nelec: Any = None, periodic: bool = True
) -> Hamiltonian:
    """Return the Hubbard model, `H = −t Σ_<ij>,σ (c†_iσ c_jσ + h.c.) + u Σ_i n_i↑ n_i↓`.

    Args:
        lx: The number of sites along x.
        ly: The number of sites along y; 1 gives a chain.
        u: The repulsion on a site, in the unit of `t`.
        t: The hopping between neighbours.
        nelec: A number, or (alpha, beta). By default there is one electron per site.
        periodic: Whether the lattice wraps around in both directions.
    """
    nearest = _adjacency(lx, ly, _NEAREST, periodic)
    interaction = ProductInteraction.from_couplings(real_array("u", u) * np.eye(len(nearest)))
    nelec = len(nearest) if nelec is None else nelec
    return Hamiltonian(-real_array("t", t) * nearest, interaction, nelec)


def spinless_ttv(
    lx: int,
    ly: int,
    t2: float,
    v: float,
    t: float = 1.0,
    nelec: int | None = None,
    periodic: bool = True,
) -> Hamiltonian:
    """Return the spinless tt'V model, in which all fermions have alpha spin.

    `H = t Σ_<ij> (c†_i c_j + h.c.) + t2 Σ_diagonals (c†_i c_j + h.c.) + v Σ_<ij> n_i n_j`.

    Args:
        lx: The number of sites along x.
        ly: The number of sites along y.
        t2: The hopping along the diagonals, in the unit of `t`.
        v: The repulsion between neighbours, counted once for each pair.
        t: The hopping between neighbours.
        nelec: The number of fermions. By default they fill half of the sites, rounded down.
        periodic: Whether the lattice wraps around in both directions.
    """
    nearest = _adjacency(lx, ly, _NEAREST, periodic)
    h1 = real_array("t", t) * nearest
    h1 += real_array("t2", t2) * _adjacency(lx, ly, _DIAGONAL, periodic)
    interaction = ProductInteraction.from_couplings(real_array("v", v) * nearest)
    return Hamiltonian(h1, interaction, (len(h1) // 2 if nelec is None else nelec, 0))
