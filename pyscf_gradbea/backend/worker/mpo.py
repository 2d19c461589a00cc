"""block2's MPOs for a Hamiltonian and for the generator of a rotation.

Under MPI each rank holds the MPO of its share of the terms, and block2 adds them up.
"""

from pathlib import Path
from typing import Any

import block2
import numpy as np

from ...mps.products import DensityTerms, channel_mpo
from ...mps.state import Sector
from ..messages import DENSE, Blocks, Integrals
from .precision import as_floats
from .product_mpo import assemble
from .template import Template, learn_template

TEMPLATE_NORB = 12  # a smaller MPO is built too fast to repay the learning


def _share(driver: Any, owners: np.ndarray) -> np.ndarray:
    if driver.mpi is None:
        return np.ones(owners.shape, bool)
    return owners % driver.mpi.size == driver.mpi.rank


def _one_body_share(driver: Any, matrices: np.ndarray) -> np.ndarray:
    orbitals = np.arange(matrices.shape[-1])
    return matrices * _share(driver, np.minimum.outer(orbitals, orbitals))


def _two_body_share(driver: Any, norb: int, block: np.ndarray) -> np.ndarray:
    """Return this rank's integrals.

    Integrals go to a rank by their two lowest indices, so that each rank needs few channels.
    """
    if driver.mpi is None:
        return block
    high, low = np.tril_indices(norb)
    rows: list[np.ndarray] = []
    for i, j in zip(high, low):
        first, second = np.minimum(j, low), np.minimum(np.maximum(j, low), np.minimum(i, high))
        owners = second * (second + 1) // 2 + first
        rows.append(_share(driver, owners if block.ndim == 2 else owners[: len(rows) + 1]))
    return block * np.concatenate(rows).reshape(block.shape)


def _drop_symbolic_matrices(mpo: Any) -> None:
    """Do as `reduce_data`, for an MPO in files. Sweeps would read these, and not use them."""
    for site in range(1, mpo.n_sites - 1):
        mpo.load_tensor(site)
        mpo.tensors[site].lmat = mpo.tensors[site].rmat = None
        mpo.save_tensor(site)
        mpo.unload_tensor(site)


def _conventional_mpo(
    driver: Any,
    symmetry: str,
    h1: np.ndarray,
    blocks: Blocks,
    orbsym: tuple[int, ...] = (),
    between_states: bool = False,
) -> Any:
    """Build the conventional MPO.

    It goes without the search for operators that are used only through their transposes, which
    takes a tenth of the time, and which only the spinless MPO needs.
    """
    bs, norb, fcidump = driver.bw.bs, h1.shape[-1], driver.bw.bx.FCIDUMP()
    h1, blocks = as_floats(driver, h1), tuple(as_floats(driver, block) for block in blocks)
    # Not `driver.write_fcidump`, which has the run's size: a template needs a small one too.
    header = norb, driver.target.n, driver.target.twos, 1, 0.0
    if symmetry == "sz":  # the mixed block must be 4-fold packed, or block2 dies silently
        alpha, mixed, beta = (block.ravel() for block in blocks)
        fcidump.initialize_sz(*header, (h1[0].ravel(), h1[1].ravel()), (alpha, beta, mixed))
    else:
        fcidump.initialize_su2(*header, h1[0].ravel(), blocks[0])
    irreps = driver.bw.VectorPG(orbsym or [0] * norb)
    hamiltonian = bs.HamiltonianQC(driver.vacuum, norb, irreps, fcidump)
    # The tag names its files, so it must differ from "HQC", that of the driver's MPOs. It must
    # contain that, or the driver warns that noise will not work.
    mpo = bs.MPOQC(hamiltonian, block2.QCTypes.Conventional, "HQC-conventional")
    summed_ahead = block2.OpNamesSet((block2.OpNames.R, block2.OpNames.RD))
    rule = bs.NoTransposeRule(bs.RuleQC()) if between_states else bs.RuleQC()
    mpo = bs.SimplifiedMPO(mpo, rule, True, True, summed_ahead, "", symmetry == "spinless")
    if between_states:  # which a constant then needs on every bond
        mpo = bs.IdentityAddedMPO(mpo)
    if driver.frame.minimal_memory_usage:
        _drop_symbolic_matrices(mpo)
    return mpo if driver.mpi is None else bs.ParallelMPO(mpo, driver.prule)


class HamiltonianBuilder:
    """Makes one MPO after another, from a template where that is allowed and pays."""

    def __init__(self, driver: Any, sector: Sector) -> None:
        self.driver, self.sector = driver, sector
        self._path = Path(driver.scratch, "template")
        self._templates: dict[np.dtype, Template | None] = {}

    def _save(self, h1: np.ndarray, blocks: Blocks) -> np.ndarray:
        mpo = _conventional_mpo(self.driver, self.sector.symmetry, h1, blocks)
        mpo.reduce_data()
        mpo.save_data(str(self._path))
        data = np.fromfile(self._path, np.uint8)
        self._path.unlink()
        return data

    def _load(self, data: np.ndarray) -> Any:
        self._path.write_bytes(data.data)
        mpo = self.driver.bw.bs.MPO(0)
        mpo.load_data(str(self._path))
        self._path.unlink()
        return mpo

    def _template(self) -> Template | None:
        """Return the template in the driver's precision. A new one takes the time of three MPOs."""
        if self.driver.mpi is not None or self.sector.norb < TEMPLATE_NORB:
            return None
        if (dtype := as_floats(self.driver, 0).dtype) not in self._templates:
            shape = self.sector.norb, self.sector.symmetry
            self._templates[dtype] = learn_template(self._save, *shape, dtype)
        return self._templates[dtype]

    def build(self, integrals: Integrals) -> Any:
        driver, symmetry, interaction = self.driver, self.sector.symmetry, integrals.interaction
        h1 = _one_body_share(driver, integrals.h1)
        driver.frame.minimal_memory_usage = integrals.in_files
        if isinstance(interaction, DensityTerms):
            mine = _share(driver, np.arange(len(interaction.weights)))
            terms = DensityTerms(
                interaction.pairs[mine], interaction.weights[mine], interaction.modes
            )
            return assemble(driver, self.sector, channel_mpo(symmetry, h1, terms))
        blocks = tuple(_two_body_share(driver, self.sector.norb, block) for block in interaction)
        if integrals.from_template and integrals.share > DENSE and (template := self._template()):
            return self._load(template.filled(h1, blocks))
        kind = integrals.orbsym, integrals.between_states
        return _conventional_mpo(driver, symmetry, h1, blocks, *kind)


def generator_mpo(driver: Any, sector: Sector, generator: np.ndarray) -> Any:
    """Return Σ K_kl E_kl, for K of shape (1, n, n), or (2, n, n) with one for each spin."""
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
