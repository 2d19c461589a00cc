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
from ..mps.state import Sector
from ..system.blas import chosen_blas, supported_choices
from ..system.memory import FEWER_ORBITALS, MB, address_space_megabytes, available_megabytes
from ..system.native import warn_if_not_built
from ..system.scratch import scratch_folder
from .gpu import cpu_bond_dim
from .memory_model import RESIDENT_SHARE, conventional_channels, estimate_megabytes
from .padding import MIN_SITES

KNOWN_BLOCK2 = "0.5.4"  # whose internals the sweeps by sites and the MPO's template rely on
MAX_BOND_DIM = 65535  # block2 stores a bond dimension in 16 bits
SHARED_MEMORY = Path("/dev/shm")
DEFAULT_LAUNCHER = "mpirun --bind-to none -n {ranks}"
SECOND_WORKER_NORB = 20  # a smaller or a product MPO is built too fast to be worth one
SECOND_WORKER_MEGABYTES = 300
# Address space that a worker maps and hardly uses: its libraries, and each thread's buffers.
MAPPED_MEGABYTES, MAPPED_PER_THREAD = 850, 150
ROOMY_BOND_DIMS = 400, 250  # below these, a new worker takes a good part of a sweep's time


class Demand(NamedTuple):
    """What a run asks of the machine: room for `bond_dim` now, and perhaps for `most` later."""

    bond_dim: int
    most: int
    threads: int
    ranks: int
    max_memory: float | None
    sparsity: float = 1.0  # by a point group or single precision
    device: str = "cpu"


class Resources(NamedTuple):
    bond_dim: int  # the largest that there is room for
    sparsity: float  # by a point group or single precision, for which that room is planned
    threads: int
    second_worker_threads: int  # 0 for none
    ranks: int
    launcher: list[str]
    scratch_root: Path
    stack_bytes: int
    internals: bool  # whether block2 is the version that we know
    template: bool
    throttle: bool
    in_memory: bool  # whether DMRG keeps its environments there, and not in scratch files
    product_mpo: bool
    mpo_share: float  # an MPO with more than this share of the integrals goes to scratch files
    megabytes: float  # the estimated peak, with the environments if they take memory
    skipped: list[str]  # for the log: what is left out, and why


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
        if (needed := estimate_megabytes(sector, size, channels, False, sparsity)[0]) > limit:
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


def _stack_bytes(megabytes: float, threads: int) -> int:
    """Return the size of block2's stack. Pages that are never used cost nothing."""
    if (lacking := megabytes - 2 * _address_room(threads)) > 0:
        limit = address_space_megabytes()
        raise InputError(
            f"block2 needs about {limit + lacking:.0f} MB of address space here, but ulimit allows "
            f"{limit:.0f} MB. Raise that limit, or use fewer threads or a lower bond_dim"
        )
    ceiling = min(0.8 * psutil.virtual_memory().total / MB, _address_room(threads))
    return int(min(max(1000, 2 * megabytes), ceiling) * MB)


def plan_without_hamiltonian(threads: int, megabytes: float, on_disk: bool = False) -> Resources:
    """Return the resources for work on a finished state, in one process."""
    fits = not on_disk and 3 * megabytes < available_megabytes()
    return Resources(
        internals=False,
        template=False,
        throttle=False,
        in_memory=False,
        product_mpo=False,
        bond_dim=0,
        sparsity=1.0,
        threads=threads,
        second_worker_threads=0,
        ranks=1,
        launcher=[],
        scratch_root=_scratch_root(megabytes, fits),
        stack_bytes=_stack_bytes(megabytes, threads),
        mpo_share=1.0,
        megabytes=megabytes,
        skipped=[],
    )


