"""The benchmark systems, with the energies that others have published for them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import h5py

from ..errors import InputError
from ..hamiltonian import fcidump, lattice
from ..hamiltonian.hamiltonian import Hamiltonian
from . import dimer, femoco
from .download import PublishedFile, fetch


class Case(NamedTuple):
    source: Callable[[], Hamiltonian] | PublishedFile
    bond_dim: int
    symmetry: str
    published: dict[str, float]
    norb: int

    def hamiltonian(self, path: str | None) -> Hamiltonian:
        if path is None:
            return self.source() if callable(self.source) else fcidump.read(fetch(self.source))
        as_published = self.source is femoco.hamiltonian and h5py.is_hdf5(path)
        result = femoco.hamiltonian(path) if as_published else fcidump.read(path)
        if result.norb != self.norb:
            raise InputError(
                f"{path} has {result.norb} orbitals, but this benchmark has {self.norb}"
            )
        return result

    def options(self, given: dict[str, Any]) -> dict[str, Any]:
        symmetry = "sz" if given.get("unrestricted") else self.symmetry
        return {"bond_dim": self.bond_dim, "symmetry": symmetry} | given


def _ttv(side: int, bond_dim: int, published: dict[str, float]) -> Case:
    model = partial(lattice.spinless_ttv, side, side, t2=0.4, v=0.8)
    return Case(model, bond_dim, "spinless", published, side**2)


def _hubbard(side: int, bond_dim: int, published: dict[str, float]) -> Case:
    return Case(partial(lattice.hubbard, side, side, u=4), bond_dim, "sz", published, side**2)


def _dimer(norb: int, bond_dim: int, at_1500: float, extrapolated: float) -> Case:
    published = {"DMRG (Zhai et al.), D = 1500": at_1500, "the same, extrapolated": extrapolated}
    return Case(partial(dimer.hamiltonian, norb), bond_dim, "su2", published, norb)


def _paper(bond_dim: int, gradbea: float, swap: float, fiedler: float) -> dict[str, float]:
    figures = {"gradBEA": gradbea, "swap gates": swap, "Fiedler": fiedler}
    return {f"published {name}, D = {bond_dim}": energy for name, energy in figures.items()}


_FE2S2 = PublishedFile(
    "Fe2S2/fe2s2", "95d8786af06eeea2107e19ffd98c66a6ca97fc8c9864175a4f6d64512b6f2df9"
)
_FE4S4 = PublishedFile("Fe4S4/fe4s4", "a52bec05783a8bdfdc339c178ddc132a1ae14781")

CASES = {
    "ttv10": _ttv(10, 80, _paper(80, -51.313, -51.146, -51.104)),
    "hubbard8": _hubbard(8, 128, _paper(128, -54.183, -53.995, -53.882)),
    "fe4s4": Case(_FE4S4, 128, "sz", _paper(128, -327.222, -327.208, -327.206), 36),
    "fe2s2": Case(_FE2S2, 100, "su2", {"converged DMRG (Li and Chan)": -116.6056091}, 20),
    "femoco": Case(
        femoco.hamiltonian, 64, "su2", {"extrapolated (Li et al.)": -13482.181}, femoco.NORB
    ),
    "dimer36": _dimer(36, 64, -4733.939798, -4733.939888),
    "dimer55": _dimer(55, 64, -4734.078173, -4734.08043),
    "dimer63": _dimer(63, 64, -4734.232146, -4734.23497),
    "dimer88": _dimer(88, 64, -4734.610812, -4734.6214),
    "ttv6": _ttv(6, 32, {}),
    "ttv4": _ttv(4, 16, {}),
    "hubbard6": _hubbard(6, 32, {}),
    "hubbard4": _hubbard(4, 32, {"exact (VarBench)": -13.621854821}),
}
