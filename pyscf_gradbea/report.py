"""The lines that describe a run, in PySCF's log and on the command line."""

import math
import time
from collections.abc import Callable
from functools import partial

from pyscf.lib.logger import Logger

from .backend.engine import Engine
from .backend.messages import Position
from .dmrg.extrapolation import Extrapolation, error_bound
from .method.records import Cycle, Ensemble

REPORT_SECONDS = 60  # between two lines from within sweeps
POINT_GROUP_NOTE = (
    "The new orbitals break the point group. A CASCI with symmetry would symmetrize them again; "
    "to keep them, use mcscf.casci.CASCI, or build the molecule with symmetry=False."
)


def cycle_lines(cycle: Cycle, error: float | None = None) -> str:
    """Under a header if it is the first. A run to an accuracy gives its estimated `error`."""
    header = (
        f"{'cycle':>5}  {'stage':<7} {'D':>5} {'energy':>17} {'two-site':>17} {'BEA':>10} "
        f"{'|gradient|' if error is None else 'error':>10} {'discarded':>9} {'seconds':>8}\n"
    )
    figure = cycle.gradient_norm if error is None else error
    return (
        f"{'' if cycle.cycle else header}{cycle.cycle:5}  {cycle.stage:<7} {cycle.bond_dim:5} "
        f"{cycle.energy:17.9f} {cycle.sweep_energy:17.9f} {cycle.bea:10.4f} "
        f"{f'{figure:.2e}' if math.isfinite(figure) else 'unknown':>10} "
        f"{cycle.discarded_weight:9.1e} {cycle.seconds:8.1f}"
    )


def root_lines(held: Ensemble) -> str:
    return "\n".join(
        f"  root {number}: E = {root.energy:.10f}, {root.energy - held.energies[0]:+.6f}, "
        f"weight {root.weight:.4g}"
        for number, root in enumerate(held.roots)
    )


def estimate_line(
    found: Extrapolation | None, energy: float, accuracy: float, checked: bool
) -> str:
    if found is None:
        return (
            "The error is unknown: an estimate needs three values of D in the same orbitals, over "
            "which the energy falls ever more slowly, and a check that finds nothing more"
        )
    error = error_bound(found, energy)
    unchecked = "" if checked else ". The check for what extrapolation cannot see has not passed"
    return (
        f"Extrapolated: {found.energy:.10f} +- {found.error:.1e}. The error in E is up to "
        f"{error:.1e}, {'within' if error <= accuracy else 'above'} the accuracy of {accuracy:g}"
        f"{unchecked}"
    )


def site_reporter(log: Logger) -> Callable[[Position], None]:
    """Logs where DMRG is, but only within a run of sweeps that takes long."""
    last, said = Position(0, 0, 0, 0, 0), 0.0

    def report(position: Position) -> None:
        nonlocal last, said
        if position.bond_dim != last.bond_dim or position < last:
            said = time.monotonic()
        elif time.monotonic() - said >= REPORT_SECONDS:
            log.note("  at %s", position)
            said = time.monotonic()
        last = position

    return report


def describe_engine(engine: Engine, log: Logger, usual: str = "note") -> None:
    """`usual` is the level for all but what is left out."""
    resources, say = engine.resources, getattr(log, usual)
    say(
        f"block2: {resources.ranks} x {resources.threads} threads, "
        f"{'product' if resources.product_mpo else 'conventional'} MPO, "
        f"about {resources.megabytes:.0f} MB, scratch in %s",
        resources.scratch_root,
    )
    for line in resources.skipped:
        log.note("%s", line)
    engine.announce_blas(partial(say, "BLAS: %s"))
