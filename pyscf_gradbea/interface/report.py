"""The lines that describe a run, in PySCF's log and on the command line."""

from collections.abc import Sequence

from ..dmrg.ensemble import Ensemble
from ..dmrg.extrapolation import Extrapolation
from ..hamiltonian.hamiltonian import group_of
from ..method.run import Run

POINT_GROUP_NOTE = (
    "The new orbitals break the point group. A CASCI with symmetry would symmetrize them again; "
    "to keep them, use mcscf.casci.CASCI, or build the molecule with symmetry=False."
)


def sector_words(run: Run) -> str:
    """Return the symmetry, the spin and the irrep of a run's states, as in "su2, 2S = 2"."""
    sector, group = run.state.best.sector, group_of(run.hamiltonian)
    spin = {"su2": f"2S = {sector.twos}", "sz": f"2Sz = {sector.twos}"}.get(sector.symmetry)
    space = run.source.space
    unfixed = "any irrep" if space and space.orbitals.mol.symmetry else None
    irrep = f"irrep {group.name}" if group else unfixed
    return ", ".join(filter(None, (sector.symmetry, spin, irrep)))


def irreps_line(irreps: Sequence[str | None]) -> str:
    return "The irrep of each state is found to be: " + ", ".join(x or "none" for x in irreps)


def root_lines(ensemble: Ensemble, fits: Sequence[Extrapolation] | None = None) -> str:
    return "\n".join(
        f"  root {number}: E = {root.energy:.10f}, {root.energy - ensemble.energies[0]:+.6f}, "
        f"weight {root.weight:.4g}"
        + (f", extrapolated {fits[number].energy:.8f} +- {fits[number].error:.1e}" if fits else "")
        for number, root in enumerate(ensemble.roots)
    )


def estimate_line(fit: Extrapolation | None, error: float, accuracy: float, checked: bool) -> str:
    if fit is None:
        return (
            "The error is unknown: it has not been measured yet, or the state is too far from "
            "converged to show it, or the check has disproved it"
        )
    unchecked = "" if checked else ". The check for what extrapolation cannot see has not passed"
    return (
        f"Extrapolated: {fit.energy:.10f} +- {fit.error:.1e}. The error in E is up to "
        f"{error:.1e}, {'within' if error <= accuracy else 'above'} the accuracy of {accuracy:g}"
        f"{unchecked}"
    )
