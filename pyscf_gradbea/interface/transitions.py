"""Density matrices between two states, and of three particles, in the source's orbitals."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from ..backend.block2_engine import Block2Engine
from ..backend.memory_model import COPIES, carried_megabytes, density_megabytes
from ..backend.resources import plan_without_hamiltonian
from ..dmrg.ensemble import Ensemble
from ..errors import Unsupported
from ..mps.gradient import one_particle_density
from ..mps.projection import to_sz
from ..mps.rotation import in_orbitals
from ..mps.schmidt import schmidt_form
from ..mps.state import MPS, Sector, truncates
from ..system.memory import check_memory
from ..system.progress import now_and_then

FIRST_BOND_DIM, LARGEST_BOND_DIM = 256, 2048  # of a state on its way into another's orbitals
# Errors in that state's density matrix: as a share of the weight that DMRG has discarded, the
# least that is aimed at, and the most that is accepted.
CARRIED, EXACT, WORST = 0.03, 1e-10, 1e-3


def _density(u: np.ndarray, mps: MPS) -> np.ndarray:
    own = one_particle_density(schmidt_form(mps))
    return u[: len(own)] @ own @ u[: len(own)].swapaxes(1, 2)


def carried(ensemble: Ensemble, target: np.ndarray, excess: int, log: Any) -> MPS:
    """Return a state in the orbitals `target`. D grows until its density matrix is unharmed."""
    u, mps = ensemble.u, ensemble.mps
    if np.allclose(u, target, 0, 1e-12):
        return mps
    if len(target) > len(u):
        mps = to_sz(mps, excess)
    expected, bond_dim = _density(u, mps), max(2 * mps.bond_dim, FIRST_BOND_DIM)
    while True:
        needed = carried_megabytes(mps.sector, bond_dim)
        check_memory("a transition between different orbitals", needed, "Lower bond_dim")
        moved = in_orbitals(
            u, mps, target, bond_dim, now_and_then(log, "changing a state's orbitals")
        )
        error = abs(_density(target, moved) - expected).max()
        if error < max(CARRIED * ensemble.discarded_weight, EXACT) or not truncates(
            mps.sector, bond_dim
        ):
            return moved
        if (bond_dim := 2 * bond_dim) > max(LARGEST_BOND_DIM, 4 * mps.bond_dim):
            if error < WORST:
                return moved
            raise Unsupported(
                f"the two states' orbitals differ too much: at D = {bond_dim // 2}, one state's "
                "density "
                f"errs by {error:.1e} in the other's. Find the second with follow, or with the "
                "first's u as start"
            )


def transformed(array: np.ndarray, matrices: Iterable[np.ndarray]) -> np.ndarray:
    """Rotate each index from a state's orbitals to the caller's, by its own matrix."""
    for u in matrices:
        array = np.tensordot(array, u, (0, 1))
    return array


@contextmanager
def engine_without_hamiltonian(
    sector: Sector, megabytes: float, threads: int
) -> Iterator[Block2Engine]:
    """Start a worker. Its scratch files hold operators for every bond, so they go to disk."""
    with Block2Engine(sector, plan_without_hamiltonian(threads, megabytes, on_disk=True)) as engine:
        yield engine


def excitation_products(
    u: np.ndarray, bra: MPS | None, ket: MPS, count: int, threads: int, log: Any
) -> np.ndarray:
    """Return <bra|E_pq E_rs ...|ket> of `count` factors, summed over the spins."""
    norb, spins = ket.sector.norb, list(product(range(1 + (ket.symmetry == "sz")), repeat=count))
    bond_dim = max(x.bond_dim for x in (bra, ket) if x)
    megabytes = density_megabytes(ket.sector, bond_dim, count, COPIES + 2 * len(spins))
    what = f"a density matrix of {count} particles in {norb} orbitals"
    check_memory(what, megabytes, "Use fewer active orbitals, or a lower bond_dim")
    with engine_without_hamiltonian(ket.sector, megabytes, threads) as engine:
        engine.on_wait = partial(now_and_then(log, what), "block2 is at work")
        blocks = engine.excitation_products(bra, ket, count)
    return reduce(
        np.add,
        (transformed(x, (u[-s] for s in own for _ in "pq")) for x, own in zip(blocks, spins)),
    )
