"""What a run will need and where it gets it: the MPO's form, memory, scratch space and ranks."""

import contextlib
import math
import os
import shlex
import shutil
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import psutil

from ..errors import InputError
from ..hamiltonian.hamiltonian import Hamiltonian, interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..mps.state import Sector, truncates
from ..system.blas import chosen_blas, supported_choices
from ..system.memory import FEWER_ORBITALS, MB, address_space_megabytes, available_megabytes
from ..system.native import warn_if_not_built
from ..system.scratch import scratch_folder
from .gpu import cpu_bond_dim
from .memory_model import (
    RESIDENT_SHARE,
    Footprint,
    conventional_channels,
    footprint,
    usual_operators,
)
from .padding import MIN_SITES

KNOWN_BLOCK2 = "0.5.4"  # whose internals the sweeps by sites and the MPO's template rely on
MAX_BOND_DIM = 65535  # block2 stores a bond dimension in 16 bits
SHARED_MEMORY = Path("/dev/shm")
DEFAULT_LAUNCHER = "mpirun --bind-to none -n {ranks}"
SECOND_WORKER_NORB = 20  # a smaller or a product MPO is built too fast to be worth one
SECOND_WORKER_MEGABYTES = 300
# Address space that a worker maps and hardly uses: its libraries, and each thread's buffers.
MAPPED_MEGABYTES, MAPPED_PER_THREAD = 850, 150
# Over many calls huge pages leave up to a gigabyte in the heap, which a small run must not pay.
HUGE_PAGES_MEGABYTES, LIKELY_BOND_DIM = 2000, 1000


class Demand(NamedTuple):
    """What a run asks of the machine: room for `bond_dim` now, and perhaps for `most` later."""

    bond_dim: int
    most: int
    threads: int
    ranks: int
    max_memory: float | None
    sparsity: float = 1.0  # by a point group
    device: str = "cpu"


class Resources(NamedTuple):
    """What a worker has for its whole life. `placement` shares it out for each DMRG run."""

    free: float  # MB, within which the work is placed
    limit: float  # MB, beyond which it is refused. It is higher where max_memory overrules
    threads: int
    second_worker_threads: int  # 0 for none
    ranks: int
    launcher: list[str]
    scratch_root: Path
    stack_bytes: int
    huge_pages: bool
    internals: bool  # whether block2 is the version that we know
    template: bool
    throttle: bool
    in_memory: bool  # whether DMRG may keep its environments there, and not in scratch files
    product_mpo: bool
    mpo_share: float  # an MPO with more than this share of the integrals goes to scratch files
    skipped: list[str]  # for the log: what is left out, and why


class Placement(NamedTuple):
    """Whether a DMRG run has room for its environments, a second worker and its MPO."""

    in_memory: bool
    second_worker: bool
    whole_mpo: bool
    megabytes: float  # the estimated peak

    @property
    def notes(self) -> list[str]:
        ways = (
            (self.in_memory, "DMRG's environments go to scratch files"),
            (self.whole_mpo, "an MPO of most of the integrals goes to scratch files"),
        )
        return [f"for lack of memory, {words}" for fits, words in ways if not fits]


def placement(needs: Footprint, resources: Resources) -> Placement:
    """Return the fastest placement that fits, or else the smallest."""
    second = SECOND_WORKER_MEGABYTES * bool(resources.second_worker_threads)
    ways = (True, True, True), (True, False, True), (False, False, True), (False, False, False)
    for in_memory, second_worker, whole_mpo in ways:
        if (peak := needs.peak(in_memory, whole_mpo) + second * second_worker) <= resources.free:
            break
    return Placement(in_memory, second_worker, whole_mpo, peak)


