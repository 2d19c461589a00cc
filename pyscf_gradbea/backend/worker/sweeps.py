"""DMRG sweeps, with the environments in files or in memory.

block2 holds one environment at a time, and swaps the others through files on a single thread.
`Environments` gives each bond a stack of its own instead, so that nothing is copied.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import block2

from ..davidson import Davidson, Meter
from ..messages import NO_CUTOFF, Position, Sweep, sweep_gains
from .callbacks import kernel_of, solving
from .precision import is_double, typed

INDEX_BYTES, INDEX_BYTES_PER_STATE = 1 << 18, 4000  # for the tables that locate a bond's blocks
# block2 clears room for so many at each site. Tight thresholds and several roots need more.
DAVIDSON_VECTORS = {False: 10, True: 50}
DAVIDSON_STEPS = {False: 100, True: 4000}  # rounding may keep single precision from its threshold
EMPTY_STACK = bytes(16)  # as a file


class Outcome(NamedTuple):
    """The last sweep's eigenvalues at its last site, if they are known. Then, if there is a
    two-site sweep, the last one's lowest mean eigenvalue and largest discarded weight. Then the
    gain of each sweep after the first."""

    energies: tuple[float, ...]
    sweep_energy: float | None = None
    discarded_weight: float | None = None
    gains: tuple[float, ...] = ()


def _mean(ket: Any, energies: Any) -> float:
    return sum(float(x) * weight for x, weight in zip(energies, getattr(ket, "weights", [1])))


def _dmrg(driver: Any, mpo: Any, ket: Any, sweeps: list[Sweep], **options: Any) -> None:
    driver.dmrg(
        mpo,
        ket,
        tol=0,
        bond_dims=[sweep.bond_dim for sweep in sweeps],
        noises=[sweep.noise for sweep in sweeps],
        thrds=[sweep.threshold for sweep in sweeps],
        store_wfn_spectra=False,
        dav_max_iter=DAVIDSON_STEPS[is_double(driver)],
        dav_def_max_size=DAVIDSON_VECTORS[is_double(driver) or hasattr(ket, "weights")],
        **options,
    )


def sweep_by_driver(
    driver: Any, mpo: Any, ket: Any, sweeps: list[Sweep], meter: Meter | None = None
) -> Outcome:
    """Sweep through files, and through nothing but the driver's documented methods."""
    two_site = sum(sweep.sites == 2 for sweep in sweeps)
    switch = two_site if 0 < two_site < len(sweeps) else None
    cutoff = min(sweep.cutoff for sweep in sweeps)
    kernel = meter and kernel_of(meter, sweeps[0])
    options = {"twosite_to_onesite": switch, "cutoff": cutoff, "kernel": kernel}
    _dmrg(driver, mpo, ket, sweeps, n_sweeps=len(sweeps), **options)
    _, discarded, energies = driver.get_dmrg_results()
    means = [_mean(ket, x) for x in energies]
    gains = sweep_gains(means)
    if not two_site:
        return Outcome((), gains=gains)
    return Outcome((), means[two_site - 1], float(discarded[two_site - 1]), gains)


def bond_stacks(driver: Any) -> list[Any]:
    """Return a stack for each bond, as large as block2's own.

    Only the pages that get used take memory.
    """
    size = driver.frame.dallocs[1].size
    return [typed(driver, "TemporaryAllocator")(size) for _ in range(driver.n_sites + 1)]


@contextmanager
def _extending(moving: Any, side: Any, site: int) -> Iterator[None]:
    """Fuse contraction and rotation where that is safe.

    Fused, each operator is truncated while it is still in the processor's cache. That would skip
    the operators which the last step has left extended, and cached, by `site`.
    """
    moving.fused_contraction_rotation = moving.cached_info != (side, site)
    yield
    moving.fused_contraction_rotation = False


