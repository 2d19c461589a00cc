"""PySCF's strongly contracted NEVPT2, with frozen core orbitals."""

from typing import Any

import numpy as np
from pyscf.mcscf.addons import StateAverageFCISolver
from pyscf.mrpt.nevpt2 import NEVPT

from .. import InputError

FAR_BELOW = -1e30  # as an orbital's energy, which makes every excitation from it count for nothing


class NEVPT2(NEVPT):
    """Compute the strongly contracted NEVPT2 correction of a CASCI or CASSCF state.

    This is PySCF's `mrpt.NEVPT`, with frozen core orbitals. It takes any solver, and leaves the
    states and orbitals of `mc` as they are.

    Args:
        mc: A CASCI or CASSCF object that has run. After a state average, run a CASCI with `nroots`.
        root: The number of the state, counted from 0.
        frozen: How many of the lowest core orbitals are left uncorrelated.

    Attributes:
        e_corr: After `kernel`, the correction in hartree.

    Example:
        >>> NEVPT2(mc, frozen=2).kernel()
    """

    _keys = {"frozen"}

    def __init__(self, mc: Any, root: int = 0, frozen: int = 0) -> None:
        if getattr(mc, "ci", None) is None:
            raise InputError("NEVPT2 needs a CASCI or CASSCF object that has run")
        if isinstance(mc.fcisolver, StateAverageFCISolver):
            raise InputError(
                "NEVPT2 takes no state average; run a CASCI with nroots in its orbitals"
            )
        super().__init__(mc, root)
        self.frozen, self._source = frozen, mc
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
        several = (
            self.fcisolver.nroots > 1
        )  # PySCF then picks from a list, even after state_specific_
        self.mo_coeff, self.ci = self._mc.mo_coeff, self._roots if several else self._mc.ci
        super().kernel()
        self.mo_energy = self._levels
        return float(self.e_corr)
