"""The systems on which `converged` and the error bars are judged, and their exact energies.

Each is a function of a number near 1, which stretches its bonds or scales its repulsion. So a new
number gives cases that no constant was chosen on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, eigsh
from suite import active_space, diatomic, polyenyl, valence_space

from pyscf_gradbea import Hamiltonian, lattice


class Case(NamedTuple):
    build: Callable[[float], Hamiltonian]
    accuracies: tuple[float, ...]
    nroots: int = 1


def frontier(mol, ncas, nelec):
    return active_space(mcscf.CASCI(scf.RHF(mol).run(max_cycle=100), ncas, nelec))


def two_atoms(first, second, distance, ncas, nelec, **options):
    return lambda x: frontier(
        diatomic(first, second, distance * x, "6-31g", **options), ncas, nelec
    )


def bent(atoms, basis, ncas, nelec, **options):
    def build(x):
        mol = gto.M(atom=atoms, basis=basis, verbose=0, **options)
        return frontier(mol.set_geom_(x * mol.atom_coords("angstrom")), ncas, nelec)

    return build


def hydrogens(shape, spacing, charge=0):
    def build(x):
        points = spacing * x * np.argwhere(np.ones(shape))
        count, atoms = len(points) - charge, [("H", point) for point in points]
        mol = gto.M(atom=atoms, charge=charge, spin=count % 2, verbose=0)
        return frontier(mol, len(points), count)

    return build


def hubbard(lx, ly, repulsion, nelec, periodic=True):
    return lambda x: lattice.hubbard(lx, ly, repulsion * x, nelec=nelec, periodic=periodic)


def rings(sizes, repulsions, nelec, hopping, shift):
    """Two Hubbard rings with one `hopping` between them, the second higher by `shift`."""

    def build(x):
        h1 = block_diag(*(lattice.hubbard(size, 1, 0).h1 for size in sizes))
        h1[sizes[0] - 1, sizes[0]] = h1[sizes[0], sizes[0] - 1] = -hopping
        eri = np.zeros((len(h1),) * 4)
        eri[np.diag_indices(len(h1), 4)] = x * np.repeat(repulsions, sizes)
        return Hamiltonian(h1 + np.diag(np.repeat([0, shift], sizes)), eri, nelec)

    return build


def d_shells(metal, distance, spin, ionized):
    """The open shells of two ions in their high-spin state, less so many electrons."""

    def build(x):
        mf = scf.RHF(diatomic(metal, metal, distance * x, "3-21g", charge=2, spin=spin)).run()
        orbitals = mf.mo_coeff[:, np.argsort(-mf.mo_occ, kind="stable")]
        model = active_space(mcscf.CASCI(mf, spin, spin), orbitals)
        return Hamiltonian(model.h1, model.eri, sum(model.nelec) - ionized, model.ecore)

    return build


def oxide(metal, distance, spin):
    labels = [f"{metal} 3d", f"{metal} 4s", "O 2p"]
    return lambda x: valence_space(
        diatomic(metal, "O", distance * x, "def2-svp", spin=spin), labels, threshold=0.05
    )


def polyene(x):
    mol = polyenyl(10)
    return valence_space(mol.set_geom_(x * mol.atom_coords("angstrom")), ["C 2pz"])


CLOSE = {
    "C2": Case(two_atoms("C", "C", 1.65, 10, 8), (1e-3, 1e-4)),
    "C2, far": Case(two_atoms("C", "C", 2.1, 10, 8), (3e-4, 3e-5)),
    "N2+": Case(two_atoms("N", "N", 2.2, 10, 9, charge=1, spin=1), (1e-3, 1e-4)),
    "BN": Case(two_atoms("B", "N", 1.9, 10, 8), (1e-3, 1e-4)),
    "H10+, 5 x 2": Case(hydrogens((5, 2, 1), 2.7, 1), (5e-4, 1e-4)),
    "H10+, chain": Case(hydrogens((10, 1, 1), 3.0, 1), (3e-4, 3e-5)),
    "H9, 3 x 3": Case(hydrogens((3, 3, 1), 2.6), (3e-4, 3e-5)),
    "Hubbard 5 x 2, two holes": Case(hubbard(5, 2, 20, 8), (1e-2, 1e-3)),
    "Hubbard 3 x 3, one hole": Case(hubbard(3, 3, 30, 8), (3e-3, 3e-4)),
    "Hubbard 5 x 2, one hole": Case(hubbard(5, 2, 25, 9, False), (3e-3, 3e-4)),
    "Cr2(3+), mixed valence": Case(d_shells("Cr", 2.6, 10, 1), (1e-3, 1e-4)),
    "FeO": Case(oxide("Fe", 1.7, 4), (1e-3, 2e-4)),
}
ORDINARY = {
    "N2": Case(two_atoms("N", "N", 1.15, 10, 10), (1e-3, 3e-5)),
    "CO": Case(two_atoms("C", "O", 1.4, 10, 10), (1e-3, 1e-4)),
    "HF, all electrons": Case(two_atoms("F", "H", 1.1, 11, 10), (3e-4, 3e-5)),
    "BeH2, all electrons": Case(
        bent("H 0 0 -1.4; Be 0 0 0; H 0 0.3 1.4", "6-31g", 13, 6), (1e-4, 1e-5)
    ),
    "CH2, triplet": Case(
        bent("C 0 0 0; H 0 1 0.45; H 0 -1 0.45", "6-31g", 12, 6, spin=2), (3e-4, 3e-5)
    ),
    "decapentaene": Case(polyene, (3e-4, 1e-5)),
    "H10, 5 x 2": Case(hydrogens((5, 2, 1), 1.3), (3e-3, 1e-4)),
    "H10, two roots": Case(hydrogens((10, 1, 1), 1.4), (1e-3, 1e-4), 2),
    "BF, three roots": Case(two_atoms("B", "F", 1.35, 9, 8), (1e-3, 1e-4), 3),
    "Hubbard 5 x 2": Case(hubbard(5, 2, 4, 10), (3e-2, 1e-3)),
    "Hubbard 4 x 3, open": Case(hubbard(4, 3, 4, 6, False), (1e-2, 1e-3)),
    "tt'V 5 x 3": Case(lambda x: lattice.spinless_ttv(5, 3, 0.4, x, nelec=7), (3e-2, 3e-3)),
    "coupled rings": Case(rings((5, 5), (5, 9), 8, 0.03, -0.6), (1e-3, 1e-5)),
}
KINDS = {"close states": CLOSE, "ordinary": ORDINARY}
CASES = CLOSE | ORDINARY


def exact_energies(model, nroots):
    """Lanczos from a random vector, which keeps to no symmetry. Higher spins get a penalty."""
    norb, nelec = shape = model.norb, model.nelec
    eri, spin = ao2mo.restore(1, model.eri, norb), (nelec[0] - nelec[1]) / 2
    sizes = [fci.cistring.num_strings(norb, count) for count in nelec]
    operator = fci.direct_spin1.absorb_h1e(model.h1, eri, *shape, 0.5)
    links = tuple(fci.cistring.gen_linkstr_index_trilidx(range(norb), count) for count in nelec)

    def lowest(penalty):
        def act(vector):
            image = fci.direct_spin1.contract_2e(operator, vector, *shape, links).ravel()
            if penalty:
                square = fci.spin_op.contract_ss(vector.reshape(sizes), *shape).ravel()
                image += penalty * (square - spin * (spin + 1) * vector)
            return image

        start = np.random.default_rng(0).normal(size=np.prod(sizes))
        matrix = LinearOperator((len(start),) * 2, act, dtype=float)
        # A further root lets rounding bring out the second half of a degenerate level.
        values, vectors = eigsh(
            matrix, nroots + (nroots > 1), None, None, "SA", start, 40, tol=1e-8
        )
        squares = [fci.spin_op.spin_square0(x.reshape(sizes), *shape)[0] for x in vectors.T]
        pure = np.allclose(squares[:nroots], spin * (spin + 1), atol=1e-3)
        return (values[:nroots] + model.ecore).tolist() if pure else None

    return lowest(0) or lowest(0.1) or lowest(1)
