"""The systems on which a default is judged. Those that PySCF builds are kept as FCIDUMP files."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.mcscf import avas

from pyscf_gradbea import Hamiltonian, fcidump, lattice


def active_space(mc, mo_coeff=None):
    mo_coeff = mc.mo_coeff if mo_coeff is None else mo_coeff
    h1, ecore = mc.get_h1eff(mo_coeff)
    eri = mc.get_h2eff(mo_coeff[:, mc.ncore : mc.ncore + mc.ncas])
    return Hamiltonian(h1, eri, mc.nelecas, ecore)


def casci(mol, ncas, nelec):
    return active_space(mcscf.CASCI(scf.RHF(mol).run(), ncas, nelec))


def valence_space(mol, labels, **options):
    mf = scf.RHF(mol).run(max_cycle=200)
    ncas, nelec, mo_coeff = avas.avas(mf, labels, **options)
    return active_space(mcscf.CASCI(mf, ncas, nelec), mo_coeff)


def hydrocarbon(carbons, basis="6-31g"):
    """Planar, from the carbons as complex numbers. Hydrogens complete each to three bonds."""
    atoms = [("C", z) for z in carbons]
    for z in carbons:
        bonds = [x - z for x in carbons if 0 < abs(x - z) < 1.5]
        outwards = -sum(bonds) / abs(sum(bonds)) if len(bonds) < 3 else 0
        turns = {1: np.exp([1j * np.pi / 3, -1j * np.pi / 3]), 2: [1], 3: []}[len(bonds)]
        atoms += [("H", z + 1.09 * outwards * turn) for turn in turns]
    atoms = [(symbol, (z.real, z.imag, 0)) for symbol, z in atoms]
    return gto.M(atom=atoms, basis=basis, spin=len(carbons) % 2, verbose=0)


def acene(rings):
    """Regular hexagons, with C-C 1.40 Å."""
    corners = np.exp(1j * np.pi * (np.arange(6) + 0.5) / 3)
    centres = np.sqrt(3) * np.arange(rings)[:, None]
    return hydrocarbon(np.unique((1.4 * (centres + corners)).round(6)))


def polyenyl(count):
    steps = np.arange(count)
    return hydrocarbon(1.4 * (np.sqrt(3) / 2 * steps + 0.5j * (steps % 2)))


def diatomic(first, second, distance, basis, **options):
    atoms = [(first, (0, 0, 0)), (second, (0, 0, distance))]
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def cr2():
    return valence_space(diatomic("Cr", "Cr", 1.68, "def2-svp"), ["Cr 3d", "Cr 4s"])


def feo():
    mol = diatomic("Fe", "O", 1.62, "def2-svp", spin=4)
    return valence_space(mol, ["Fe 3d", "Fe 4s", "O 2p"], threshold=0.05)


def c2():
    return casci(diatomic("C", "C", 1.2425, "cc-pvdz"), 26, 8)


def c2_with_irreps():
    mc = mcscf.CASCI(scf.RHF(diatomic("C", "C", 1.2425, "cc-pvdz", symmetry="D2h")).run(), 26, 8)
    plain = active_space(mc)
    return Hamiltonian(plain.h1, plain.eri, 8, plain.ecore, mc.mo_coeff.orbsym[2:])


def hydrogen_sheet(lx=4, ly=4, spacing=1.6):
    atoms = [("H", (spacing * x, spacing * y, 0)) for x, y in np.ndindex(lx, ly)]
    return casci(gto.M(atom=atoms, basis="sto-6g", verbose=0), lx * ly, lx * ly)


def suite_parser(description, systems, work, work_help="empty it when the method changes"):
    options = argparse.ArgumentParser(description=description)
    add = options.add_argument
    add("data", type=Path, help="the folder of the iron-sulfur files that suite.py names")
    add("--work", type=Path, default=Path(work), help=work_help)
    add("--systems", nargs="+", choices=systems, default=list(systems))
    return options


class System(NamedTuple):
    """`source` builds the Hamiltonian, or names a file that others have published."""

    source: Callable[[], Hamiltonian] | str
    bond_dim: int
    seconds: float
    reference: float

    def hamiltonian(self, name, data, cache):
        if isinstance(self.source, str):
            return fcidump.read(Path(data, self.source))
        if not (path := Path(cache, f"{name}.fcidump")).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            fcidump.write(path, self.source())
        return fcidump.read(path)


# References are published, or for Fe4S4 an estimate with the stand-in's offset. Those of the
# last two are extrapolated, to 0.004 and 0.001, from -17.371519 at D = 1842 and -18.342649 at
# D = 546. The rest are our lowest variational energies, at D = 200 to 3000.
SUITE = {
    "fe2s2": System("fe2s2.fcidump.gz", 64, 60, -116.6056091),
    "fe4s4": System("fe4s4_standin.fcidump.gz", 64, 120, -327.253),
    "dimer": System("fe_dimer/hc-36.fcidump.gz", 64, 120, -4733.939888),
    "cr2": System(cr2, 24, 60, -2086.250462),
    "feo": System(feo, 16, 60, -1337.019273),
    "c2": System(c2, 48, 60, -75.728473),
    "tetracene": System(lambda: valence_space(acene(4), ["C 2pz"]), 48, 60, -688.613910),
    "polyenyl": System(
        lambda: valence_space(polyenyl(13), ["C 2pz"], openshell_option=3), 16, 60, -500.880624
    ),
    "h16": System(hydrogen_sheet, 48, 60, -7.863035),
    "hubbard4": System(lambda: lattice.hubbard(4, 4, 4), 64, 60, -13.621854821),
    "doped": System(lambda: lattice.hubbard(4, 6, 8, nelec=20, periodic=False), 48, 60, -17.377),
    "ttv6": System(lambda: lattice.spinless_ttv(6, 6, 0.4, 0.8), 32, 60, -18.344),
}
