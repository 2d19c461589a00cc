"""The lines that describe a run, in PySCF's log and on the command line."""

from functools import partial

from pyscf.lib.logger import Logger

from .backend.engine import Engine
from .method.records import Cycle

CYCLE_HEADER = (
    f"{'cycle':>5}  {'stage':<7} {'energy':>17} {'two-site':>17} {'BEA':>10} "
    f"{'|gradient|':>10} {'discarded':>9} {'seconds':>8}"
)
POINT_GROUP_NOTE = (
    "The new orbitals break the point group. A CASCI with symmetry would symmetrize them again; "
    "to keep them, use mcscf.casci.CASCI, or build the molecule with symmetry=False."
)


def cycle_line(cycle: Cycle) -> str:
    return (
        f"{cycle.cycle:5}  {cycle.stage:<7} {cycle.energy:17.9f} {cycle.sweep_energy:17.9f} "
        f"{cycle.bea:10.4f} {cycle.gradient_norm:10.2e} {cycle.discarded_weight:9.1e} "
        f"{cycle.seconds:8.1f}"
    )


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
