"""What crosses between the caller and the worker: arrays and small records."""

import pickle
import re
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..mps.products import DensityTerms
from ..mps.state import MPS

DOORBELL = b"<<gradbea reply>>"  # the worker prints this once its reply is written
# And this after each site of a sweep, with the numbers of a `Position`.
POSITION = b"<<gradbea at %d %d %d %d %d>>\n"
POSITION_LINE = re.compile(POSITION.replace(b"%d", rb"(\d+)").replace(b"\n", b"\r?\n"))

NO_CUTOFF = 1e-20  # block2's default
SINGLE_THRESHOLD = 2e-8  # single precision hides a smaller square of Davidson's residual
NULL_WEIGHT = 1e-14  # a bond's states below this are rounding, and would widen the measured space
# The least share of nonzero integrals for a template, which keeps the terms that are zero.
DENSE = 0.5

Blocks = tuple[np.ndarray, ...]


class Integrals(NamedTuple):
    """A Hamiltonian without its constant. `h1` has shape (2, n, n).

    `interaction` is packed blocks for the conventional MPO, or terms for the product MPO.
    With `from_template` a conventional one may come from the template, which rounds otherwise.
    With `in_files` block2 holds one site of it at a time, which is slow. Only with
    `between_states` may the bra differ from the ket, since that doubles the operators. With
    `single` the MPO, and all that uses it, is in single precision.
    """

    h1: np.ndarray
    interaction: Blocks | DensityTerms
    from_template: bool = False
    in_files: bool = False
    orbsym: tuple[int, ...] = ()
    between_states: bool = False
    single: bool = False

    @property
    def share(self) -> float:
        """The share of nonzero integrals, to which a conventional MPO's size is proportional."""
        return sum(map(np.count_nonzero, self.interaction)) / sum(x.size for x in self.interaction)


class Sweep(NamedTuple):
    """`threshold` bounds the square of the Davidson residual. A bond keeps no state whose weight
    is below `cutoff`. With a free step, a site may also leave the share `slack` of its gain. With
    `own_dims` no bond of one root grows, where rounding would fill it with weightless states."""

    sites: int
    bond_dim: int
    noise: float
    threshold: float
    cutoff: float = NO_CUTOFF
    slack: float = 0.0
    own_dims: bool = False


class Position(NamedTuple):
    """Counted from 1."""

    bond_dim: int
    sweep: int
    sweeps: int
    site: int
    sites: int

    def __str__(self) -> str:
        return "D = {}, sweep {} of {}, site {} of {}".format(*self)


class Measurement(NamedTuple):
    """A state's energy, and its two-site variance: the sum over all pairs of neighbouring sites of
    the squared residual within those two, each part over its excitation energy. It vanishes with
    the error in the energy."""

    energy: float
    variance: float


class Swept(NamedTuple):
    """`energy` is the expectation value of `state`. The rest describe the last two-site sweep,
    and are None if there was none. For a joint state they are means, and each root's energy is in
    `energies`. Once the state's density matrices have confirmed `energy`, `gradient` is its
    derivative by the orbitals. `gains` are those of each sweep after the first.
    `points` are the measurements that were asked for, at [D, root]."""

    state: MPS
    energy: float
    sweep_energy: float | None
    discarded_weight: float | None
    energies: tuple[float, ...] = ()
    gradient: np.ndarray | None = None
    gains: tuple[float, ...] = ()
    points: tuple[tuple[Measurement, ...], ...] = ()


def sweep_gains(energies: list[float]) -> tuple[float, ...]:
    """Return `Swept.gains`, from the energy at the end of each sweep."""
    return tuple(old - new for old, new in pairwise(energies))


class Residual(NamedTuple):
    """A normalized state r with `coupling` = <r|H − E|ψ>, whose energy lies `gap` above E."""

    state: MPS
    coupling: float
    gap: float


class Reply(NamedTuple):
    value: Any
    error: str | None
    seconds: dict[str, float]


def message_path(scratch: Path, kind: str, serial: int) -> Path:
    """Return the file of a message.

    Each message has a new name, so that no network file system serves a stale one.
    """
    return scratch / f"{kind}-{serial}"


def send(path: Path, message: Any) -> None:
    with path.open("wb") as file:
        pickle.dump(message, file, protocol=pickle.HIGHEST_PROTOCOL)


def receive(path: Path) -> Any:
    """Read a message, only ever from the scratch folder, which no other user can enter."""
    with path.open("rb") as file:
        return pickle.load(file)
