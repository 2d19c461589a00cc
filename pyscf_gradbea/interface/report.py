"""The lines that describe a run, in PySCF's log and on the command line."""

from collections.abc import Sequence

from ..dmrg.ensemble import Ensemble
from ..dmrg.extrapolation import Extrapolation

POINT_GROUP_NOTE = (
    "The new orbitals break the point group. A CASCI with symmetry would symmetrize them again; "
    "to keep them, use mcscf.casci.CASCI, or build the molecule with symmetry=False."
)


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
            "The error is unknown: an estimate needs three values of D in the same orbitals, over "
            "which the energy falls ever more slowly, and a check that finds nothing more"
        )
    unchecked = "" if checked else ". The check for what extrapolation cannot see has not passed"
    return (
        f"Extrapolated: {fit.energy:.10f} +- {fit.error:.1e}. The error in E is up to "
        f"{error:.1e}, {'within' if error <= accuracy else 'above'} the accuracy of {accuracy:g}"
        f"{unchecked}"
    )
