"""The names that a checkpoint stores. They are part of the format, and the code's own are not.

Each record lists the stored names of its fields in their order, so a class or a field can be
renamed freely. Fields after those are not stored, and come back with their defaults.
"""

from typing import Any

from ..backend.messages import Swept
from ..dmrg.ensemble import Ensemble, Root
from ..dmrg.extrapolation import Extrapolation
from ..dmrg.schedules import Rounds
from ..hamiltonian.alignment import Outline
from ..hamiltonian.origin import Origin
from ..method.records import Check, Cycle, Progress, ScheduleEntry, Tracking
from ..method.stages.baselines import MidCycle
from ..method.stages.descent import DescentMemory
from ..method.stages.energy import EnergyMemory, Search, TrialOrdering
from ..orbitals.direction import LBFGS, Direction
from ..orbitals.mean_field import MeanField

ENSEMBLES = "best", "current", "first", "given"  # the last may be absent
CYCLE = (
    "cycle stage energy sweep_energy bea entropies von_neumann gradient_norm discarded_weight "
    "seconds bond_dim e_states two_site"
)
RECORDS: dict[str, tuple[Any, str]] = {
    "Check": (Check, "expanding refuted waiting rival passed"),
    "Climb": (ScheduleEntry, "bond_dim reached found gain rounds"),
    "Cycle": (Cycle, CYCLE),
    "DescentMemory": (DescentMemory, "last angle steps"),
    "Direction": (Direction, "gradient direction"),
    "EnergyMemory": (EnergyMemory, "search least_saving steps trial"),
    "Ensemble": (Ensemble, "u roots intruders discarded_weight"),
    "Extrapolation": (Extrapolation, "energy error slope"),
    "LBFGS": (LBFGS, "scaling pairs"),
    "MeanField": (MeanField, "energy density fock"),
    "MidCycle": (MidCycle, "u mps rotations"),
    "Origin": (Origin, "fingerprint outline irrep molecule"),
    "Outline": (Outline, "landmark h1 eri"),
    "Progress": (Progress, "first best current history given"),
    "Root": (Root, "mps energy weight"),
    "Rounds": (Rounds, "latest lowest threshold done converged"),
    "Search": (Search, "held gradient curvature radius interval until_two_site"),
    "Swept": (Swept, "state energy sweep_energy discarded_weight energies"),
    "Tracking": (Tracking, "truncation_error improved_at travelled accurate fits size_error"),
    "TrialOrdering": (TrialOrdering, "search saving energies"),
}
# The fields of `RunState` in the dataset "run", by their stored names.
RUN_FIELDS = {
    "stage": "stage",
    "steps": "steps",
    "memory": "memory",
    "mean_field": "mean_field",
    "first_dmrg_due": "first_dmrg_due",
    "seconds": "seconds",
    "ladder": "schedule",
    "tracking": "tracking",
}


def own_names(stored_kind: str) -> dict[str, str]:
    """Return the code's name for each stored field of a record."""
    kind, stored = RECORDS[stored_kind]
    return dict(zip(stored.split(), kind.__match_args__))
