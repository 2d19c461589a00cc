"""Turns a solver's options, and the arguments of one call, into a run."""

from typing import Any

import numpy as np
from pyscf import lib

from ...errors import InputError, Unsupported
from ...hamiltonian.checks import check_electrons
from ...hamiltonian.hamiltonian import Hamiltonian
from ...hamiltonian.source import Source
from ...method.run import Run
from ...method.settings import Settings
from ...mps.state import Sector, truncates
from .irreps import SolverIrreps

# CASSCF calls its solver many times, and each later call refines the orbitals a little more.
SOLVER_MAX_CYCLE = 8
SOLVER_ACCURACY = 1e-3  # where neither a bond_dim nor an accuracy is given: chemical accuracy


class SolverOptions(SolverIrreps):
    # PySCF sets these on any solver: the second row in fix_spin, the third in its state averages.
    _attributes = (
        *("stdout", "mol", "converged", "spin", "orbsym"),
        *("davidson_only", "ss_value", "ss_penalty", "base"),
        *("e_states", "state", "fcisolvers"),
    )
    spin: int | None = None
    ss_value: float | None = None
    _symmetry = "su2"

    def _settings(self, **of_the_call: Any) -> Settings:
        options = self._over(self._restored)
        fixed = not (options | of_the_call).get("accuracy")
        usual: dict[str, Any] = {"max_cycle": SOLVER_MAX_CYCLE} if fixed else {}
        if options.get("point_group") is None and np.any(self.orbsym):  # as PySCF's own solver
            options["point_group"] = True
        count = options.get("nroots") or np.size(options.get("weights", 1))
        if of_the_call.get("nroots", count) != count:
            options["weights"] = None
        settings = Settings(**usual | options | of_the_call)
        return settings.resolved(self._symmetry, getattr(self.mol, "verbose", lib.logger.NOTE))

    def _grows(self, settings: Settings) -> bool:
        """Return whether the choice of D is ours. The paper's methods keep it fixed."""
        options = self._over(self._restored)
        chosen = options.get("bond_dim") or options.get("accuracy")
        return not chosen and settings.method == "gradbea"

    def _refuse_unsupported(self, hamiltonian: Hamiltonian, settings: Settings) -> None:
        spin = abs(hamiltonian.nelec[0] - hamiltonian.nelec[1]) / 2
        if settings.callback is not None:
            raise InputError("GradBEASolver takes no callback; set that of the CASSCF")
        other_spin = self.ss_value not in (None, spin * (spin + 1))
        if hasattr(self, "ss_penalty") and (settings.symmetry == "sz" or other_spin):
            raise Unsupported(
                "fix_spin is not supported. Symmetry 'su2' fixes S = (alpha − beta) / 2, so choose "
                "the spin through nelecas"
            )

    def _run_for(
        self, h1: Any, eri: Any, norb: int, nelec: Any, ecore: float, kwargs: dict[str, Any]
    ) -> Run:
        if self.spin is not None:  # as in PySCF's FCI solver, this overrules nelec
            nelec = check_electrons(np.sum(nelec), norb, self.spin)
        hamiltonian = Hamiltonian(h1, eri, nelec, ecore)
        if hamiltonian.norb != norb:
            raise InputError(f"norb is {norb}, but h1 has {hamiltonian.norb} orbitals")
        self._symmetry = "su2" if hamiltonian.spin_free else "sz"
        given = {x: kwargs[x] for x in ("nroots", "wfnsym") if kwargs.get(x) is not None}
        if np.any(orbsym := kwargs.get("orbsym")) and self._given.get("point_group") is None:
            given["point_group"] = True
        settings = self._settings(**given)
        shape = Sector(settings.symmetry, norb, hamiltonian.nelec), settings.bond_dim
        if self._grows(settings) and truncates(*shape, settings.nroots):
            settings = self._settings(**given, accuracy=SOLVER_ACCURACY)
        self._refuse_unsupported(hamiltonian, settings)
        return Run(
            Source(self._labelled(hamiltonian, self.orbsym if orbsym is None else orbsym)), settings
        )