class Environments:
    """Moves a `MovingEnvironment` along the chain, from site 0.

    A bond needs its left environment or its right one, never both, so they share its stack.
    """

    def __init__(self, frame: Any, moving: Any, stacks: list[Any], bond_dim: int) -> None:
        self.frame, self.moving, self.stacks, self.norb = frame, moving, stacks, moving.n_sites
        count, size = self.norb + 1, INDEX_BYTES + INDEX_BYTES_PER_STATE * bond_dim
        self.tables = type(frame)(count * size, 4096, frame.save_dir, 0, 0, count)
        frame.activate(0)  # the new frame has made itself the active one
        moving.save_environments = False
        self._lay_out()
        for site in reversed(range(self.norb - moving.dot)):
            self._extend_right(site)

    def _lay_out(self) -> None:
        """Lay out the environments.

        With a centre as wide as the chain, block2 sets up its records and contracts nothing.
        """
        moving = self.moving
        sites, moving.dot = moving.dot, self.norb
        moving.init_environments(False)
        moving.dot = sites
        if sites == 2:
            for site in range(self.norb - 1):
                moving.envs[site].middle.append(moving.mpo.tensors[site + 1])

    @contextmanager
    def _writing_to(self, bond: int) -> Iterator[None]:
        frame = self.frame
        own = frame.iallocs[1], frame.dallocs[1]
        frame.iallocs[1], frame.dallocs[1] = self.tables.iallocs[bond], self.stacks[bond]
        try:
            yield
        finally:
            frame.iallocs[1], frame.dallocs[1] = own

    def _extend_left(self, centre: int) -> None:
        with (
            self._writing_to(centre),
            _extending(self.moving, block2.OpCachingTypes.Left, centre - 1),
        ):
            self.moving.left_contract_rotate(centre, False)

    def _extend_right(self, centre: int) -> None:
        site = centre + self.moving.dot
        with self._writing_to(site), _extending(self.moving, block2.OpCachingTypes.Right, site):
            self.moving.right_contract_rotate(centre, False)

    def _narrow_to_one_site(self, forward: bool) -> None:
        """Go from two-site sweeps to one-site ones.

        block2 reads and renames the environments' files for this, so it gets empty ones.
        """
        moving = self.moving
        for site in range(self.norb):
            for name in (moving.get_left_partition_filename, moving.get_right_partition_filename):
                Path(name(site, False)).write_bytes(EMPTY_STACK)
        moving.dot = 1
        with self._writing_to(1 if forward else self.norb - 1):
            moving.prepare()
        moving.remove_partition_files()

    def walk(self, forward: bool, sites: int) -> Iterator[int]:
        """Yield each position of the centre, once its environments are there."""
        moving = self.moving
        if sites < moving.dot:
            self._narrow_to_one_site(forward)
        moving.prepare()
        for site in range(self.norb - sites + 1)[:: 1 if forward else -1]:
            if site > moving.center:
                self._extend_left(site)
            elif site < moving.center:
                self._extend_right(site)
            moving.center = site
            yield site


class EnvironmentsInFiles:
    """As `Environments`, with the same contractions, so that both give the same bits."""

    def __init__(self, moving: Any) -> None:
        self.moving = moving
        moving.fused_contraction_rotation = True
        moving.init_environments(False)
        moving.fused_contraction_rotation = False

    def walk(self, forward: bool, sites: int) -> Iterator[int]:
        moving = self.moving
        moving.dot = sites
        moving.prepare()
        for site in range(moving.n_sites - sites + 1)[:: 1 if forward else -1]:
            side = block2.OpCachingTypes.Left if forward else block2.OpCachingTypes.Right
            with _extending(moving, side, site - 1 if forward else site + sites):
                moving.move_to(site, False)
            yield site


def _bond_dim(ket: Any, sweep: Sweep, site: int, forward: bool) -> int:
    """Return the most states to keep on the bond that a sweep cuts at this site."""
    if not sweep.own_dims or hasattr(ket, "weights"):
        return sweep.bond_dim
    bond = site + 1 if forward else site + sweep.sites - 1
    (ket.info.load_right_dims if forward else ket.info.load_left_dims)(bond)
    dims = (ket.info.right_dims if forward else ket.info.left_dims)[bond]
    own = dims.n_states_total
    dims.deallocate()
    return min(own, sweep.bond_dim)


def sweep_by_sites(
    driver: Any,
    mpo: Any,
    ket: Any,
    sweeps: list[Sweep],
    stacks: list[Any] | None,
    after_site: Callable[[Position], None],
    free_step: bool,
    meter: Meter | None = None,
) -> Outcome:
    """Sweep with the environments on `stacks`, or else in files.

    This relies on block2's internals.
    """
    _dmrg(driver, mpo, ket, sweeps, n_sweeps=-1)  # only sets it up
    dmrg, driver._dmrg = driver._dmrg, None  # or the driver would keep the MPO alive
    ket.info.bond_dim = max(ket.info.bond_dim, *(sweep.bond_dim for sweep in sweeps))
    environments = (
        Environments(driver.frame, dmrg.me, stacks, ket.info.bond_dim)
        if stacks
        else EnvironmentsInFiles(dmrg.me)
    )
    lowest = discarded = None
    ends = []
    for number, sweep in enumerate(sweeps):
        forward, steps = number % 2 == 0, list[Any]()
        sites, davidson = driver.n_sites - sweep.sites + 1, meter or Davidson()
        for site in environments.walk(forward, sweep.sites):
            ending = (number, len(steps)) == (len(sweeps) - 1, sites - 1)
            noise, dmrg.cutoff = (0, NO_CUTOFF) if ending else (sweep.noise, sweep.cutoff)
            kept = _bond_dim(ket, sweep, site, forward)
            # At the very end, the eigenvalue must be the state's energy.
            quick = meter or free_step and not ending
            with solving(dmrg, not is_double(driver), davidson, sweep) if quick else nullcontext():
                steps.append(dmrg.blocking(site, forward, kept, noise, sweep.threshold))
            after_site(Position(sweep.bond_dim, number + 1, len(sweeps), len(steps), sites))
        ends.append(_mean(ket, steps[-1].energies))
        if sweep.sites == 2:
            lowest = min(_mean(ket, step.energies) for step in steps)
            discarded = max(float(step.error) for step in steps)
    if not stacks:
        dmrg.me.remove_partition_files()
    ket.dot = dmrg.me.dot
    ket.save_data()
    return Outcome(tuple(map(float, steps[-1].energies)), lowest, discarded, sweep_gains(ends))
