"""block2's MPOs for a Hamiltonian and for the generator of a rotation.

Under MPI each rank holds the MPO of its share of the terms, and block2 adds them up.
"""

from typing import Any

import block2
import numpy as np

from ..mps.products import DensityTerms, channel_mpo
from ..mps.state import Sector
from .messages import Integrals
from .product_mpo import assemble


def _share(driver: Any, owners: np.ndarray) -> np.ndarray:
    if driver.mpi is None:
        return np.ones(owners.shape, bool)
    return owners % driver.mpi.size == driver.mpi.rank


def _one_body_share(driver: Any, matrices: np.ndarray) -> np.ndarray:
    orbitals = np.arange(matrices.shape[-1])
    return matrices * _share(driver, np.minimum.outer(orbitals, orbitals))


def _two_body_share(driver: Any, norb: int, block: np.ndarray) -> np.ndarray:
    """Integrals go to a rank by their two lowest indices, so that each rank needs few channels."""
    if driver.mpi is None:
        return block
    high, low = np.tril_indices(norb)
    rows: list[np.ndarray] = []
    for i, j in zip(high, low):
        first, second = np.minimum(j, low), np.minimum(np.maximum(j, low), np.minimum(i, high))
        owners = second * (second + 1) // 2 + first
        rows.append(_share(driver, owners if block.ndim == 2 else owners[: len(rows) + 1]))
    return block * np.concatenate(rows).reshape(block.shape)


def _conventional_mpo(driver: Any, sector: Sector, fcidump: Any) -> Any:
    """Without the search for operators that are used only through their transposes, which takes a
    tenth of the time, and which only the spinless MPO needs."""
    bs, indirect = driver.bw.bs, sector.symmetry == "spinless"
    hamiltonian = bs.HamiltonianQC(driver.vacuum, sector.norb, driver.orb_sym, fcidump)
    mpo = bs.MPOQC(hamiltonian, block2.QCTypes.Conventional, "HQC")
    summed_ahead = block2.OpNamesSet((block2.OpNames.R, block2.OpNames.RD))
    mpo = bs.SimplifiedMPO(mpo, bs.RuleQC(), True, True, summed_ahead, "", indirect)
    return mpo if driver.mpi is None else bs.ParallelMPO(mpo, driver.prule)


def hamiltonian_mpo(driver: Any, sector: Sector, integrals: Integrals) -> Any:
    h1, interaction = _one_body_share(driver, integrals.h1), integrals.interaction
    if isinstance(interaction, DensityTerms):
        mine = _share(driver, np.arange(len(interaction.weights)))
        terms = DensityTerms(interaction.pairs[mine], interaction.weights[mine], interaction.modes)
        return assemble(driver, sector, channel_mpo(sector.symmetry, h1, terms))
    blocks = [_two_body_share(driver, sector.norb, block) for block in interaction]
    if sector.symmetry == "sz":  # the mixed block must be 4-fold packed, or block2 dies silently
        fcidump = driver.write_fcidump(h1, blocks)
    else:
        fcidump = driver.write_fcidump(h1[0], blocks[0])
    return _conventional_mpo(driver, sector, fcidump)


def generator_mpo(driver: Any, sector: Sector, generator: np.ndarray) -> Any:
    """Σ K_kl E_kl, for K of shape (1, n, n), or (2, n, n) with one for each spin."""
    # block2 cannot build an MPO from no terms, which a rank's share may well be.
    generator = _one_body_share(driver, generator) + 1e-100 * np.eye(sector.norb)
    terms = driver.expr_builder()
    if sector.symmetry == "su2":
        terms.add_sum_term("(C+D)0", np.sqrt(2) * generator[0], cutoff=0.0)
    else:
        terms.add_sum_term("CD", generator[-1], cutoff=0.0)
    if sector.symmetry == "sz":
        terms.add_sum_term("cd", generator[0], cutoff=0.0)
    mpo = driver.get_mpo(terms.finalize(merge=False), cutoff=0.0, add_ident=False)
    # block2 aborts where the generator gives zero. A larger constant would shorten its time steps.
    mpo.const_e = 1e-12
    return mpo
