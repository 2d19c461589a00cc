"""The orbitals and orders that the start tries."""

import io

import numpy as np
import pytest
from oracles import dense_state
from pyscf import gto, scf
from systems import hydrogen_chain, mean_field, random_rotation, shared

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump, lattice
from pyscf_gradbea.hamiltonian.active_space import from_pyscf
from pyscf_gradbea.method import recipes
from pyscf_gradbea.mps.determinant import determinant_loss, determinant_state
from pyscf_gradbea.mps.state import Sector
from pyscf_gradbea.orbitals.bases import Bases
from pyscf_gradbea.orbitals.mean_field import lowest_mean_field
from pyscf_gradbea.orbitals.ordering import compact_order
from pyscf_gradbea.orbitals.pairing import pairing


def no_deadline():
    pass


def bases_and_mean_field(mol, unrestricted=False):
    rng, hamiltonian = np.random.default_rng(0), from_pyscf(mean_field(mol)).hamiltonian()
    return Bases(hamiltonian, unrestricted, rng, no_deadline), lowest_mean_field(hamiltonian, rng)


def open_shell_orbitals(mol, unrestricted=False):
    bases, lowest = bases_and_mean_field(mol, unrestricted)
    return bases.open_shell(lowest), lowest


@pytest.mark.parametrize("unrestricted", [False, True])
def test_a_stretched_bond_gets_an_open_orbital_on_each_atom(unrestricted):
    mol = gto.M(atom="H 0 0 0; H 0 0 3; H 0 5 0; H 0 5 0.7", basis="sto-3g", verbose=0)
    u, lowest = open_shell_orbitals(mol, unrestricted)
    assert u.shape == (1 + unrestricted, 4, 4)
    occupations = np.sum(u * (lowest.density @ u), axis=1)
    expected = [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert np.array(
        sorted(occupations.T.tolist(), key=lambda x: list(np.round(x)))
    ) == pytest.approx(np.array(expected), abs=0.01)


@pytest.mark.parametrize("spacing", [0.7, 3.0], ids=["all closed", "all open"])
def test_no_open_shell_trial_repeats_another(spacing):
    assert open_shell_orbitals(hydrogen_chain(4, spacing))[0] is None


@pytest.mark.parametrize("seed", range(20))
def test_any_determinant_falls_into_pairs(seed):
    rng = np.random.default_rng(seed)
    norb = rng.integers(1, 9)
    nelec = tuple(rng.integers(norb + 1, size=2))
    occupied = [u[:, :count] for u, count in zip(random_rotation(rng, 2, norb), nelec)]
    density = np.array([x @ x.T for x in occupied])
    bonding, antibonding, overlaps, closed, single, empty = pairing(density, nelec, 1 - 1e-6)
    u = np.hstack([bonding, antibonding, closed, single, empty])
    assert u.T @ u == pytest.approx(np.eye(norb), abs=1e-9)
    cos, sin = np.sqrt([(1 + overlaps) / 2, (1 - overlaps) / 2])
    fewer, more = density[np.argsort(nelec, kind="stable")]
    for expected, orbitals in (
        (fewer, np.hstack([cos * bonding - sin * antibonding, closed])),
        (more, np.hstack([cos * bonding + sin * antibonding, closed, single])),
    ):
        assert orbitals @ orbitals.T == pytest.approx(expected, abs=1e-9)


@pytest.fixture(scope="module")
def neel_energy():
    """PySCF's UHF on the 4 × 4 Hubbard model at U = 4."""
    mf = scf.UHF(gto.M(verbose=0))
    mf.mol.nelectron, mf.mol.incore_anyway = 16, True
    mf.get_hcore = lambda *_: lattice.hubbard(4, 4, 4).h1
    mf.get_ovlp = lambda *_: np.eye(16)
    mf._eri = np.zeros((16,) * 4)
    np.fill_diagonal(mf._eri, 4)
    up = np.indices((4, 4)).sum(0).ravel() % 2 * 1.0
    return mf.kernel(np.array([np.diag(up), np.diag(1 - up)]))


@pytest.mark.parametrize(
    ("symmetry", "bond_dim", "rescued"), [("sz", 8, True), ("su2", 8, True), ("su2", 64, False)]
)
def test_paired_orbitals_rescue_a_start_above_the_mean_field(
    monkeypatch, neel_energy, symmetry, bond_dim, rescued
):
    """At D = 64 the sites pass the mean field, though their trial at D = 32 does not."""
    for name in (
        "localized orbitals",
        "split-localized orbitals",
        "compact order",
        "natural orbitals",
    ):
        monkeypatch.setitem(recipes.CHOSEN_START, name, recipes.Trial(lambda *_: None))
    log, model = io.StringIO(), lattice.hubbard(4, 4, 4)
    options = {"bond_dim": bond_dim, "symmetry": symmetry, "max_cycle": 0, "verbose": 4}
    opt = GradBEAOrbitalOptimizer(model, stdout=log, **options).run()
    assert -13.6219 < opt.e_start < neel_energy
    assert ("paired orbitals" in log.getvalue()) == rescued
    assert ("unrestricted=True would gain much" in log.getvalue()) == rescued


@pytest.mark.parametrize(("spacing", "unrestricted"), [(0.7, False), (3.0, True)])
def test_no_paired_trial_repeats_the_split_localized_one(spacing, unrestricted):
    bases, lowest = bases_and_mean_field(hydrogen_chain(4, spacing), unrestricted)
    assert bases.paired(lowest) is None


def test_the_lowest_mean_field_of_fe4s4_has_two_delocalized_pairs_and_no_hole_on_sulfur():
    hamiltonian = fcidump.read(shared("data/fe4s4_standin.fcidump.gz"))
    irons = np.array([2, 7, 24, 29])[:, None] + np.arange(5)
    alpha, beta = map(np.diag, lowest_mean_field(hamiltonian, np.random.default_rng(0)).density)
    charges, moments = alpha + beta, (alpha - beta)[irons].sum(1)
    assert np.delete(charges, irons).min() > 1.7  # 1.5 with a hole
    assert charges[irons].max() < 1.7  # 1.95 on a ferrous iron
    assert np.sort(moments) == pytest.approx([-3.9, -3.9, 3.9, 3.9], abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_ring_is_cut_open_and_not_folded(seed):
    rng = np.random.default_rng(seed)
    sites = rng.permutation(16)
    couplings = lattice.hubbard(16, 1, 4).h1[np.ix_(sites, sites)]
    order = compact_order(couplings, rng, no_deadline)
    assert set(np.diff(sites[order]) % 16) in ({1}, {15})


def test_an_order_that_is_already_compact_is_not_tried_again():
    bases = Bases(
        lattice.hubbard(10, 1, 4, periodic=False), False, np.random.default_rng(0), no_deadline
    )
    assert bases.compacted(np.eye(10)[None]) is None
    assert bases.compacted(np.eye(10)[None, :, np.r_[0:10:2, 1:10:2]]) is not None


@pytest.mark.parametrize("bond_dim", [1, 5, 20])
def test_what_a_determinant_loses_to_truncation(bond_dim):
    sector = Sector("sz", 6, (3, 2))
    occupied = random_rotation(np.random.default_rng(0), 2, 6)
    density = np.array([u[:, :n] @ u[:, :n].T for u, n in zip(occupied, sector.nelec)])
    vector = dense_state(determinant_state(sector, density, 100))
    values = [np.linalg.svd(vector.reshape(4**i, -1), compute_uv=False) for i in range(1, 6)]
    expected = max(np.sum(x[bond_dim:] ** 2) for x in values)
    assert determinant_loss(density, bond_dim) == pytest.approx(expected, abs=1e-10)
