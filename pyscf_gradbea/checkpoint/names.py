"""The names that a checkpoint stores. They are part of the format, and the code's own are not.

Each record lists the fields that are stored. `stored=own` says that the code now calls one by
another name. The other fields come back with their defaults.
"""

from typing import Any

from ..backend.messages import Swept
from ..dmrg.ensemble import Ensemble, Root
from ..dmrg.extrapolation import Extrapolation
from ..dmrg.growth import Pace
from ..dmrg.schedules import Rounds
from ..hamiltonian.alignment import Outline
from ..hamiltonian.origin import Origin
from ..method.records import Check, Cycle, Progress, ScheduleEntry, SpareRoots, Tracking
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
    "Check": (Check, "expanding waiting rival=candidate passed spare resolved lowest_root"),
    "Climb": (ScheduleEntry, "bond_dim reached found=swept gain rounds"),
    "Cycle": (Cycle, CYCLE),
    "DescentMemory": (DescentMemory, "last angle steps"),
    "Direction": (Direction, "gradient direction"),
    "EnergyMemory": (EnergyMemory, "search least_saving steps trial last_above wait"),
    "Ensemble": (Ensemble, "u roots intruders=other_roots discarded_weight errors"),
    "Extrapolation": (Extrapolation, "energy error slope"),
    "LBFGS": (LBFGS, "scaling pairs"),
    "MeanField": (MeanField, "energy density fock"),
    "MidCycle": (MidCycle, "u mps rotations"),
    "Origin": (Origin, "fingerprint outline irrep molecule"),
    "Outline": (Outline, "landmark=reference h1 eri"),
    "Pace": (Pace, "limit gain settled step power margin measured_at repeats turned"),
    "Progress": (Progress, "first best current history given pace"),
    "Root": (Root, "mps energy weight"),
    "Rounds": (Rounds, "latest lowest threshold done converged"),
    "Search": (Search, "held=best gradient curvature radius interval until_two_site"),
    "SpareRoots": (SpareRoots, "joint bond_dim error repeats gap level"),
    "Swept": (Swept, "state energy sweep_energy discarded_weight energies"),
    "Tracking": (
        Tracking,
        "truncation_error improved_at travelled accurate fits size_error unchallenged",
    ),
    "TrialOrdering": (TrialOrdering, "search saving energies"),
}
# The fields of `RunState` in the dataset "run".
RUN = (
    "stage steps memory mean_field first_dmrg_due seconds ladder=schedule tracking own_cycles "
    "refined rivals"
)


def own_names(fields: str) -> dict[str, str]:
    """Return the code's name for each stored one in such a list."""
    return {x.partition("=")[0]: x.rpartition("=")[2] for x in fields.split()}
