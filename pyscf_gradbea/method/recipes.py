"""Each method as a table of stages. A row's name seeds its random numbers."""

from .goal import FixedD
from .loop import FIRST_DMRG, START, Recipe
from .settings import Settings
from .stages import start_orbitals
from .stages.baselines import TwoModeCycles, fiedler_reordering, swap_layers
from .stages.check import Candidates, CheckedGrowth
from .stages.descent import FastDescent, PaperDescent
from .stages.energy import EnergyStage
from .stages.growth import Growth
from .stages.start import (
    AcceptStart,
    Adopt,
    Fallback,
    FirstDMRG,
    FirstSweep,
    MeanFieldGuess,
    SpinPatterns,
    Trial,
)
from .stages.worthwhile import IfAffordable, WhileCostEffective

GIVEN_START: Recipe = {
    "mean field": MeanFieldGuess(),
    "fallback": Fallback(),
    "given orbitals": Trial(start_orbitals.given_orbitals),
    FIRST_DMRG: FirstDMRG(),
    START: AcceptStart(),
}
# The likeliest come first, in case time is short. The last two trials build on the best so far.
CHOSEN_START: Recipe = {
    "mean field": MeanFieldGuess(),
    "fallback": Fallback(),
    "given orbitals": Trial(start_orbitals.given_orbitals),
    "open-shell orbitals": Trial(start_orbitals.open_shell_orbitals),
    "localized orbitals": Trial(start_orbitals.localized_orbitals),
    "split-localized orbitals": Trial(start_orbitals.split_localized_orbitals),
    "spin patterns": SpinPatterns(),
    "compact order": Trial(start_orbitals.compact_order),
    "natural orbitals": Trial(start_orbitals.natural_orbitals),
    FIRST_DMRG: FirstDMRG(precision=100),  # loosely, since the orbitals are about to move
    "rivals": Candidates(),
    "paired orbitals": Trial(start_orbitals.paired_orbitals),
    "first DMRG in paired orbitals": FirstDMRG(precision=100),
    START: AcceptStart(),
}
GIVEN_START_OF_GROWTH: Recipe = {
    "mean field": MeanFieldGuess(),
    "fallback": Fallback(),
    "given orbitals": Trial(start_orbitals.given_orbitals),
    "spin patterns": SpinPatterns(trial=False),
    FIRST_DMRG: FirstSweep(),
    START: AcceptStart(),
}
# The check has the candidates.
CHOSEN_START_OF_GROWTH: Recipe = {
    "mean field": MeanFieldGuess(),
    "fallback": Fallback(),
    "given orbitals": Trial(start_orbitals.given_orbitals),
    "open-shell orbitals": Trial(start_orbitals.compact_open_shell_orbitals),
    "localized orbitals": IfAffordable(
        Trial(start_orbitals.localized_orbitals), 3, or_if_given=True
    ),
    "split-localized orbitals": IfAffordable(
        Trial(start_orbitals.split_localized_orbitals), 3, or_if_given=True
    ),
    "spin patterns": SpinPatterns(),
    "compact order": IfAffordable(Trial(start_orbitals.compact_order), 4),
    "natural orbitals": IfAffordable(Trial(start_orbitals.natural_orbitals), 4),
    "point group": Trial(start_orbitals.symmetric_orbitals),
    FIRST_DMRG: FirstSweep(),
    "paired orbitals": Trial(start_orbitals.paired_orbitals),
    "first DMRG in paired orbitals": FirstSweep(),
    START: AcceptStart(),
}
DESCENTS: dict[str, Recipe] = {
    "gradbea": {"descent": FastDescent()},
    "paper": {"gradient steps": PaperDescent()},
    "swap": {"swap gates": TwoModeCycles(swap_layers)},
    "fiedler": {"Fiedler order": TwoModeCycles(fiedler_reordering)},
}
REFINEMENT: Recipe = {"energy stage": EnergyStage(from_above=True)}
DESCENT_IF_COST_EFFECTIVE = WhileCostEffective(
    FastDescent(), relative_time=3, window=1, expected_gain=0.2
)
ENERGY_STAGE_IF_COST_EFFECTIVE = WhileCostEffective(
    EnergyStage(), relative_time=1.2, window=4, expected_gain=0.03
)
TO_ACCURACY: Recipe = {
    "first growth": Growth(until=72),
    "descent at a small D": DESCENT_IF_COST_EFFECTIVE,
    "energy stage at a small D": ENERGY_STAGE_IF_COST_EFFECTIVE,
    "second growth": Growth(until=160),
    "descent at a larger D": DESCENT_IF_COST_EFFECTIVE,
    "energy stage at a larger D": ENERGY_STAGE_IF_COST_EFFECTIVE,
}


ADOPTION: Recipe = {"adoption": Adopt()}


def recipe_for(settings: Settings, least_bond_dim: int = 0) -> Recipe:
    """Return the whole method. With an accuracy, D grows at least to `least_bond_dim`."""
    chosen = isinstance(settings.start, str) and settings.start == "auto"
    if isinstance(settings.goal, FixedD):
        rows = CHOSEN_START if chosen else GIVEN_START
        return rows | DESCENTS[settings.method] | (REFINEMENT if settings.refine else {})
    rows = CHOSEN_START_OF_GROWTH if chosen else GIVEN_START_OF_GROWTH
    wanted = (name for name in TO_ACCURACY if settings.refine or "energy stage" not in name)
    rows = rows | {name: TO_ACCURACY[name] for name in wanted}
    return rows | {"growth": CheckedGrowth(least_bond_dim)}


def refinement_for(settings: Settings) -> Recipe:
    """Return the recipe for a state that has converged in its orbitals."""
    return {START: AcceptStart(), **(REFINEMENT if settings.refine else {})}
