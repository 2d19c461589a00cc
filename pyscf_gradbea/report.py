"""The lines that describe a run, in PySCF's log and on the command line."""

from collections.abc import Callable

from .backend.engine import Engine
from .descent.records import Cycle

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


def describe_engine(engine: Engine, log: Callable[[str], None]) -> None:
    resources = engine.resources
    log(
        f"block2: {resources.ranks} x {resources.threads} threads, "
        f"{'product' if resources.product_mpo else 'conventional'} MPO, "
        f"about {resources.megabytes:.0f} MB, scratch in {resources.scratch_root}"
    )
    engine.announce_blas(lambda blas: log(f"BLAS: {blas}"))
