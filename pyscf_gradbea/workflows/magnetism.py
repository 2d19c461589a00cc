"""Spin Hamiltonians and susceptibilities, from energy levels and the matrices of L + g_e S.

`moments` are those matrices between the levels, at [xyz, level, level]. Energies are in hartree.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from pyscf.data import nist
from scipy import constants
from scipy.optimize import linear_sum_assignment
from scipy.special import exprel

from ..errors import InputError

# N_A μ_B² / k in cm³ K/mol, in the cgs units of magnetochemistry.
CURIE = 0.1 * constants.N_A * constants.value("Bohr magneton") ** 2 / constants.k
KELVIN = constants.value("kelvin-hartree relationship")
NOT_A_SPIN = 0.2  # the share of the moments that no g tensor describes
NO_SPLITTING = 1e-4  # in cm⁻¹


class SpinHamiltonian(NamedTuple):
    """`H = D (S_z² − S(S + 1)/3) + E (S_x² − S_y²) + μ_B B·g·S`, with E/D from 0 to 1/3.

    Attributes:
        D: In cm⁻¹. It is 0 for a doublet.
        E: In cm⁻¹.
        g: The three principal values, each in the place of the axis nearest to its own.
        axes: The directions x, y and z as rows, in the molecule's frame. Without a splitting they
            are those of g, whose values then rise.
    """

    D: float
    E: float
    g: np.ndarray
    axes: np.ndarray


def principal_g(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising g values of one multiplet, and their axes as rows."""
    size = moments.shape[1]
    square = np.einsum("xab,yba->xy", moments, moments).real * 12 / (size * (size**2 - 1))
    values, axes = np.linalg.eigh(square)
    return np.sqrt(abs(values)), axes.T


def _pseudospin(moments: np.ndarray) -> np.ndarray:
    """Return the spin matrices that are most like the moments along the three axes of g.

    The levels of the third moment are |M>, and the first sets their phases, after Chibotaru and
    Ungur (2012).
    """
    states, size = np.linalg.eigh(moments[2])[1], moments.shape[1]
    steps = np.diagonal(states.conj().T @ moments[0] @ states, -1)
    states, m = states * np.exp(1j * np.append(0, np.angle(steps)).cumsum()), np.arange(size)
    raising = np.diag(np.sqrt(m[1:] * (size - m[1:])), -1)
    own = np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m - m.mean())])
    spin = states @ own @ states.conj().T
    return spin * np.sign(np.einsum("xab,xba->x", spin, moments).real)[:, None, None]


def fit_spin_hamiltonian(levels: np.ndarray, moments: np.ndarray) -> SpinHamiltonian:
    """Return that of one multiplet. Raises InputError if no spin describes its moments."""
    g, axes = principal_g(moments)
    if len(levels) == 2:
        return SpinHamiltonian(0.0, 0.0, g, axes)
    spin = _pseudospin(along := np.tensordot(axes, moments, 1))
    if (
        left := np.linalg.norm(along - g[:, None, None] * spin) / np.linalg.norm(along)
    ) > NOT_A_SPIN:
        raise InputError(
            f"the lowest {len(levels)} levels are no multiplet of one spin: no g tensor describes "
            f"{left:.0%} of their magnetic moments"
        )
    pairs, tensor = list(combinations_with_replacement(range(3), 2)), np.zeros((3, 3))
    squares = np.array([(spin[a] @ spin[b] + spin[b] @ spin[a]).ravel() for a, b in pairs])
    splitting = np.diag(levels - levels.mean()).ravel() * nist.HARTREE2WAVENUMBER
    tensor[tuple(np.transpose(pairs))] = np.linalg.lstsq(squares.T, splitting, rcond=None)[0].real
    values, turn = np.linalg.eigh(tensor + tensor.T)
    if np.ptp(values) < NO_SPLITTING:
        return SpinHamiltonian(0.0, 0.0, g, axes)
    order = np.argsort(abs(values - values.mean()))
    (x, y, z), turn = values[order], turn.T[order]
    nearest = linear_sum_assignment(turn**2, maximize=True)[1]
    return SpinHamiltonian(float(z - (x + y) / 2), float((x - y) / 2), g[nearest], turn @ axes)


def powder_susceptibility(levels: np.ndarray, moments: np.ndarray, kelvin: float) -> float:
    """Return χT in a vanishing field, in cm³ K/mol, by Van Vleck's formula."""
    heights = (levels - levels.min()) / (KELVIN * kelvin)
    lower, gaps = np.minimum.outer(heights, heights), abs(np.subtract.outer(heights, heights))
    total = np.sum(abs(moments) ** 2 * np.exp(-lower) * exprel(-gaps))
    return float(CURIE * total / (3 * np.exp(-heights).sum()))
