"""Nuclear gradients and couplings of the states in a state-averaged CASSCF.

The orbitals are stationary for the mean energy, and not for one state's. So they get Lagrange
multipliers z, as in PySCF's own `sacasscf`. The states need none: how their mean density follows a
rotation of the orbitals comes from a few sweeps, and enters the orbitals' Hessian.
"""

from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.grad.rhf import GradientsBase
from pyscf.mcscf import addons, mc1step
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, minres

from .. import GradBEASolver, InputError
from ..errors import Unsupported
from ..system.memory import MB, check_memory
from ..system.progress import now_and_then

STEP = 1e-4  # in the orbitals, for a central difference of PySCF's gradient
SOFTEST = 0.05  # the least curvature that the preconditioner assumes, in hartree
SAME_ENERGY = 1e-6  # between the states' mean, and that from the integrals of mc

Densities = tuple[np.ndarray, np.ndarray]


class _GivenDensities:
    """Stands in for a solver, so that PySCF's gradient takes any density matrices as its `ci`."""

    def make_rdm12(self, ci: Densities, *_: Any) -> Densities:
        return ci


def _combined(weights: Any, densities: Any) -> Densities:
    one, two = (sum(w * x for w, x in zip(weights, own)) for own in zip(*densities))
    return np.asarray(one), np.asarray(two)


class _Lagrangian:
    """The response of a state average's orbitals and states, at one geometry."""

    def __init__(self, mc: Any, log: Any) -> None:
        self.mc, self.log = mc, log
        self.plain = mc.undo_state_average()
        self.plain.fcisolver, self.plain.internal_rotation = _GivenDensities(), False
        self.plain.verbose, self.eris = 0, mc.ao2mo(mc.mo_coeff)
        self.active = slice(mc.ncore, mc.ncore + mc.ncas)
        self.field = mc.mo_coeff.T @ mc.get_hcore() @ mc.mo_coeff + self.eris.vhf_c
        self.mean = _combined(mc.weights, [x.make_rdm12() for x in mc.ci])
        self.empty = _combined([0], [self.mean])
        self.of_the_core = self._orbital_terms(self.empty)[0]
        h1, eri = self.field[self.active, self.active], self.eris.ppaa[self.active, self.active]
        energy = mc.get_h1eff()[1] + np.vdot(h1, self.mean[0]) + np.vdot(eri, self.mean[1]) / 2
        if abs(energy - np.dot(mc.weights, [x.energy for x in mc.ci])) > SAME_ENERGY:
            raise InputError("the states were not found in the orbitals mc.mo_coeff; run mc again")

    def _orbital_terms(self, densities: Densities) -> tuple[Any, ...]:
        return mc1step.gen_g_hop(self.plain, self.mc.mo_coeff, 1, *densities, self.eris)

    def _slope(self, densities: Densities) -> np.ndarray:
        """Return the part of the orbital gradient that is linear in the active densities."""
        return self._orbital_terms(densities)[0] - self.of_the_core

    def _response(self, z: np.ndarray) -> Densities:
        """Return how the mean densities follow a rotation of the orbitals."""
        turn, active, eris = self.plain.unpack_uniq_var(z), self.active, self.eris
        h1, eri = self.field[active] @ turn[:, active], np.zeros((self.mc.ncas,) * 4)
        for p, row in enumerate(turn):
            coulomb, exchange = np.asarray(eris.ppaa[p]), np.asarray(eris.papa[p])
            eri += np.multiply.outer(row[active], coulomb[active])
            core = row[: self.mc.ncore]
            h1 += 2 * np.tensordot(core, coulomb[: len(core)], 1) - core @ exchange[:, : len(core)]
        eri += eri.swapaxes(0, 1)
        return self.mc.fcisolver.rdm12_response(
            self.mc.ci, h1 + h1.T, eri + eri.transpose(2, 3, 0, 1)
        )

    def multipliers(
        self, densities: Densities, tolerance: float, max_cycle: int
    ) -> tuple[np.ndarray, Densities]:
        """Return z for the energy of these active densities, and the mean densities' response.

        Sweeps are dear, so each direction first solves the equations for fixed states.
        """
        _, _, product, diagonal = self._orbital_terms(self.mean)
        shape, scales = (len(diagonal),) * 2, np.maximum(abs(diagonal), SOFTEST)
        fixed, rough = (
            LinearOperator(shape, product, dtype=float),
            LinearOperator(shape, lambda x: x / scales, dtype=float),
        )
        residual = wanted = -self._slope(densities)
        steps, responses, images, weights = [0 * wanted], [self.empty], [0 * wanted], np.zeros(1)
        report = now_and_then(self.log, "the response of the states")
        while (size := float(np.linalg.norm(residual))) > tolerance:
            if len(steps) > max_cycle:
                raise InputError(
                    f"the Lagrange multipliers have a residual of {size:.1e} after {max_cycle} "
                    "steps. Add any state that lies close to the average, or raise max_cycle"
                )
            step = minres(fixed, residual / size, M=rough, maxiter=20)[0]
            steps.append(step := step / np.linalg.norm(step))
            responses.append(self._response(step))
            images.append(product(step) + self._slope(responses[-1]))
            weights = np.linalg.lstsq(np.transpose(images), wanted, rcond=None)[0]
            residual = wanted - weights @ images
            self.log.info(
                "Lagrange step %d: residual %.1e", len(steps) - 1, np.linalg.norm(residual)
            )
            report(f"step {len(steps) - 1}, with a residual of {size:.1e}")
        return weights @ steps, _combined(weights, responses)

    def derivatives(self, z: np.ndarray, densities: Densities) -> tuple[np.ndarray, np.ndarray]:
        """Return the nuclear gradient of the mean energy, and its derivative as the orbitals turn
        along z and the densities move along `densities`."""
        step, turn = STEP / max(float(np.linalg.norm(z)), 1), self.plain.unpack_uniq_var(z)
        up, down = (
            self.plain.nuc_grad_method().kernel(
                self.mc.mo_coeff @ expm(x * turn), _combined([1, x], [self.mean, densities])
            )
            for x in (step, -step)
        )
        return (up + down) / 2, (up - down) / (2 * step)


