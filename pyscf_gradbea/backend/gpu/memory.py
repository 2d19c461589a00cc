"""Where a sweep's environments wait: on the card, in half precision, on the host, or on disk."""

from bisect import bisect_left
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from ...mps.state import Sector, exact_dims
from ..memory_model import operator_size
from .mpo import channel_count

# Times the largest environment: at one site there are two, their mixed stacks, and the next one.
WORKING_COPIES = 6
USABLE = 0.85  # of the free memory, which leaves room for vectors, tables and fragments


class Shelf(Enum):
    CARD = "on the card"
    HOST = "in the host's memory"
    DISK = "on disk"


class Room(NamedTuple):
    """Free bytes."""

    card: float
    host: float
    disk: float


class Placement(NamedTuple):
    """A shelf for each bond's environment, and whether they all wait in half precision."""

    shelves: tuple[Shelf, ...]
    half: bool

    @property
    def notes(self) -> list[str]:
        """What this costs, for the log."""
        ways = ["in half precision"] * self.half
        ways += [x.value for x in (Shelf.HOST, Shelf.DISK) if x in self.shelves]
        return [f"for lack of memory on the card, environments wait {' and '.join(ways)}"][
            : len(ways)
        ]


def environment_sizes(
    sector: Sector, bond_dim: int, sparsity: float, channels: Sequence[int] = ()
) -> list[float]:
    """Return about how many numbers each bond's environment has. By default no integral is zero."""
    bonds = range(sector.norb + 1)
    channels = channels or [channel_count(sector.symmetry, k, sector.norb) for k in bonds]
    dims = (min(bond_dim, sum(own.values())) for own in exact_dims(sector))
    return [count * operator_size(sector, size, sparsity) for count, size in zip(channels, dims)]


def _shelves(needs: Sequence[float], room: Room) -> list[Shelf | None]:
    """Return a shelf for each number of bytes, or None if there is none. The largest go last."""
    left, shelves = dict(zip(Shelf, room)), list[Shelf | None]([None] * len(needs))
    for bond in sorted(range(len(needs)), key=needs.__getitem__):
        if shelf := next((x for x in Shelf if needs[bond] <= USABLE * left[x]), None):
            shelves[bond], left[shelf] = shelf, left[shelf] - needs[bond] / USABLE
    return shelves


def place(sizes: Sequence[float], itemsize: int, room: Room, may_halve: bool) -> Placement | None:
    """Return the fastest placement that fits, or None if none does."""
    card = room.card - WORKING_COPIES * itemsize * max(sizes) / USABLE
    half = may_halve and itemsize * sum(sizes) > USABLE * card
    needs = [(2 if half else itemsize) * x for x in sizes]
    shelves = tuple(filter(None, _shelves(needs, room._replace(card=card))))
    return Placement(shelves, half) if card >= 0 and len(shelves) == len(sizes) else None


def off_the_card(sizes: Sequence[float], itemsize: int, room: Room, may_halve: bool) -> Placement:
    """Return the placement that leaves the whole card to the work at one site."""
    needs = [(2 if may_halve else itemsize) * x for x in sizes]
    shelves = _shelves(needs, room._replace(card=0))
    return Placement(tuple(x or Shelf.DISK for x in shelves), may_halve)


def largest_bond_dim(sector: Sector, sparsity: float, room: Room, most: int) -> int:
    """Return the largest D, up to `most`, at which sweeps in single precision can be placed."""

    def too_large(bond_dim: int) -> bool:
        return place(environment_sizes(sector, bond_dim, sparsity), 4, room, False) is None

    return bisect_left(range(1, most + 1), True, key=too_large)