def product_channels(hamiltonian: Hamiltonian, symmetry: str) -> float:
    """Return how many channels the product MPO has, or infinity where there is none."""
    interaction = interaction_of(hamiltonian)
    if not isinstance(interaction, ProductInteraction) or hamiltonian.norb < MIN_SITES:
        return float("inf")
    on_site = sum(a == b for a, b in interaction.terms.pairs)
    bonds = len(interaction.terms.pairs) - on_site
    per_mode, per_site, per_bond = {"su2": (4, 4, 8), "sz": (8, 6, 16), "spinless": (5, 0, 4)}[
        symmetry
    ]
    return per_mode * hamiltonian.norb + per_site * on_site + per_bond * bonds


def prefers_products(hamiltonian: Hamiltonian, sector: Sector) -> bool:
    return product_channels(hamiltonian, sector.symmetry) < conventional_channels(sector)


def check_fit(
    sector: Sector, bond_dim: int, channels: float, max_memory: float | None, sparsity: float = 1.0
) -> None:
    """Raise InputError, with the way out, for a run that needs more memory than it may take."""
    limit = available_megabytes() if max_memory is None else max_memory
    source = "is max_memory" if max_memory else "is free to this job (max_memory overrules this)"
    for size, when, advice in (
        (1, "at any bond_dim", FEWER_ORBITALS),
        (bond_dim, f"at bond_dim={bond_dim}", "Lower bond_dim"),
    ):
        operators = usual_operators(sector, size, sparsity)
        least = footprint(sector, operators, channels, truncates(sector, size))._replace(
            densities=0
        )
        if (needed := least.peak(in_memory=False, whole_mpo=False)) > limit:
            raise InputError(
                f"{sector.norb} orbitals {when} need about {needed:.0f} MB of memory, but "
                f"{limit:.0f} MB {source}. {advice}, or allow more memory"
            )