class _StateAverageDerivative(GradientsBase):
    """What gradients and couplings share."""

    _keys = {"state", "conv_tol", "max_cycle"}
    conv_tol, max_cycle = 1e-6, 50
    atmlst: Any

    def __init__(self, mc: Any, state: Any) -> None:
        name = type(self).__name__
        if not isinstance(mc, mc1step.CASSCF) or not isinstance(mc, addons.StateAverageMCSCFSolver):
            raise InputError(
                f"{name} needs a CASSCF object with state_average_. For one state, use "
                "mc.nuc_grad_method()"
            )
        if not isinstance(mc.fcisolver, GradBEASolver):
            raise Unsupported(
                f"{name} needs one GradBEASolver for all states, with no mix of solvers"
            )
        if mc.frozen is not None or hasattr(mc, "with_solvent") or mc.fcisolver.unrestricted:
            raise Unsupported(
                f"{name} takes no frozen orbitals, no solvent and no unrestricted=True"
            )
        if np.sum(mc.nelecas) < 2:
            raise Unsupported(f"{name} needs two active electrons; PySCF's own solver takes one")
        super().__init__(mc)
        self.state = state

    def _checked_root(self, root: Any) -> int:
        count = len(self.base.weights)
        if (
            isinstance(root, bool)
            or not isinstance(root, (int, np.integer))
            or not 0 <= root < count
        ):
            raise InputError(f"a state must be a whole number from 0 to {count - 1}, got {root!r}")
        return int(root)

    def _lagrangian(self) -> _Lagrangian:
        mc = self.base
        if mc.ci is None:
            mc.run()
        orbitals, ncas = mc.mo_coeff.shape[1], mc.ncas
        numbers = 4 * (orbitals * ncas) ** 2 + (self.max_cycle + 2 * len(mc.ci) + 8) * ncas**4
        limit = mc.fcisolver.max_memory
        check_memory(
            type(self).__name__, 8 * numbers / MB, "Lower max_cycle, or use fewer orbitals", limit
        )
        return _Lagrangian(mc, lib.logger.new_logger(self))

    def _result(self, de: np.ndarray, atmlst: Any) -> np.ndarray:
        self.atmlst = self.atmlst if atmlst is None else atmlst
        self.de = de if self.atmlst is None else de[list(self.atmlst)]
        self._finalize()
        return self.de


