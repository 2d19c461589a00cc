"""PySCF's strongly contracted NEVPT2, with frozen core orbitals and an error bar."""

from importlib import import_module
from typing import Any

import numpy as np
from pyscf import lib, mrpt
from pyscf.mcscf.addons import StateAverageFCISolver
from pyscf.mrpt.nevpt2 import _ERIS, NEVPT

from .. import DMRGState, InputError
from .compressed import compressed_correction

FAR_BELOW = -1e30  # as an orbital's energy, which makes every excitation from it count for nothing
COMPRESSED_NORB = 15  # from here on, compressed perturbers are faster than arrays of N⁶ numbers
# The correction is not variational, so it also errs with the root of the state's error in hartree.
FIRST_ORDER = 0.05  # as a share of itself; see benchmarks/nevpt2_calibration.py


class NEVPT2(NEVPT):
    """Compute the strongly contracted NEVPT2 correction of a CASCI or CASSCF state.

    This is PySCF's `mrpt.NEVPT`, with frozen core orbitals. It takes any solver, and leaves the
    states and orbitals of `mc` as they are.

    Args:
        mc: A CASCI or CASSCF object that has run. After a state average, run a CASCI with `nroots`.
        root: The number of the state, counted from 0.
        frozen: How many of the lowest core orbitals are left uncorrelated.
        compress: Whether the perturbers of a `DMRGState` are compressed as MPSs, which needs no
            array of N⁶ numbers. By default they are from 15 active orbitals on.

    Attributes:
        e_corr: After `kernel`, the correction in hartree.
        error: Its error bar, from the state's truncation and from the compression. It is infinite
            where the state's error cannot be measured, and 0 for another solver's state.

    Example:
        >>> NEVPT2(mc, frozen=2).kernel()
    """

    _keys = {"frozen", "compress", "error"}
    error: float | None = None

    def __init__(
        self, mc: Any, root: int = 0, frozen: int = 0, compress: bool | None = None
    ) -> None:
        if getattr(mc, "ci", None) is None:
            raise InputError("NEVPT2 needs a CASCI or CASSCF object that has run")
        if isinstance(mc.fcisolver, StateAverageFCISolver):
            raise InputError(
                "NEVPT2 takes no state average; run a CASCI with nroots in its orbitals"
            )
        super().__init__(mc, root)
        self.frozen, self.compress, self._source = frozen, compress, mc
        self._check()

    @property
    def _roots(self) -> list[Any]:
        return list(self._mc.ci) if isinstance(self._mc.ci, (list, tuple)) else [self._mc.ci]

    def _check(self) -> None:
        for name, count in ("root", len(self._roots)), ("frozen", self.ncore + 1):
            value = getattr(self, name)
            if not isinstance(value, (int, np.integer)) or not 0 <= value < count:
                raise InputError(
                    f"{name} must be a whole number from 0 to {count - 1}, got {value!r}"
                )
        if self.compress not in (None, True, False):
            raise InputError(f"compress must be True, False or None, got {self.compress!r}")
        if self.compress and not isinstance(self._roots[self.root], DMRGState):
            raise InputError("compress=True needs the state of a GradBEASolver")

    @property
    def e_tot(self) -> float:
        """The state's energy with the correction, in hartree."""
        return float(np.ravel(self._mc.e_tot)[self.root] + self.e_corr)

    def canonicalize(self, *arguments: Any, **options: Any) -> tuple[Any, Any, np.ndarray]:
        """Return the canonical orbitals, the state and their energies, as `kernel` needs them."""
        mo_coeff, ci, energies = super().canonicalize(*arguments, **options)
        self._levels, energies = energies, energies.copy()
        energies[np.argsort(energies[: self.ncore])[: self.frozen]] = FAR_BELOW
        return mo_coeff, ci, energies

    def kernel(self) -> float:
        """Return the correction in hartree."""
        # What a CASSCF has kept frozen is only a choice of orbitals, but PySCF refuses it.
        self._mc = self._source.copy()
        self._mc.frozen = None
        self._check()
        state, log = self._roots[self.root], lib.logger.new_logger(self)
        ours = isinstance(state, DMRGState)
        if ours and (self.ncas >= COMPRESSED_NORB if self.compress is None else self.compress):
            self.e_corr, error = self._compressed(state, log)
        else:
            # PySCF picks from a list if there are several roots, even after state_specific_.
            self.ci = self._roots if self.fcisolver.nroots > 1 else self._mc.ci
            self.mo_coeff, error = self._mc.mo_coeff, 0.0
            super().kernel()
        if ours:
            error += state.error + FIRST_ORDER * abs(self.e_corr) * state.error**0.5
        self.mo_energy, self.error = self._levels, error
        log.note("NEVPT2 correction = %.10f +- %.1e", self.e_corr, self.error)
        return float(self.e_corr)

    def _compressed(self, state: DMRGState, log: Any) -> tuple[float, float]:
        options = {"casdm1": state.make_rdm1(), "verbose": 0}
        self.mo_coeff, _, self.mo_energy = self.canonicalize(self._mc.mo_coeff, state, **options)
        # The same integrals as in PySCF's own, whose later versions can fit them.
        fitted = hasattr(self._mc, "with_df") and getattr(self._scf, "with_df", None)
        if fitted and getattr(self, "density_fit", False):
            eris = import_module(".dfnevpt2", mrpt.__name__)._ERIS(self._mc, self.mo_coeff, fitted)
        else:
            eris = _ERIS(self, self.mo_coeff)
        return compressed_correction(self, state, eris, log.note)
