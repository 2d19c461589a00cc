"""Each method as a table of stages. Checkpoints store the names of the rows."""

from ..settings import Settings
from .loop import FIRST_DMRG, Recipe
from .stages import start
from .stages.baselines import TwoModeCycles, fiedler_reordering, swap_layers
from .stages.descent import FastDescent, PaperDescent
from .stages.energy import EnergyStage
from .stages.start import AcceptStart, FirstDMRG, MeanFieldGuess, Trial

GIVEN_START: Recipe = {
    "mean field": MeanFieldGuess(),
    "given orbitals": Trial(start.given_orbitals),
    FIRST_DMRG: FirstDMRG(),
    "start": AcceptStart(),
}
# The likeliest come first, in case time is short. The last two trials build on the best so far.
CHOSEN_START: Recipe = {
    "mean field": MeanFieldGuess(),
    "given orbitals": Trial(start.given_orbitals),
    "open-shell orbitals": Trial(start.open_shell_orbitals),
    "localized orbitals": Trial(start.localized_orbitals),
    "split-localized orbitals": Trial(start.split_localized_orbitals),
    "compact order": Trial(start.compact_order),
    "natural orbitals": Trial(start.natural_orbitals),
    FIRST_DMRG: FirstDMRG(precision=100),  # loosely, since the orbitals are about to move
    "paired orbitals": Trial(start.paired_orbitals),
    "first DMRG in paired orbitals": FirstDMRG(precision=100),
    "start": AcceptStart(),
}
DESCENTS: dict[str, Recipe] = {
    "gradbea": {"descent": FastDescent()},
    "paper": {"gradient steps": PaperDescent()},
    "swap": {"swap gates": TwoModeCycles(swap_layers)},
    "fiedler": {"Fiedler order": TwoModeCycles(fiedler_reordering)},
}
REFINEMENT: Recipe = {"energy stage": EnergyStage()}


def recipe_for(settings: Settings) -> Recipe:
    chosen = isinstance(settings.start, str) and settings.start == "auto"
    rows = (CHOSEN_START if chosen else GIVEN_START) | DESCENTS[settings.method]
    return rows | REFINEMENT if settings.refine else rows