class Gradients(_StateAverageDerivative):
    """Compute the nuclear gradient of one state in a state-averaged CASSCF with a `GradBEASolver`.

    Args:
        mc: The CASSCF object, with or without density fitting. Its weights may differ.
        state: The number of the state, counted from 0. None stands for the mean energy.

    Attributes:
        de: After `kernel`, the gradient in hartree per bohr, shape (atoms, 3).
        conv_tol: The residual that the Lagrange equations may leave.
        max_cycle: The most steps on those equations, each of which takes a few sweeps.

    Example:
        >>> Gradients(mc).kernel(state=1)
    """

    def __init__(self, mc: Any, state: int | None = None) -> None:
        super().__init__(mc, state)

    def kernel(self, state: int | None = None, atmlst: Any = None) -> np.ndarray:
        """Return the gradient of `state`, for all atoms or for those that `atmlst` numbers."""
        state = self.state if state is None else state
        root = None if state is None else self._checked_root(state)
        system = self._lagrangian()
        own = system.mean if root is None else self.base.ci[root].make_rdm12()
        difference = _combined([1, -1], [own, system.mean])
        z, response = system.multipliers(difference, self.conv_tol, self.max_cycle)
        return self._result(
            np.add(*system.derivatives(z, _combined([1, 1], [difference, response]))), atmlst
        )

    def as_scanner(self, state: int | None = None) -> Any:
        """Return a function from a molecule to the energy and the gradient, as geomeTRIC needs."""
        scanner = (
            self
            if isinstance(self, _Scanner)
            else lib.set_class(_Scanner(self), (_Scanner, type(self)))
        )
        scanner.state = self.state if state is None else self._checked_root(state)
        return scanner


class _Scanner(lib.GradScanner):
    def __call__(self, geometry: Any, state: int | None = None) -> tuple[float, np.ndarray]:
        given = isinstance(geometry, gto.MoleBase)
        self.reset(geometry if given else self.mol.set_geom_(geometry, inplace=False))
        self.state: int | None = self.state if state is None else self._checked_root(state)
        self.base(self.mol)
        return self.e_tot, self.kernel()

    @property
    def e_tot(self) -> float:
        return self.base.e_tot if self.state is None else self.base.e_states[self.state]


class NonAdiabaticCouplings(_StateAverageDerivative):
    """Compute the coupling ⟨bra|∂ket/∂R⟩ between two states of a state-averaged CASSCF with a
    `GradBEASolver`. Its sign is as arbitrary as those of the states.

    Args:
        mc: The CASSCF object, with or without density fitting.
        state: The numbers of the (ket, bra), as in PySCF.
        mult_ediff: Multiplies by E(bra) − E(ket), which keeps the result finite at a crossing.
        use_etfs: Leaves out the term that electron translation factors cancel.

    Attributes:
        de: After `kernel`, the coupling in atomic units, shape (atoms, 3).

    Example:
        >>> NonAdiabaticCouplings(mc).kernel(state=(0, 1), mult_ediff=True)
    """

    _keys = {"mult_ediff", "use_etfs"}

    def __init__(
        self, mc: Any, state: Any = None, mult_ediff: bool = False, use_etfs: bool = False
    ) -> None:
        super().__init__(mc, state)
        self.mult_ediff, self.use_etfs = mult_ediff, use_etfs

    def kernel(
        self,
        state: Any = None,
        atmlst: Any = None,
        mult_ediff: bool | None = None,
        use_etfs: bool | None = None,
    ) -> np.ndarray:
        """Return the coupling. Arguments that are given take the place of the attributes."""
        pair, mc = self.state if state is None else state, self.base
        if np.shape(pair) != (2,):
            raise InputError(f"state must be the numbers of two states, as in (0, 1); got {pair!r}")
        ket, bra = map(self._checked_root, pair)
        if ket == bra:
            return self._result(np.zeros((self.mol.natm, 3)), atmlst)
        system, gap = self._lagrangian(), mc.e_states[bra] - mc.e_states[ket]
        finite = self.mult_ediff if mult_ediff is None else mult_ediff
        if not finite and abs(gap) < SAME_ENERGY:
            raise InputError(f"states {ket} and {bra} are degenerate, so set mult_ediff=True")
        shared = mc.ci[bra].symmetric_trans_rdm12(mc.ci[ket])
        z, response = system.multipliers(shared, self.conv_tol, self.max_cycle)
        de = system.derivatives(z, _combined([1, 1], [shared, response]))[1]
        if not (self.use_etfs if use_etfs is None else use_etfs):
            active, dm1 = mc.mo_coeff[:, system.active], mc.ci[bra].trans_rdm1(mc.ci[ket])
            rows = np.einsum("xpq,pq->px", self.get_ovlp(), active @ (dm1.T - dm1) @ active.T)
            de += gap / 2 * np.array([rows[a:b].sum(0) for *_, a, b in self.mol.aoslice_by_atom()])
        return self._result(de if finite else de / gap, atmlst)

    def as_scanner(self) -> Any:
        """Refuse, since a coupling is the derivative of no energy."""
        raise Unsupported("couplings have no scanner; call kernel after each run of the CASSCF")