def _block2_version() -> str:
    """Return the version of the installed wheels. block2 itself states none."""
    versions = set()
    for name in ("block2", "block2-mpi"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.add(metadata.version(name))
    return " and ".join(sorted(versions)) or "of an unknown version"


def _scratch_root(needed: float, fits_in_memory: bool) -> Path:
    free = fits_in_memory and not os.environ.get("GRADBEA_SCRATCH")
    usable = free and os.access(SHARED_MEMORY, os.W_OK)
    if usable and needed < shutil.disk_usage(SHARED_MEMORY).free / MB:
        return SHARED_MEMORY
    return scratch_folder()


def with_scratch_on_disk(resources: Resources) -> Resources:
    """Return the same resources, with the scratch folder outside shared memory."""
    return resources._replace(scratch_root=_scratch_root(0, fits_in_memory=False))


def _address_space_is_free() -> bool:
    """Return whether pages that are reserved but never used cost nothing.

    Some clusters count them.
    """
    with contextlib.suppress(OSError):
        if Path("/proc/sys/vm/overcommit_memory").read_text().strip() == "2":
            return False
    return address_space_megabytes() == math.inf


def _launcher(ranks: int) -> list[str]:
    if ranks == 1:
        return []
    template = os.environ.get("GRADBEA_LAUNCHER") or DEFAULT_LAUNCHER
    try:
        words = shlex.split(template.replace("{ranks}", str(ranks)))
    except ValueError as error:
        raise InputError(f"GRADBEA_LAUNCHER cannot be split into words ({error})") from None
    if not words or shutil.which(words[0]) is None:
        raise InputError(
            f"ranks={ranks} needs MPI, but the launcher in {template!r} was not found. Install "
            "Open MPI (Debian: openmpi-bin and libopenmpi-dev) and the block2-mpi wheel, or set "
            "GRADBEA_LAUNCHER"
        )
    return words


def _address_room(threads: int) -> float:
    """Return the address space for block2's stack. As much again is left for its heap."""
    return (address_space_megabytes() - MAPPED_MEGABYTES - MAPPED_PER_THREAD * threads) / 2


def _stack_bytes(megabytes: float, threads: int, most: float = 0.0) -> int:
    """Return the size of block2's stack, for work of `megabytes` now and of `most` later.

    Pages that are never used cost nothing.
    """
    if (lacking := megabytes - 2 * _address_room(threads)) > 0:
        limit = address_space_megabytes()
        raise InputError(
            f"block2 needs about {limit + lacking:.0f} MB of address space here, but ulimit allows "
            f"{limit:.0f} MB. Raise that limit, or use fewer threads or a lower bond_dim"
        )
    ceiling = min(0.8 * psutil.virtual_memory().total / MB, _address_room(threads))
    return int(min(max(1000, 2 * megabytes, most), ceiling) * MB)


def plan_without_hamiltonian(threads: int, megabytes: float, on_disk: bool = False) -> Resources:
    """Return the resources for work on a finished state, in one process."""
    fits = not on_disk and 3 * megabytes < available_megabytes()
    return Resources(
        free=megabytes,
        limit=megabytes,
        internals=False,
        template=False,
        throttle=False,
        in_memory=False,
        product_mpo=False,
        threads=threads,
        second_worker_threads=0,
        ranks=1,
        launcher=[],
        scratch_root=_scratch_root(megabytes, fits),
        stack_bytes=_stack_bytes(megabytes, threads),
        huge_pages=megabytes > HUGE_PAGES_MEGABYTES,
        mpo_share=1.0,
        skipped=[],
    )


def plan_resources(hamiltonian: Hamiltonian, sector: Sector, demand: Demand) -> Resources:
    """Return block2's resources for a run. Raises InputError if the machine does not have them."""
    if chosen_blas() not in supported_choices():
        choices = ", ".join(["auto", *supported_choices()])
        raise InputError(f"GRADBEA_BLAS={chosen_blas()}: this processor can use {choices}")
    warn_if_not_built()
    *sizes, threads, ranks, max_memory, sparsity, device = demand
    bond_dim, most = (cpu_bond_dim(device, sector, size) for size in sizes)
    channels = product_channels(hamiltonian, sector.symmetry)
    check_fit(sector, bond_dim, channels, max_memory, sparsity)
    first, likely, last = (
        footprint(sector, usual_operators(sector, size, sparsity), channels, threads=threads)
        for size in (bond_dim, min(most, max(bond_dim, LIKELY_BOND_DIM)), most)
    )
    free = min(max_memory or math.inf, available_megabytes(), 2 * _address_room(threads))
    version, product_mpo, skipped = _block2_version(), prefers_products(hamiltonian, sector), []
    if not (internals := version == KNOWN_BLOCK2):
        skipped.append(
            f"block2 {version} is not {KNOWN_BLOCK2}, so only its public paths are used, which "
            "are slower: no sweeps in memory, and no template for the MPO"
        )
    wanted = internals and ranks == 1 and not os.environ.get("GRADBEA_SCRATCH")
    if not (in_memory := wanted and _address_space_is_free()) and wanted:
        skipped.append("for lack of address space, DMRG's environments go to scratch files")
    # States pass through the scratch folder, and so do the environments of other work than sweeps.
    room = min(2 * last.environments + 100, free / 4)
    whole_mpo = product_mpo or first.peak(in_memory=False) <= free
    second = threads > 1 and ranks == 1 and not product_mpo and sector.norb >= SECOND_WORKER_NORB
    return Resources(
        free=free,
        limit=min(max_memory or free, 2 * _address_room(threads)),
        threads=threads,
        second_worker_threads=second * threads // 2,
        ranks=ranks,
        launcher=_launcher(ranks),
        scratch_root=_scratch_root(room, ranks == 1 and whole_mpo and first.peak() <= free),
        stack_bytes=_stack_bytes(
            first.peak(False, whole_mpo), threads, min(last.working, free) / 2
        ),
        huge_pages=min(likely.peak(), free / 2) > HUGE_PAGES_MEGABYTES,
        internals=internals,
        template=internals and whole_mpo,
        throttle=True,
        in_memory=in_memory,
        product_mpo=product_mpo,
        mpo_share=1.0 if whole_mpo else RESIDENT_SHARE,
        skipped=skipped,
    )
