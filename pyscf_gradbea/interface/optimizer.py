"""The PySCF-style object that optimizes orbitals."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import checkpoint
from ..dmrg.workers import plan
from ..errors import InputError
from ..hamiltonian import fcidump
from ..hamiltonian.fingerprint import distance
from ..hamiltonian.hamiltonian import Hamiltonian
from ..method.identity import stored_options
from ..method.run import Run
from ..method.settings import Settings
from ..system.files import PathLike
from .optimizer_base import OptimizerBase
from .results import DMRGResult


class GradBEAOrbitalOptimizer(OptimizerBase):
    """Find orbitals in which DMRG reaches a lower energy at the same bond dimension.

    `run`, `set`, `dump_flags` and `stdout` are as in PySCF.

    Args:
        source: A CASCI, CASSCF or UCASCI object, for its active space; an RHF, ROHF or UHF object,
            for all of its orbitals; or a `Hamiltonian`. It is read once, here, and never changed.
            Its solver says which state is wanted.
        **options: Those of `Settings`. Each is an attribute too, and a misspelt one is an error.

    Attributes:
        site_callback: A function that hears how far a sweep has come, in place of the log. Its
            argument prints as in "D = 64, sweep 1 of 2, site 5 of 19".

    Example:
        >>> opt = GradBEAOrbitalOptimizer(mcscf.CASCI(mf, 10, 10), accuracy=1e-3).run()
        >>> opt.e_tot, opt.extrapolation, opt.mo_coeff
    """

    @classmethod
    def from_fcidump(
        cls,
        path: PathLike,
        *,
        nelec: Any = None,
        spin: int | None = None,
        ecore: float | None = None,
        **options: Any,
    ) -> "GradBEAOrbitalOptimizer":
        """Return an optimizer for an FCIDUMP file.

        `path`, `nelec`, `spin` and `ecore` are as in `fcidump.read`, and `options` as above.
        """
        optimizer = cls(fcidump.read(path, nelec, spin, ecore), **options)
        optimizer._input = os.path.abspath(path)
        return optimizer

    @classmethod
    def from_integrals(
        cls, h1: Any, eri: Any, nelec: Any, ecore: float = 0.0, orbsym: Any = None, **options: Any
    ) -> "GradBEAOrbitalOptimizer":
        """Return an optimizer for arrays, as `Hamiltonian` takes them, with `options` as above."""
        if options.get("symmetry") == "spinless" and np.ndim(nelec) == 0:
            nelec = nelec, 0
        return cls(Hamiltonian(h1, eri, nelec, ecore, orbsym), **options)

    def for_spin(self, spin: int, **options: Any) -> "GradBEAOrbitalOptimizer":
        """Return a new optimizer for the same integrals and another spin, with no results yet.

        Args:
            spin: 2S, the number of alpha electrons less that of beta ones.
            **options: Changes to the options that were set on this optimizer.
        """
        other = type(self)(
            self._source.with_spin(spin), **{"stdout": self.stdout} | self._given | options
        )
        other._verbose, other._input = self._verbose, self._input
        return other

    def check_sanity(self) -> "GradBEAOrbitalOptimizer":
        """Raise `InputError` if the options do not fit the Hamiltonian or this machine's memory."""
        problem = Run(self._source, self._settings()).problem
        plan(problem.hamiltonian, problem.sector, problem.demand)
        return self

    def kernel(self) -> np.ndarray | None:
        """Optimize the orbitals, and return `mo_coeff`.

        The run goes on from the last result, or from the one in `chkfile`. It starts afresh if
        `symmetry`, `unrestricted`, `nroots`, `weights`, `point_group`, `wfnsym`, `method`, `start`,
        `guess`, `renyi` or `seed` has changed since this object last ran. A new `bond_dim` starts a
        new count of cycles. After Ctrl-C or a `WorkerError`, the results so far are kept.
        """
        with self._working("note") as workers:
            before, reason = self._run, "failed"
            run = before.continued(self._settings())
            self.dump_flags()
            try:
                reason = (
                    run.optimized(workers, self._keep, self._report_cycle).state.stop_reason or ""
                )
            except KeyboardInterrupt:
                reason = "interrupted"
                raise
            except InputError:
                reason = "" if self._run is before else reason  # refused before any work
                raise
            finally:
                if reason and (run.state.progress or self._run is not before):
                    self._keep(self._run.stopped(reason, run.settings))
                    self._report_end()
        return self.mo_coeff

    def restore(
        self, path: PathLike | None = None, strict: bool = True
    ) -> "GradBEAOrbitalOptimizer":
        """Load the options, the results and the state of a checkpoint, for `kernel` to go on from.

        Options that you set, before or after, win over the stored ones. But `symmetry`,
        `unrestricted`, `nroots`, `weights`, `point_group` and `wfnsym` cannot change.

        Args:
            path: The checkpoint, by default `chkfile`.
            strict: With False, the checkpoint may belong to another Hamiltonian with as many
                orbitals and electrons. The energy is then computed anew, and a new history begins.

        Returns:
            This optimizer.
        """
        saved = checkpoint.load(
            path := self._path_to_restore(path), group := self._settings().chkgroup
        )
        own = Run(self._source, self._settings(saved.options))
        own.check_takeover(stored := own.as_stored(saved), str(path))
        if (run := own.restored(saved)) is None and strict:
            raise InputError(
                f"{path} belongs to another Hamiltonian: the integrals differ by about "
                f"{distance(saved.fingerprint, self._source.fingerprint):.1e}. To start from its "
                "orbitals anyway, restore with strict=False"
            )
        self._take_over(
            run or stored.followed(self._source, stored.settings), saved.options, str(path)
        )
        self._chkfile.claim(path if run else None, group)
        return self

    def follow(self, previous: "GradBEAOrbitalOptimizer") -> "GradBEAOrbitalOptimizer":
        """Start from the orbitals, the state and the options of a nearby geometry or spin.

        Orbitals are matched by their overlap, so their signs and order may differ.

        Args:
            previous: An optimizer that has run, with the same basis set and active space. With one
                root in `su2`, its spin may be lower than this one's.

        Returns:
            This optimizer.
        """
        if not isinstance(previous, GradBEAOrbitalOptimizer) or not previous.history:
            raise InputError(
                f"follow needs an optimizer that has run; this {type(previous).__name__} has not"
            )
        options, name = stored_options(previous.settings), "the previous optimizer"
        own = Run(self._source, self._settings(options))
        twos, shape = previous._best.sector.twos, own
        if own.settings.symmetry == "su2" and own.settings.nroots == 1:
            higher = range(twos + 2, own.hamiltonian.norb + 1, 2)
            if own.problem.sector.twos in higher:
                shape = replace(own, source=own.source.with_spin(twos))
        shape.check_takeover(previous._run, name)
        self._take_over(previous._run.followed(own.source, own.settings), options, name)
        self._chkfile.claim(None)
        return self

    def dmrg(self, bond_dims: int | Iterable[int]) -> list[DMRGResult]:
        """Run DMRG in the new orbitals at each bond dimension in turn.

        This changes no other result. It saves to `chkfile` as it goes, and a call that begins with
        the same values of D goes on from there.

        Args:
            bond_dims: The values of D, best with a factor of 1.3 to 2 between them.

        Returns:
            A `DMRGResult` for each D, which `extrapolate` takes.
        """
        sizes = list(bond_dims) if isinstance(bond_dims, Iterable) else [bond_dims]
        sizes = [Settings(bond_dim=size).resolved("su2", 0).bond_dim for size in sizes]
        if not (self._best and sizes):
            raise InputError("bond_dims is empty")
        with self._working("info") as workers:
            settings = replace(self._settings(), **stored_options(self.settings))
            self._dmrg_results = ()
            for run in replace(self._run, settings=settings).at_bond_dims(workers, sizes):
                self._run = run
                for entry, size in list(zip(run.state.schedule, sizes))[len(self._dmrg_results) :]:
                    if not entry.finished or entry.bond_dim != size:
                        break
                    self._add_dmrg_result(entry)
                self._keep(run)
        return self.dmrg_results
