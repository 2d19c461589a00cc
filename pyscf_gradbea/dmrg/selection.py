"""Picks the states that were asked for from the roots that DMRG has found."""

from collections.abc import Sequence

import numpy as np

from ..backend.messages import Swept
from ..errors import InputError, Unsupported
from ..hamiltonian.point_group import PointGroup
from ..mps.observables.momentum import by_momentum
from ..mps.roots import basis_weights, recombined, reweighted
from ..mps.state import Sector
from .random_states import dimension


def wanted_roots(swept: Swept, group: PointGroup | None) -> tuple[Swept, list[int]]:
    """Return the result with each root of one angular momentum, and the numbers of those that have
    the group's.
    """
    if group is None or group.lz is None or group.momentum is None:
        return swept, list(range(swept.state.nroots))
    energies = swept.energies or [swept.energy]
    joint, levels, wanted = by_momentum(swept.state, energies, group.lz, group.momentum)
    swept = swept._replace(state=joint, energies=swept.energies and tuple(levels.tolist()))
    return swept, np.flatnonzero(wanted).tolist()


def with_roots(
    swept: Swept, chosen: Sequence[int], wanted: Sequence[int], weights: Sequence[float]
) -> Swept:
    """Return the `chosen` roots, and after them the lower ones that are not `wanted`.

    Without those, the next sweep would fall into them.
    """
    if swept.state.nroots == 1:
        return swept
    kept = [*chosen, *(k for k in range(max(chosen)) if k not in wanted)]
    shares = basis_weights([*weights, *[0.0] * (len(kept) - len(chosen))])
    state = reweighted(recombined(swept.state, np.eye(swept.state.nroots)[kept]), shares)
    energies = tuple(swept.energies[k] for k in chosen)
    energy = sum(weight * x for weight, x in zip(weights, energies))
    two_site = swept.sweep_energy and swept.sweep_energy + energy - swept.energy
    points = tuple(x[: len(chosen)] for x in swept.points if len(x) >= len(chosen))
    return Swept(
        state, energy, two_site, swept.discarded_weight, energies, None, swept.gains, points
    )


def too_few_states(
    sector: Sector, group: PointGroup, bond_dim: int, swept: int, roots: int
) -> InputError:
    states = f"{swept or 'no'} state{'s' * (swept != 1)} of this spin and the irrep {group.name}"
    if roots == dimension(sector, group):
        return InputError(f"nelec = {sector.nelec} in {sector.norb} orbitals gives {states}")
    return Unsupported(
        f"the lowest {roots} roots hold {states}, and D = {bond_dim} has no room for more. The "
        "others have another angular momentum. Build the molecule with symmetry='D2h' or 'C2v', "
        "and ask for more roots"
    )
