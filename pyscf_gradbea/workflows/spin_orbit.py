"""Spin–orbit coupling by state interaction, with the mean-field operator.

That operator is the one of Heß, Marian, Wahlgren and Gropen (1996), here with all its integrals.
"""

from typing import Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.data import nist
from pyscf.scf import jk

from .. import DMRGState, Hamiltonian, InputError
from ..hamiltonian.alignment import symmetry_operations
from ..mps.observables.spin_tensor import vector_components
from ..system.memory import MB, check_memory
from ..system.progress import now_and_then
from .magnetism import SpinHamiltonian, fit_spin_hamiltonian, powder_susceptibility, principal_g

SAME_ENERGY = 1e-5  # between a state's own, and that from the integrals of mc
ORTHOGONAL = 0.02  # the largest overlap, which truncation may leave between separate runs
# By which a symmetry operation changes the density matrices of a part of a level: about 1 or more.
# Those of a whole level change only by their truncation error.
CUT_LEVEL = 0.3
G_ERROR = 0.02  # the most by which a state's error may change a g value


def mean_field_integrals(mol: Any, density: np.ndarray, x2c: Any = None) -> np.ndarray:
    """Return h at [xyz, AO, AO] of the operator Σ h_pq·s p† q, for a spin-summed AO density.

    With PySCF's `x2c` helper, the one-electron part is transformed as the Hamiltonian was.
    """
    scripts = ["ijkl,lk->ij", "ijkl,jk->il", "ijkl,li->kj"]
    coulomb, *exchange = jk.get_jk(mol, [density] * 3, scripts, "int2e_p1vxp1", "a4ij", 3)
    nuclear = (x2c.get_xmol(mol)[0] if x2c else mol).intor_asymmetric("int1e_pnucxp", 3)
    if x2c:
        nuclear = x2c.picture_change((None, nuclear))
    return 0.5j * nist.ALPHA**2 * (nuclear + coulomb - 1.5 * sum(exchange))


def _lowest_g(hamiltonian: np.ndarray, moments: np.ndarray, size: int) -> np.ndarray:
    """Return the g values of the lowest levels, from the moments at [xyz, row, row]."""
    lowest = np.linalg.eigh(hamiltonian - hamiltonian[0, 0] * np.eye(len(hamiltonian)))[1][:, :size]
    return principal_g(lowest.conj().T @ moments @ lowest)[0]


