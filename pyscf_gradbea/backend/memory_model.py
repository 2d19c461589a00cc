"""How much memory each kind of work on a state takes, for both engines."""

from ..mps.state import Sector, exact_bond_dim, truncates
from ..system.memory import MB

FILLED = {"su2": 0.12, "sz": 0.12, "spinless": 0.3}  # the share of an operator that its blocks fill
# As shares of the whole conventional MPO: the memory and the disk that it takes when in files.
RESIDENT_SHARE, STORED_SHARE = 0.27, 0.15
IDLE_MEGABYTES = 500  # of the caller and a worker
COPIES = 6  # of a density matrix, at the peak


def operator_size(sector: Sector, bond_dim: int, sparsity: float = 1.0) -> float:
    """Return about how many numbers an operator on one bond has."""
    return FILLED[sector.symmetry] * bond_dim**2 / sparsity


def conventional_channels(sector: Sector) -> float:
    """Return the number of product channels that cost as much as the conventional MPO."""
    return {"su2": 1.0, "sz": 2.0, "spinless": 0.9}[sector.symmetry] * sector.norb**2 / 2


def estimate_megabytes(
    sector: Sector, bond_dim: int, channels: float, whole_mpo: bool = True, sparsity: float = 1.0
) -> tuple[float, float]:
    """Return (peak memory of the caller and the worker, size of the scratch folder).

    `channels` are the product MPO's, or infinite, and `sparsity` shrinks each operator. The
    constants follow benchmarks/scaling.py.
    """
    norb, product_mpo = sector.norb, channels < conventional_channels(sector)
    bond_dim = bond_dim if truncates(sector, bond_dim) else exact_bond_dim(sector)
    operator = 8 * operator_size(sector, bond_dim, sparsity) + 500
    if product_mpo:
        fixed = 6000 * channels * norb + min(1e9, channels * norb * operator)
    else:
        channels = conventional_channels(sector)
        fixed = {"su2": 500, "sz": 1400, "spinless": 300}[sector.symmetry] * norb**4
    copies = (8 if sector.symmetry == "spinless" else 24) * (1 if product_mpo else 2)
    working = copies * channels * operator
    stored = 0 if product_mpo else fixed * (1 / 20 if whole_mpo else STORED_SHARE)
    fixed *= 1 if product_mpo or whole_mpo else RESIDENT_SHARE
    return 400 + (fixed + working) / MB, (0.7 * norb * channels * operator + stored) / MB


def density_megabytes(sector: Sector, bond_dim: int, count: int, arrays: int = COPIES) -> float:
    """Return the memory for `arrays` of `count` particles, and for block2's operators on a bond."""
    operators = 4 * sector.norb**count * operator_size(sector, bond_dim)
    return IDLE_MEGABYTES + 8 * (arrays * sector.norb ** (2 * count) + operators) / MB


def carried_megabytes(sector: Sector, bond_dim: int) -> float:
    """Return the memory for a state on its way into other orbitals."""
    return 8 * COPIES * sector.norb * min(bond_dim, exact_bond_dim(sector)) ** 2 / MB
