"""The Hamiltonian that every source is turned into."""

import copy
import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..mps.products import DensityTerms
from .checks import check_electrons, check_eri, check_h1, check_rotation, real_array, whole_number
from .interaction import Blocks, DenseInteraction, Interaction, ProductInteraction
from .irreps import Labels, checked_group, named_irreps
from .point_group import PointGroup

ORDINARY_SCALES = 0.5, 1024.0  # those of molecules in hartree, and of lattices in units of t


class Hamiltonian:
    """The integrals of n real, orthonormal orbitals, with their number of electrons.

    `H = ecore + Σ h1[i,j] c†_i c_j + ½ Σ (ij|kl) c†_i c†_k c_l c_j`, summed over spins. The unit is
    the hartree, or a model's own.

    Args:
        h1: Shape (n, n), or (2, n, n) for alpha and beta.
        eri: (ij|kl) in any of PySCF's packings, or three such arrays (aa, ab, bb).
        nelec: A number, which implies the lowest spin, or (alpha, beta).
        ecore: The constant.
        orbsym: Each orbital's irrep by PySCF's number, for `wfnsym` and `point_group`.

    The arrays are checked and copied. An `InputError` says what is wrong with them.

    Example:
        >>> h1, ecore = mc.get_h1eff()
        >>> hamiltonian = Hamiltonian(h1, mc.get_h2eff(), mc.nelecas, ecore)
    """

    _labels: Labels | None = None
    _group: PointGroup | None = None

    def __init__(
        self, h1: Any, eri: Any, nelec: Any, ecore: float = 0.0, orbsym: Any = None
    ) -> None:
        self._h1 = check_h1(h1)
        self._interaction = eri if isinstance(eri, Interaction) else check_eri(eri, self.norb)
        self._nelec = check_electrons(nelec, self.norb)
        constant = real_array("ecore", ecore)
        if constant.size != 1:
            raise InputError(f"ecore must be one number, got shape {constant.shape}")
        self._ecore = float(constant.item())
        if orbsym is not None:
            self._labels = Labels(tuple(whole_number("orbsym", x) for x in np.ravel(orbsym)))

    def __repr__(self) -> str:
        return f"Hamiltonian(norb={self.norb}, nelec={self.nelec}, ecore={self.ecore})"

    @property
    def norb(self) -> int:
        """The number of orbitals, n."""
        return self._h1.shape[-1]

    @property
    def nelec(self) -> tuple[int, int]:
        """The numbers of alpha and of beta electrons."""
        return self._nelec

    @property
    def ecore(self) -> float:
        """The constant, such as the energy of the nuclei and the core electrons."""
        return self._ecore

    @property
    def spin_free(self) -> bool:
        """Whether alpha and beta electrons have the same integrals."""
        return self._h1.ndim == 2 and self._interaction.spin_free

    @property
    def h1(self) -> np.ndarray:
        """The one-electron integrals, shape (n, n) if spin-free and otherwise (2, n, n)."""
        return self._h1.copy() if self.spin_free else h1_by_spin(self)

    @property
    def eri(self) -> np.ndarray | Blocks:
        """The integrals (ij|kl), 8-fold packed; or else (aa, ab, bb), with ab 4-fold packed."""
        if self.spin_free:
            return self._interaction.packed()[0].copy()
        return tuple(block.copy() for block in self._interaction.spin_blocks())

    def rotated(self, u: Any) -> "Hamiltonian":
        """Return the same Hamiltonian in other orbitals, so that `h_new = u.T @ h @ u`.

        Args:
            u: The new orbitals as columns, shape (n, n) or for each spin (2, n, n).
        """
        u = check_rotation("the rotation", u, self.norb)
        h1 = u.transpose(0, 2, 1) @ h1_by_spin(self) @ u
        interaction, group = self._interaction.rotated(u), self._group and self._group.rotated(u)
        result = Hamiltonian(h1, interaction, self.nelec, self.ecore)
        return adapted(result, group) if group else result


def labelled(hamiltonian: Hamiltonian, labels: Labels | None) -> Hamiltonian:
    other = copy.copy(hamiltonian)
    other._labels = labels
    return other


def in_group(hamiltonian: Hamiltonian, group: PointGroup | None) -> Hamiltonian:
    other = copy.copy(hamiltonian)
    other._group = group
    return other


def adapted(hamiltonian: Hamiltonian, group: PointGroup) -> Hamiltonian:
    """Put the group in force, and clear the rounding errors in the integrals that it forbids."""
    h1, *blocks = group.allowed(h1_by_spin(hamiltonian), hamiltonian._interaction.packed())
    interaction = DenseInteraction(hamiltonian.norb, tuple(blocks))
    return in_group(Hamiltonian(h1, interaction, hamiltonian.nelec, hamiltonian.ecore), group)


