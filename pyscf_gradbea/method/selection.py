"""Picks the states that were asked for from the roots that DMRG has found."""

from collections.abc import Sequence

import numpy as np

from ..backend.messages import Swept
from ..errors import InputError, Unsupported
from ..hamiltonian.point_group import PointGroup
from ..mps.momentum import by_momentum
from ..mps.roots import basis_weights, recombined, reweighted
from ..mps.state import Sector
from ..settings import dimension


def wanted_roots(found: Swept, group: PointGroup | None) -> tuple[Swept, list[int]]:
    """With each root of one angular momentum, and the numbers of those that have the group's."""
    if group is None or group.lz is None or group.momentum is None:
        return found, list(range(found.state.nroots))
    energies = found.energies or [found.energy]
    joint, levels, wanted = by_momentum(found.state, energies, group.lz, group.momentum)
    found = found._replace(state=joint, energies=found.energies and tuple(levels.tolist()))
    return found, np.flatnonzero(wanted).tolist()


def with_roots(
    found: Swept, chosen: Sequence[int], wanted: Sequence[int], weights: Sequence[float]
) -> Swept:
    """The `chosen` roots, and after them the lower ones that are not `wanted`. Without those,
    the next sweep would fall into them."""
    if found.state.nroots == 1:
        return found
    kept = [*chosen, *(k for k in range(max(chosen)) if k not in wanted)]
    shares = basis_weights([*weights, *[0.0] * (len(kept) - len(chosen))])
    state = reweighted(recombined(found.state, np.eye(found.state.nroots)[kept]), shares)
    energies = tuple(found.energies[k] for k in chosen)
    energy = sum(weight * x for weight, x in zip(weights, energies))
    two_site = found.sweep_energy and found.sweep_energy + energy - found.energy
    return Swept(state, energy, two_site, found.discarded_weight, energies)


def too_few_states(
    sector: Sector, group: PointGroup, bond_dim: int, found: int, roots: int
) -> InputError:
    states = f"{found or 'no'} state{'s' * (found != 1)} of this spin and the irrep {group.name}"
    if roots == dimension(sector, group):
        return InputError(f"nelec = {sector.nelec} in {sector.norb} orbitals gives {states}")
    return Unsupported(
        f"the lowest {roots} roots hold {states}, and D = {bond_dim} has no room for more. The "
        "others have another angular momentum. Build the molecule with symmetry='D2h' or 'C2v', "
        "and ask for more roots"
    )
