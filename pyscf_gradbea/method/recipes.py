"""Each method as a table of stages. Checkpoints store the names of the rows."""

from ..settings import Settings
from .loop import FIRST_DMRG, START, Recipe
from .stages import start
from .stages.baselines import TwoModeCycles, fiedler_reordering, swap_layers
from .stages.check import CheckedGrowth, Rivals
from .stages.descent import FastDescent, PaperDescent
from .stages.energy import EnergyStage
from .stages.growth import BeforeGrowth, Growth, WhilePaying
from .stages.start import AcceptStart, FirstDMRG, MeanFieldGuess, Trial

GIVEN_START: Recipe = {
    "mean field": MeanFieldGuess(),
    "given orbitals": Trial(start.given_orbitals),
    FIRST_DMRG: FirstDMRG(),
    START: AcceptStart(),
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
    "rivals": Rivals(),
    "paired orbitals": Trial(start.paired_orbitals),
    "first DMRG in paired orbitals": FirstDMRG(precision=100),
    START: AcceptStart(),
}
DESCENTS: dict[str, Recipe] = {
    "gradbea": {"descent": FastDescent()},
    "paper": {"gradient steps": PaperDescent()},
    "swap": {"swap gates": TwoModeCycles(swap_layers)},
    "fiedler": {"Fiedler order": TwoModeCycles(fiedler_reordering)},
}
REFINEMENT: Recipe = {"energy stage": EnergyStage()}
PAYING_DESCENT = WhilePaying(FastDescent(), rungs_per_step=3, window=2, hoped=0.1)
PAYING_ENERGY_STAGE = WhilePaying(EnergyStage(), rungs_per_step=2, window=8, hoped=0.03)
TO_ACCURACY: Recipe = {
    "first growth": Growth(until=48),
    "descent at a small D": PAYING_DESCENT,
    "energy stage at a small D": PAYING_ENERGY_STAGE,
    "second growth": Growth(until=100),
    "descent at a larger D": PAYING_DESCENT,
    "energy stage at a larger D": PAYING_ENERGY_STAGE,
    "growth": CheckedGrowth(),
}


def recipe_for(settings: Settings) -> Recipe:
    chosen = isinstance(settings.start, str) and settings.start == "auto"
    rows = CHOSEN_START if chosen else GIVEN_START
    if settings.accuracy is None:
        return rows | DESCENTS[settings.method] | (REFINEMENT if settings.refine else {})
    brief = BeforeGrowth(FirstDMRG(precision=100, widen=False, max_rounds=1))
    rows = {name: brief if isinstance(x, FirstDMRG) else x for name, x in rows.items()}
    rows.pop("rivals", None)  # the check has them
    wanted = (name for name in TO_ACCURACY if settings.refine or "energy stage" not in name)
    return rows | {name: TO_ACCURACY[name] for name in wanted}