def sparsity_of(hamiltonian: Hamiltonian) -> float:
    return hamiltonian._group.sparsity if hamiltonian._group else 1.0


def group_of(hamiltonian: Hamiltonian) -> PointGroup | None:
    """Return the point group that is in force, to which the orbitals and the state then keep."""
    return hamiltonian._group


def with_point_group(hamiltonian: Hamiltonian, wfnsym: Any) -> Hamiltonian:
    """Put its labels in force, for states of `wfnsym`, or else of the irrep that they name."""
    h1, blocks, nelec = hamiltonian._h1, hamiltonian._interaction.packed(), hamiltonian.nelec
    group = checked_group(hamiltonian._labels, wfnsym, h1, blocks, nelec)
    dense = DenseInteraction(hamiltonian.norb, blocks)  # a product MPO knows no irreps
    return in_group(Hamiltonian(h1, dense, nelec, hamiltonian.ecore), group)


def irreps_of(hamiltonian: Hamiltonian) -> tuple[tuple[int, ...], list[str]] | None:
    """Return the orbitals' irreps and their names, or None without labels that tell any apart."""
    if not (labels := hamiltonian._labels) or len(set(labels.orbsym)) < 2:
        return None
    integrals = hamiltonian._h1, hamiltonian._interaction.packed(), hamiltonian.nelec
    try:
        return named_irreps(labels, *integrals)
    except InputError:
        return None


def h1_by_spin(hamiltonian: Hamiltonian) -> np.ndarray:
    return np.broadcast_to(hamiltonian._h1, (2, hamiltonian.norb, hamiltonian.norb)).copy()


def interaction_of(hamiltonian: Hamiltonian) -> Interaction:
    """Return the internal form, which is kept off the public class."""
    return hamiltonian._interaction


def to_plain(hamiltonian: Hamiltonian) -> dict[str, Any]:
    """Return the Hamiltonian as built-in types and arrays, for a stored format."""
    form = hamiltonian._interaction
    plain = {"h1": hamiltonian._h1, "nelec": hamiltonian.nelec, "ecore": hamiltonian.ecore}
    group = hamiltonian._group
    plain["point_group"] = group and (group.orbsym, group.wfnsym, group.name)
    plain["labels"] = hamiltonian._labels and hamiltonian._labels._asdict()
    if isinstance(form, ProductInteraction):
        return plain | {"terms": tuple(form.terms)}
    return plain | {"blocks": form.blocks}


def from_plain(plain: dict[str, Any]) -> Hamiltonian:
    form = (
        ProductInteraction(DensityTerms(*plain["terms"]))
        if "terms" in plain
        else DenseInteraction(plain["h1"].shape[-1], plain["blocks"])
    )
    group = PointGroup(*plain["point_group"]) if plain.get("point_group") else None
    labels = Labels(**plain["labels"]) if plain.get("labels") else None
    bare = Hamiltonian(plain["h1"], form, plain["nelec"], plain["ecore"])
    return in_group(labelled(bare, labels), group)


def scaled(hamiltonian: Hamiltonian, factor: float) -> Hamiltonian:
    if factor == 1:
        return hamiltonian
    h1, interaction = factor * hamiltonian._h1, hamiltonian._interaction.scaled(factor)
    return Hamiltonian(h1, interaction, hamiltonian.nelec, factor * hamiltonian.ecore)


def energy_unit(hamiltonian: Hamiltonian) -> float:
    """Return the unit of every tolerance in energy: 1 at an ordinary scale, and otherwise the power
    of two that brings the Hamiltonian to one.

    Dividing by it rounds nothing.
    """
    bandwidth = np.ptp(np.linalg.eigvalsh(h1_by_spin(hamiltonian)), axis=1).max()
    scale, (low, high) = max(bandwidth, hamiltonian._interaction.largest()), ORDINARY_SCALES
    if scale == 0 or low <= scale <= high:
        return 1.0
    return 2.0 ** math.ceil(math.log2(scale / (4 if scale < low else high)))


def natural_symmetry(hamiltonian: Hamiltonian) -> str:
    """Return the default symmetry for bare integrals, where a fully polarized model means a
    spinless one.
    """
    if not hamiltonian.spin_free:
        return "sz"
    return "spinless" if hamiltonian.nelec[0] > 1 and not hamiltonian.nelec[1] else "su2"