def plan_resources(
    hamiltonian: Hamiltonian,
    sector: Sector,
    bond_dim: int,
    threads: int,
    ranks: int,
    max_memory: float | None,
    sparsity: float = 1.0,
) -> Resources:
    """Raise InputError for a run that cannot work."""
    if chosen_blas() not in supported_choices():
        choices = ", ".join(["auto", *supported_choices()])
        raise InputError(f"GRADBEA_BLAS={chosen_blas()}: this processor can use {choices}")
    warn_if_not_built()
    channels = product_channels(hamiltonian, sector.symmetry)
    check_fit(sector, bond_dim, channels, max_memory, sparsity)
    version, product_mpo, skipped = _block2_version(), prefers_products(hamiltonian, sector), []
    free = min(max_memory or math.inf, available_megabytes(), 2 * _address_room(threads))
    whole_mpo = (
        product_mpo or estimate_megabytes(sector, bond_dim, channels, True, sparsity)[0] <= free
    )
    memory, scratch = estimate_megabytes(sector, bond_dim, channels, whole_mpo, sparsity)
    room = 2 * scratch + 100
    if not whole_mpo:
        skipped.append("for lack of memory, an MPO of most of the integrals goes to scratch files")
    if not (internals := version == KNOWN_BLOCK2):
        skipped.append(
            f"block2 {version} is not {KNOWN_BLOCK2}, so only its public paths are used, which "
            "are slower: no sweeps in memory, and no template for the MPO"
        )
    fits = ranks == 1 and memory + room < free
    root = _scratch_root(room, fits)
    wanted = internals and ranks == 1 and not os.environ.get("GRADBEA_SCRATCH")
    if not (in_memory := wanted and fits and _address_space_is_free()) and wanted:
        lacking = "address space" if fits else "memory"
        skipped.append(f"for lack of {lacking}, DMRG's environments go to scratch files")
    peak, second = memory + scratch * (in_memory or root == SHARED_MEMORY), 0
    if threads > 1 and ranks == 1 and not product_mpo and sector.norb >= SECOND_WORKER_NORB:
        if peak + SECOND_WORKER_MEGABYTES < free:
            second, peak = threads // 2, peak + SECOND_WORKER_MEGABYTES
        else:
            skipped.append("for lack of memory, there is no second worker")
    return Resources(
        bond_dim=bond_dim,
        sparsity=sparsity,
        threads=threads,
        second_worker_threads=second,
        ranks=ranks,
        launcher=_launcher(ranks),
        scratch_root=root,
        stack_bytes=_stack_bytes(memory, threads),
        internals=internals,
        template=internals and whole_mpo,
        throttle=True,
        in_memory=in_memory,
        product_mpo=product_mpo,
        mpo_share=1.0 if whole_mpo else RESIDENT_SHARE,
        megabytes=peak,
        skipped=skipped,
    )


def with_headroom(
    hamiltonian: Hamiltonian, sector: Sector, tight: Resources, most: int, max_memory: float | None
) -> Resources:
    """Return resources with room for a larger D, up to `most`, if nothing is given up for it."""
    rest = tight.threads, tight.ranks, max_memory, tight.sparsity
    for least in ROOMY_BOND_DIMS:
        with contextlib.suppress(InputError):
            roomy = plan_resources(
                hamiltonian, sector, min(max(3 * tight.bond_dim, least), most), *rest
            )
            if (roomy.skipped, roomy.scratch_root) == (tight.skipped, tight.scratch_root):
                return roomy
    return tight


def plan(hamiltonian: Hamiltonian, sector: Sector, demand: Demand) -> Resources:
    """Return block2's resources for a run. Raises InputError if the machine does not have them."""
    *sizes, threads, ranks, max_memory, sparsity, device = demand
    bond_dim, most = (cpu_bond_dim(device, sector, size) for size in sizes)
    resources = plan_resources(hamiltonian, sector, bond_dim, threads, ranks, max_memory, sparsity)
    if most <= bond_dim:
        return resources
    return with_headroom(hamiltonian, sector, resources, most, max_memory)
