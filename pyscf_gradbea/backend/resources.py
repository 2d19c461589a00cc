"""What a run will need and where it gets it: the MPO's form, memory, scratch space and ranks."""

import contextlib
import os
import resource
import shlex
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil

from ..errors import InputError
from ..hamiltonian.hamiltonian import Hamiltonian, interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..mps.state import Sector, exact_bond_dim
from .blas import chosen_blas, supported_choices
from .padding import MIN_SITES

MB = 1e6
SHARED_MEMORY = Path("/dev/shm")
DEFAULT_LAUNCHER = "mpirun --bind-to none -n {ranks}"
ASSISTANT_NORB = 20  # a smaller or a product MPO is built too fast to be worth a second worker
ASSISTANT_MEGABYTES = 300
TRIAL_BOND_DIM = 32  # below this a sweep's time is mostly overhead
LANE_MEGABYTES = 2000  # a trial that needs more is large enough to keep threads busy
WIDENINGS = 2, 1.5  # of D for a squeeze, which gains little from less
WIDENING_MEGABYTES = 1000  # a squeeze gains a few percent of the error, and is not worth more


class Resources(NamedTuple):
    threads: int
    assistant_threads: int  # of a second worker, or 0 for none
    lanes: int  # 2 if the second worker may run trials too, with an MPO of its own
    ranks: int
    launcher: list[str]
    scratch_root: Path
    stack_bytes: int
    in_memory: bool  # whether DMRG keeps its environments there, and not in scratch files
    product_mpo: bool
    wide_bond_dim: int  # the largest that a squeeze may use; the run's own if there is no room
    megabytes: float  # the estimated peak, with the environments if they take memory


def product_channels(hamiltonian: Hamiltonian, symmetry: str) -> float:
    """How many channels the product MPO has, or infinity where there is none."""
    interaction = interaction_of(hamiltonian)
    if not isinstance(interaction, ProductInteraction) or hamiltonian.norb < MIN_SITES:
        return float("inf")
    on_site = sum(a == b for a, b in interaction.terms.pairs)
    bonds = len(interaction.terms.pairs) - on_site
    per_mode, per_site, per_bond = {"su2": (4, 4, 8), "sz": (8, 6, 16), "spinless": (5, 0, 4)}[
        symmetry
    ]
    return per_mode * hamiltonian.norb + per_site * on_site + per_bond * bonds


def conventional_channels(sector: Sector) -> float:
    """The number of product channels that cost as much as the conventional MPO, as measured."""
    return {"su2": 1.0, "sz": 2.0, "spinless": 0.9}[sector.symmetry] * sector.norb**2 / 2


def prefers_products(hamiltonian: Hamiltonian, sector: Sector) -> bool:
    return product_channels(hamiltonian, sector.symmetry) < conventional_channels(sector)


def estimate_megabytes(
    hamiltonian: Hamiltonian, sector: Sector, bond_dim: int, product_mpo: bool
) -> tuple[float, float]:
    """(peak memory of the caller and the worker, size of the scratch folder).

    The constants follow what benchmarks/scaling.py measures.
    """
    norb, bond_dim = sector.norb, min(bond_dim, exact_bond_dim(sector))
    filled = {"su2": 0.12, "sz": 0.12, "spinless": 0.3}[sector.symmetry]
    operator = 8 * filled * bond_dim**2 + 500
    if product_mpo:
        channels = product_channels(hamiltonian, sector.symmetry)
        fixed = 6000 * channels * norb + min(1e9, channels * norb * operator)
    else:
        channels = conventional_channels(sector)
        fixed = {"su2": 500, "sz": 1400, "spinless": 300}[sector.symmetry] * norb**4
    copies = (8 if sector.symmetry == "spinless" else 24) * (1 if product_mpo else 2)
    working = copies * channels * operator
    template = 0 if product_mpo else fixed / 20
    return 400 + (fixed + working) / MB, (0.7 * norb * channels * operator + template) / MB


def _widening(
    estimate: Callable[[int], tuple[float, float]], bond_dim: int, narrow: float, spare: float
) -> tuple[int, float]:
    """The bond dimension for a squeeze, and the megabytes that it adds to `narrow`."""
    for wide in (int(factor * bond_dim) for factor in WIDENINGS):
        extra = sum(estimate(wide)) - narrow
        if 0 < extra < min(spare, WIDENING_MEGABYTES):
            return wide, extra
    return bond_dim, 0.0


