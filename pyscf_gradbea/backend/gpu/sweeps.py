"""The ways through a chain: DMRG, the fit of a residual, TDVP, and the Schmidt form."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..davidson import Davidson, Meter
from ..messages import NO_CUTOFF, NULL_WEIGHT, Sweep
from .chain import Chain, Pair, Site, Split
from .environments import Environments, Local, Sites

TAYLOR_ERROR = 1e-9  # the last term of an exponential, in the norm of the state


class Stop(NamedTuple):
    """The `sites` that a sweep takes at once, on both sides of the `bond` that it may cut."""

    bond: int
    sites: Sites
    forward: bool
    last: bool


def stops(norb: int, width: int, forward: bool) -> Iterator[Stop]:
    starts = range(norb - width + 1)[:: 1 if forward else -1]
    for k in starts:
        sites: Sites = (k, k + 1) if width == 2 else (k, None) if forward else (None, k)
        yield Stop(k + (sites[0] is not None), sites, forward, k == starts[-1])


class Walker:
    """Moves the centre of a `chain`, whose roots have `weights`, and keeps `environments` right."""

    def __init__(
        self, chain: Chain, weights: np.ndarray, environments: Environments | None
    ) -> None:
        self.chain, self.weights = chain, chain.device.array(weights)
        self.changed = environments.changed if environments else lambda _: None

    def store(
        self, stop: Stop, pair: Pair, x: Tensor, bond_dim: int | None, cutoff: float
    ) -> Split | None:
        """Put vectors into the chain. Those of one site leave a matrix on the bond, to `absorb`."""
        chain = self.chain
        for site in (k for k in stop.sites if k is not None):
            self.changed(site)
        if stop.last and None in stop.sites:
            chain.sites[stop.bond - stop.forward] = pair.as_site(x, int(not stop.forward))
            return None
        split = pair.split(x, self.weights, stop.forward, bond_dim, cutoff)
        chain.bonds[stop.bond] = split.bond
        for own, blocks in zip(stop.sites, split.sites):
            if own is not None:
                chain.sites[own] = blocks
        return split

    def absorb(self, stop: Stop, carried: Site) -> None:
        self.changed(site := stop.bond - (not stop.forward))
        self.chain.absorb(site, carried, stop.forward)

    def move_on(
        self, stop: Stop, pair: Pair, x: Tensor, bond_dim: int | None, cutoff: float
    ) -> float:
        """Put vectors into the chain, with the centre on the next site. Return the lost weight."""
        if (split := self.store(stop, pair, x, bond_dim, cutoff)) and None in stop.sites:
            self.absorb(stop, split.sites[stop.forward])
        return split.discarded_weight if split else 0.0


def solved_sites(
    walker: Walker,
    environments: Environments,
    sweep: Sweep,
    forward: bool,
    solver: Davidson | Meter,
    closing: bool,
) -> Iterator[tuple[np.ndarray, float]]:
    """Run one sweep, and yield the eigenvalues and the discarded weight of each stop.

    A `closing` sweep takes no step on trust at its end, so that the last eigenvalues are the
    energies of the states that are left.
    """
    chain = walker.chain
    for stop in stops(len(chain.sites), sweep.sites, forward):
        pair, ending = chain.pair(stop.bond, stop.sites), closing and stop.last
        local = environments.local(stop.bond, stop.sites, pair, pair)
        if ending and isinstance(solver, Davidson):
            solver.free_step = False
        x = chain.vectors(pair, stop.sites)
        x, energies = solver.solve(local, x / x.norm(dim=1, keepdim=True), local.diagonal(), sweep)
        del local
        cutoff = NO_CUTOFF if ending else sweep.cutoff
        yield energies, walker.move_on(stop, pair, x, sweep.bond_dim, cutoff)


def fit_product(environments: Environments, bond_dim: int) -> float:
    """Make the bra the part of H|ket> that one sweep finds. Return the norm of that part."""
    bra, ket = environments.bra, environments.ket
    walker = Walker(bra, np.ones(1), environments)
    for stop in stops(len(ket.sites), 2, forward=True):
        own, theirs = (x.pair(stop.bond, stop.sites) for x in (bra, ket))
        local = environments.local(stop.bond, stop.sites, own, theirs)
        norm = float((image := local(ket.vectors(theirs, stop.sites))).norm())
        del local
        walker.move_on(
            stop, own, image if norm else bra.vectors(own, stop.sites), bond_dim, NULL_WEIGHT
        )
    return norm


def _exponential(local: Local, x: Tensor, time: float) -> Tensor:
    term, order = x, 0
    while float(term.norm()) > TAYLOR_ERROR:
        order += 1
        x = x + (term := time / order * local(term))
    return x / x.norm()


def evolve(environments: Environments, width: int, bond_dim: int) -> None:
    """Apply the exponential of the MPO by TDVP: half of it on the way out, and half back."""
    chain = environments.ket
    walker = Walker(chain, np.ones(1), environments)
    for stop in (x for way in (True, False) for x in stops(len(chain.sites), width, way)):
        bond, sites, forward, last = stop
        pair, old = chain.pair(bond, sites), chain.bonds[bond]
        x = _exponential(
            environments.local(bond, sites, pair, pair), chain.vectors(pair, sites), 0.5
        )
        split = walker.store(stop, pair, x, bond_dim, NULL_WEIGHT)
        if last or split is None:
            continue
        # What the next stop takes again goes back in time: the centre's site, or its bond.
        ahead = bond - (not forward)
        if width == 2:
            sites = (None, ahead) if forward else (ahead, None)
            pair = chain.pair(bond, sites)
        else:
            left, right = (split.bond, old) if forward else (old, split.bond)
            pair = Pair(chain.device, left, right, sites := (None, None))
        centre = split.sites[forward]
        x = pair.join(*((None, centre) if forward else (centre, None)))
        x = _exponential(environments.local(bond, sites, pair, pair), x, -0.5)
        if width == 2:
            chain.sites[ahead] = pair.as_site(x, int(forward))
        else:
            walker.absorb(stop, pair.as_site(x, int(forward)))
        environments.after_site()


def shift_centre(
    chain: Chain, forward: bool, cutoff: float, after_site: Callable[[], None]
) -> None:
    """Move the centre of one state from one end to the other, through each Schmidt basis."""
    walker = Walker(chain, np.ones(1), None)
    for stop in stops(len(chain.sites), 1, forward):
        pair = chain.pair(stop.bond, stop.sites)
        walker.move_on(stop, pair, chain.vectors(pair, stop.sites), None, cutoff)
        after_site()