def _real_numbers(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "fi" or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, real numbers, got {values!r:.80}")
    return array.astype(float)


class SpinOrbit(lib.StreamObject):
    """Couple states of any spins by the spin–orbit operator, and diagonalize.

    The mean field is that of the core and of the states' mean density.

    Args:
        mc: The CASCI or CASSCF object in whose active orbitals, in `mo_coeff`, the states are.
        states: `DMRGState` objects of pure spin, by default `mc.ci`. They may come from several
            runs.
        energies: A total energy for each state in hartree, as from NEVPT2, to replace its own.

    Attributes:
        matrix: The complex Hamiltonian in hartree, with the states' energies on its diagonal.
            Each state has a row for each M, from S down to −S.
        vectors: Its eigenvectors as columns, in the order of `energies`.

    Example:
        >>> so = SpinOrbit(mc, [*singlets.states, *triplets.states]).run()
        >>> so.energies - so.energies[0]
    """

    _levels: Any = None
    matrix: Any = None
    vectors: Any = None

    def __init__(self, mc: Any, states: Any = None, energies: Any = None) -> None:
        given = getattr(mc, "ci", None) if states is None else states
        self.mc = mc
        self.states: list[Any] = list(given) if isinstance(given, (list, tuple)) else [given]
        if not self.states or not all(isinstance(state, DMRGState) for state in self.states):
            raise InputError(
                "SpinOrbit needs DMRGState objects: run mc with a GradBEASolver, or give states"
            )
        if not hasattr(mc, "ncas") or np.ndim(mc.mo_coeff) != 2:
            raise InputError("SpinOrbit needs a CASCI or CASSCF object with restricted orbitals")
        if mc.mol.has_ecp():
            raise InputError(
                "the spin–orbit operator here needs all electrons, but the molecule has an ECP"
            )
        self.energies = [state.energy for state in self.states] if energies is None else energies
        self.stdout, self.verbose = mc.stdout, mc.verbose

    @property
    def energies(self) -> Any:
        """After `kernel`, the total energies of all levels in hartree, in rising order.

        Setting it gives the states other energies, as the argument does.
        """
        return self._levels

    @energies.setter
    def energies(self, values: Any) -> None:
        diagonal, count = _real_numbers("energies", values), len(self.states)
        if diagonal.shape != (count,):
            raise InputError(f"energies must have one number for each of the {count} states")
        self._diagonal, self._levels, self.matrix, self.vectors = diagonal, None, None, None

    def kernel(self) -> np.ndarray:
        """Build `matrix`, diagonalize it, and return `energies`."""
        mc, states = self.mc, self.states
        megabytes = (
            8 * (6 * mc.ncas**4 + 30 * mc.mol.nao**2 + 4 * (len(states) * mc.ncas) ** 2) / MB
        )
        check_memory("spin–orbit coupling", megabytes, "Use fewer states or orbitals")
        core, self._active = np.hsplit(mc.mo_coeff, [mc.ncore, mc.ncore + mc.ncas])[:2]
        h1, ecore = mc.get_h1eff()
        hamiltonian = Hamiltonian(h1, mc.get_h2eff(), mc.nelecas, ecore)
        self._spins = [self._checked_spin(hamiltonian, *x) for x in enumerate(states)]
        self._transitions()
        self._check_whole_levels(hamiltonian)
        mean = self._active @ np.mean([x.make_rdm1() for x in states], axis=0) @ self._active.T
        density, x2c = 2 * core @ core.T + mean, getattr(mc._scf, "with_x2c", None)
        integrals = self._active.T @ mean_field_integrals(mc.mol, density, x2c) @ self._active
        own = np.repeat(self._diagonal, np.add(self._spins, 1))
        coupling = self._with_spin(integrals[:, None] * np.eye(3)[:, :, None, None]).sum(0)
        self.matrix = coupling + np.diag(own)
        levels, self.vectors = np.linalg.eigh(coupling + np.diag(own - own.min()))
        self._levels, log = levels + own.min(), lib.logger.new_logger(self)
        for number, gap in enumerate((levels - levels[0]) * nist.HARTREE2WAVENUMBER):
            log.note("level %d: E = %.10f, %10.3f cm-1", number, self.energies[number], gap)
        return self.energies

    def g_values(self) -> np.ndarray:
        """Return the three principal g values of the lowest Kramers doublet, in rising order.

        They come from the matrices of L + g_e S within it, with L about the centre of nuclear
        charge.
        """
        if self.vectors is not None and self._spins[0] % 2 == 0:
            raise InputError("a Kramers doublet needs an odd number of electrons")
        return self.spin_hamiltonian(2).g

    def spin_hamiltonian(self, size: int) -> SpinHamiltonian:
        """Return D and E in cm⁻¹, g and the axes of the lowest levels, as those of one spin.

        Args:
            size: The number of those levels, 2S + 1. With 2 it is the lowest Kramers doublet.

        Raises:
            InputError: The levels are no isolated multiplet: the next one lies nearer than they are
                split, or their moments are not those of a spin.

        Example:
            >>> D, E, g, axes = so.spin_hamiltonian(4)
        """
        moments, count = self._moments(), len(self.energies)
        if not isinstance(size, (int, np.integer)) or not 2 <= size <= count:
            raise InputError(f"size must be a whole number from 2 to {count}, got {size!r}")
        if (size + self._spins[0]) % 2 == 0:
            kind = "an even" if size % 2 else "an odd"
            raise InputError(
                f"with this number of electrons a multiplet has {kind} number of levels"
            )
        self._check_isolated(size)
        lowest = self.vectors[:, :size]
        result = fit_spin_hamiltonian(self.energies[:size], lowest.conj().T @ moments @ lowest)
        owners = np.repeat(np.arange(len(self.states)), np.add(self._spins, 1))
        for number, error in enumerate(self._errors()):
            moved = _lowest_g(self.matrix - np.diag((owners == number) * error), moments, size)
            if (change := abs(moved - np.sort(result.g)).max()) > G_ERROR:
                raise InputError(
                    f"the truncation error of state {number} could change the g values by "
                    f"{change:.2f}. Raise bond_dim, or ask for a tighter accuracy"
                )
        return result

    def susceptibility(self, temperatures: Any) -> np.ndarray:
        """Return χT of a powder in a vanishing field, in cm³ K/mol, from all levels.

        Args:
            temperatures: In kelvin. The result has their shape.
        """
        moments, kelvin = self._moments(), _real_numbers("temperatures", temperatures)
        if (kelvin <= 0).any():
            raise InputError("temperatures must be above 0 K")
        moments = self.vectors.conj().T @ moments @ self.vectors
        values = [powder_susceptibility(self.energies, moments, x) for x in kelvin.ravel()]
        return np.reshape(values, kelvin.shape)

    def _moments(self) -> np.ndarray:
        """Return L + g_e S at [xyz, row, row] of `matrix`."""
        if self.vectors is None or self.energies is None:
            raise InputError("there is no result yet: call run() first")
        mol, unit = self.mc.mol, np.eye(self.mc.ncas)
        with mol.with_common_origin(np.average(mol.atom_coords(), 0, mol.atom_charges())):
            orbital = -1j * self._active.T @ mol.intor("int1e_cg_irxp", 3) @ self._active
        spin = self._with_spin(np.multiply.outer(np.eye(3), unit))
        return nist.G_ELECTRON * spin + self._without_spin(orbital)

    def _errors(self) -> np.ndarray:
        """Return the states' measured errors, or raise InputError if one has none."""
        if np.isinf(errors := np.array([state.error for state in self.states])).any():
            raise InputError(
                f"the truncation error of state {errors.argmax()} is unknown, and could change the "
                "g values. Raise bond_dim, or ask for an accuracy"
            )
        return errors

    def _check_isolated(self, size: int) -> None:
        """Raise InputError unless a gap sets the lowest levels apart from the next one.

        A state's error shifts each level by its weight there. Its square root is the relative
        error of the coupling, since an energy errs in second order.
        """
        if size == len(self.energies):
            return
        levels, errors = self.energies - self.energies[0], np.maximum(self._errors(), SAME_ENERGY)
        firsts = np.cumsum([0, *np.add(self._spins[:-1], 1)])
        weights = np.add.reduceat(abs(self.vectors[:, size - 1 : size + 1]) ** 2, firsts)
        couplings = levels[size - 1 : size + 1] - (self._diagonal - self.energies[0]) @ weights
        by_states = abs(weights[:, 0] - weights[:, 1]) @ errors
        doubt = by_states + np.sqrt(errors.max()) * abs(couplings).sum() + 1e-10
        gap, split, doubt = np.multiply(
            (levels[size] - levels[size - 1], levels[size - 1], doubt), nist.HARTREE2WAVENUMBER
        )
        if gap < max(split, doubt):
            what = (
                "level is more than a doublet" if size == 2 else f"{size} levels are not isolated"
            )
            raise InputError(
                f"the lowest {what}, so no spin Hamiltonian and no g values are defined: the next "
                f"lies {gap:.2g} cm-1 higher, which is known to {doubt:.2g} cm-1, and they are "
                f"split by {split:.2g} cm-1"
            )

    def _check_whole_levels(self, hamiltonian: Hamiltonian) -> None:
        """Raise InputError if the states of a spin lack a symmetry that the Hamiltonian has."""
        operations = list(symmetry_operations(hamiltonian))
        for spin in sorted(set(self._spins)) if operations else ():
            own = [x for x, twos in zip(self.states, self._spins) if twos == spin]
            dm1, dm2 = map(sum, zip(*(x.make_rdm12() for x in own)))
            for u in operations:
                turned = np.einsum("pqrs,pi,qj,rk,sl->ijkl", dm2, u, u, u, u, optimize=True)
                if np.linalg.norm(u.T @ dm1 @ u - dm1) + np.linalg.norm(turned - dm2) > CUT_LEVEL:
                    raise InputError(
                        f"the {len(own)} states of 2S = {spin} hold only a part of a degenerate "
                        "level, so the coupling would split what symmetry keeps together. Raise "
                        "nroots until the level is whole, or lower it to leave the level out"
                    )

    def _checked_spin(self, hamiltonian: Hamiltonian, number: int, state: DMRGState) -> int:
        """Return a state's 2S. Raise InputError unless it has one spin, and the orbitals of mc."""
        mc, (alpha, beta) = self.mc, map(np.trace, state.make_rdm1s())
        if state.u.shape[-1] != mc.ncas or round(alpha + beta) != np.sum(mc.nelecas):
            raise InputError(f"state {number} has other numbers of orbitals or electrons than mc")
        (dm1, dm2), eri = state.make_rdm12(), ao2mo.restore(1, hamiltonian.eri, mc.ncas)
        energy = hamiltonian.ecore + np.vdot(hamiltonian.h1, dm1) + np.vdot(eri, dm2) / 2
        if abs(energy - state.energy) > SAME_ENERGY:
            raise InputError(
                f"state {number} is not in the orbitals mc.mo_coeff: its energy there is "
                f"{energy:.6f}, "
                f"and its own {state.energy:.6f}"
            )
        if state.spin != (twos := round(alpha - beta)):
            raise InputError(
                f"state {number} must have S = S_z; use symmetry 'su2', and alpha ≥ beta"
            )
        return twos

    def _transitions(self) -> None:
        """Find <i| p† q |j> for the sum of the spins and for half their difference."""
        count, report = (
            len(self.states),
            now_and_then(lib.logger.new_logger(self), "spin–orbit coupling"),
        )
        self._charge, self._spin = np.zeros((2, count, count, self.mc.ncas, self.mc.ncas))
        for i, j in zip(*np.triu_indices(count)):
            if abs(self._spins[i] - self._spins[j]) <= 2:
                alpha, beta = self.states[i].trans_rdm1s(self.states[j])
                self._charge[j, i], self._spin[j, i] = alpha + beta, (alpha - beta) / 2
                self._charge[i, j], self._spin[i, j] = (alpha + beta).T, (alpha - beta).T / 2
            if (
                i != j
                and abs(overlap := np.trace(self._charge[i, j]) / np.sum(self.mc.nelecas))
                > ORTHOGONAL
            ):
                raise InputError(
                    f"states {i} and {j} overlap by {overlap:.2f}; get those of one spin from one "
                    "run, with nroots"
                )
            report(f"states {i} and {j} of {count}")

    def _with_spin(self, operators: np.ndarray) -> np.ndarray:
        """Return the matrices of Σ operators[k, x, p, q] s_x p† q, at [k, level, level]."""
        sizes, spins = (
            np.einsum("kxpq,ijpq->ijkx", operators, self._spin),
            list(enumerate(self._spins)),
        )
        return np.block(
            [
                [np.tensordot(sizes[i, j], vector_components(a, b), 1) for j, b in spins]
                for i, a in spins
            ]
        )

    def _without_spin(self, operators: np.ndarray) -> np.ndarray:
        """Return the matrices of Σ operators[k, p, q] E_pq, at [k, level, level]."""
        sizes, spins = (
            np.einsum("kpq,ijpq->ijk", operators, self._charge),
            list(enumerate(self._spins)),
        )
        return np.block(
            [
                [np.multiply.outer(sizes[i, j], (a == b) * np.eye(a + 1, b + 1)) for j, b in spins]
                for i, a in spins
            ]
        )