def available_megabytes() -> float:
    """Free memory, or a container's limit if that is lower."""
    limits = [psutil.virtual_memory().available]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits) / MB


def _scratch_root(needed: float, fits_in_memory: bool) -> Path:
    if chosen := os.environ.get("GRADBEA_SCRATCH"):
        if not (os.path.isdir(chosen) and os.access(chosen, os.W_OK | os.X_OK)):
            raise InputError(f"GRADBEA_SCRATCH={chosen} is not a folder that can be written")
        return Path(chosen)
    usable = fits_in_memory and os.access(SHARED_MEMORY, os.W_OK)
    if usable and needed < shutil.disk_usage(SHARED_MEMORY).free / MB:
        return SHARED_MEMORY
    return Path(os.environ.get("PYSCF_TMPDIR") or tempfile.gettempdir())


def _address_space_is_free() -> bool:
    """Whether pages that are reserved but never used cost nothing. Some clusters count them."""
    with contextlib.suppress(OSError):
        if Path("/proc/sys/vm/overcommit_memory").read_text().strip() == "2":
            return False
    limits = resource.RLIMIT_AS, resource.RLIMIT_DATA
    return all(resource.getrlimit(limit)[0] == resource.RLIM_INFINITY for limit in limits)


def _launcher(ranks: int) -> list[str]:
    if ranks == 1:
        return []
    template = os.environ.get("GRADBEA_LAUNCHER") or DEFAULT_LAUNCHER
    words = shlex.split(template.replace("{ranks}", str(ranks)))
    if not words or shutil.which(words[0]) is None:
        raise InputError(
            f"ranks={ranks} needs MPI, but the launcher in {template!r} was not found. Install "
            "Open MPI (Debian: openmpi-bin and libopenmpi-dev) and the block2-mpi wheel, or set "
            "GRADBEA_LAUNCHER"
        )
    return words


def plan_resources(
    hamiltonian: Hamiltonian,
    sector: Sector,
    bond_dim: int,
    threads: int,
    ranks: int,
    max_memory: float | None,
) -> Resources:
    """Raises InputError for a run that cannot work."""
    if chosen_blas() not in supported_choices():
        choices = ", ".join(["auto", *supported_choices()])
        raise InputError(f"GRADBEA_BLAS={chosen_blas()}: this processor can use {choices}")
    product_mpo = prefers_products(hamiltonian, sector)
    estimate = partial(estimate_megabytes, hamiltonian, sector, product_mpo=product_mpo)
    memory, scratch = estimate(bond_dim)
    available = available_megabytes()
    limit = available if max_memory is None else max_memory
    if memory > limit:
        source = "is free (max_memory overrules this)" if max_memory is None else "is max_memory"
        raise InputError(
            f"{sector.norb} orbitals at bond_dim={bond_dim} need about {memory:.0f} MB of memory, "
            f"but {limit:.0f} MB {source}. Lower bond_dim, or allow more memory"
        )
    room, free = 2 * scratch + 100, min(limit, available)
    fits = ranks == 1 and memory + room < free
    root = _scratch_root(room, fits)
    in_memory = fits and not os.environ.get("GRADBEA_SCRATCH") and _address_space_is_free()
    peak = memory + scratch * (in_memory or root == SHARED_MEMORY)
    assistant, lanes = 0, 1
    if threads > 1 and ranks == 1 and not product_mpo and sector.norb >= ASSISTANT_NORB:
        spare = free - peak
        extra = ASSISTANT_MEGABYTES + memory / 10  # for its half of the two-particle density
        trial = sum(estimate(TRIAL_BOND_DIM))
        if extra < spare:
            assistant, peak = threads // 2, peak + extra
        if trial < min(spare - extra, LANE_MEGABYTES):
            lanes, peak = 2, peak + trial
    spare = free - peak
    if not in_memory:
        spare = min(spare, shutil.disk_usage(root).free / MB - room)
    wide, extra = _widening(estimate, bond_dim, memory + scratch, spare)
    # Only address space: pages of block2's stack that are never used cost nothing.
    stack = min(max(1000, 2 * (memory + extra)), 0.8 * psutil.virtual_memory().total / MB)
    return Resources(
        threads=threads,
        assistant_threads=assistant,
        lanes=lanes,
        ranks=ranks,
        launcher=_launcher(ranks),
        scratch_root=root,
        stack_bytes=int(stack * MB),
        in_memory=in_memory,
        product_mpo=product_mpo,
        wide_bond_dim=wide,
        megabytes=peak + extra,
    )
