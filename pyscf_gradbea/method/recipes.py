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
    TrialsAhead,
)
from .stages.worthwhile import IfAffordable, LastResort, OrbitalSteps, WhileFitting

GIVEN_START: Recipe = {
    "mean field": MeanFieldGuess(),
    "fallback": Fallback(),
    "given orbitals": Trial(start_orbitals.given_orbitals),
    FIRST_DMRG: FirstDMRG(),
    START: AcceptStart(),
}
# The likeliest come first, in case time is short. Later trials build on the best of these.
TRIALS = {
    "given orbitals": Trial(start_orbitals.given_orbitals),
    "open-shell orbitals": Trial(start_orbitals.open_shell_orbitals),
    "localized orbitals": Trial(start_orbitals.localized_orbitals),
    "split-localized orbitals": Trial(start_orbitals.split_localized_orbitals),
}
TRIALS_OF_GROWTH = TRIALS | {
    "open-shell orbitals": Trial(start_orbitals.compact_open_shell_orbitals)
}
CHOSEN_START: Recipe = {
    "mean field": MeanFieldGuess(),
    "fallback": Fallback(),
    "trials side by side": TrialsAhead(TRIALS),
    **TRIALS,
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
    "trials side by side": TrialsAhead(TRIALS_OF_GROWTH),
    **TRIALS_OF_GROWTH,
    **{
        name: IfAffordable(TRIALS[name], 3, or_if_given=True)
        for name in ("localized orbitals", "split-localized orbitals")
    },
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
ORBITAL_SHARE = 0.3  # of the predicted time to an accuracy. The descent may take half
ORBITAL_ROUNDS = 4  # each after a measurement, which comes whenever D has tripled
DESCENT_STEPS = OrbitalSteps(FastDescent(), "descent", ORBITAL_SHARE / 2, window=2)
ENERGY_STEPS = EnergyStage(reorder=False)
ADOPTION: Recipe = {"adoption": Adopt()}


def _to_accuracy(refine: bool) -> Recipe:
    rows: Recipe = {}
    for number in range(1, ORBITAL_ROUNDS + 1):
        rows[f"growth {number}"] = Growth(until_measured=True)
        if number == 1:
            rows["descent at a small D"] = DESCENT_STEPS
        if refine:
            steps = OrbitalSteps(ENERGY_STEPS, "refine", ORBITAL_SHARE, window=4)
            rows[f"energy stage {number}"] = steps
    rows["growth within memory"] = Growth()
    if refine:
        rows["energy stage at the largest D"] = LastResort(ENERGY_STEPS, "refine", 1, window=4)
    return {name: WhileFitting(stage) for name, stage in rows.items()} | {"growth": CheckedGrowth()}


def recipe_for(settings: Settings) -> Recipe:
    """Return the whole method."""
    chosen = isinstance(settings.start, str) and settings.start == "auto"
    if isinstance(settings.goal, FixedD):
        rows = CHOSEN_START if chosen else GIVEN_START
        return rows | DESCENTS[settings.method] | (REFINEMENT if settings.refine else {})
    rows = CHOSEN_START_OF_GROWTH if chosen else GIVEN_START_OF_GROWTH
    return rows | _to_accuracy(settings.refine)


def refinement_for(settings: Settings) -> Recipe:
    """Return the recipe for a state that has converged in its orbitals."""
    return {START: AcceptStart(), **(REFINEMENT if settings.refine else {})}
