import numpy as np
import pytest
from oracles import annihilators, dense_entropies, dense_state, one_body, rotate_dense
from pyscf import fci
from scipy.linalg import expm
from scipy.special import entr
from systems import SECTORS, each_sector, random_rotation

from pyscf_gradbea.method.mode_rotations import best_angles
from pyscf_gradbea.mps import stacks
from pyscf_gradbea.mps.algebra import overlap, superpose
from pyscf_gradbea.mps.determinant import determinant_state
from pyscf_gradbea.mps.entropy import Renyi
from pyscf_gradbea.mps.gates import sort_by_swaps, sweep_gates
from pyscf_gradbea.mps.guess import spread_state, state_near
from pyscf_gradbea.mps.observables.correlations import mutual_information, spin_densities
from pyscf_gradbea.mps.observables.determinants import fci_vector
from pyscf_gradbea.mps.observables.pair_density import (
    pair_density,
)
from pyscf_gradbea.mps.observables.spin_square import spin_square
from pyscf_gradbea.mps.projection import to_su2, to_sz
from pyscf_gradbea.mps.schmidt import is_right_canonical, schmidt_form
from pyscf_gradbea.mps.state import MPS, Sector, exact_bond_dim

pytestmark = pytest.mark.fast


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@each_sector
def test_sums_and_overlaps(sector, rng):
    a, b = (spread_state(sector, 5, rng) for _ in "ab")
    expected = dense_state(a) - 0.7 * dense_state(b)
    assert dense_state(superpose(a, b, -0.7)) == pytest.approx(expected / np.linalg.norm(expected))
    assert overlap(a, b) == pytest.approx(np.vdot(dense_state(a), dense_state(b)))


@each_sector
@pytest.mark.parametrize("bond_dim", [1, 2, 5])
def test_first_states_are_normalized_and_within_the_bond_dimension(sector, bond_dim, rng):
    near = state_near(sector, rng.random((2, sector.norb)), 0.1, bond_dim, rng)
    for state in (near, schmidt_form(spread_state(sector, 50, rng), bond_dim).state):
        assert state.bond_dim <= bond_dim
        assert np.linalg.norm(dense_state(state)) == pytest.approx(1)


@each_sector
def test_any_changed_or_missing_block_ends_the_canonical_form(sector, rng):
    sites = schmidt_form(spread_state(sector, 5, rng)).state.sites
    assert is_right_canonical(MPS(sector, sites))
    for i, site in enumerate(sites):
        for key in (key for key in site if abs(site[key]).max() > 1e-3):
            others = {other: block for other, block in site.items() if other != key}
            for changed in (others, others | {key: 1.001 * site[key]}):
                assert not is_right_canonical(MPS(sector, [*sites[:i], changed, *sites[i + 1 :]]))


def test_exact_bond_dimension():
    assert exact_bond_dim(Sector("sz", 6, (3, 3))) == 4**3
    assert exact_bond_dim(Sector("su2", 6, (3, 3))) == 35  # multiplets on three orbitals
    assert exact_bond_dim(Sector("spinless", 6, (1, 0))) == 2


@pytest.mark.parametrize("nelec", [(2, 2), (3, 2), (1, 3)])
def test_spin_projection_there_and_back(nelec, rng):
    state = spread_state(Sector("su2", 5, nelec), 100, rng)
    component = dense_state(state)[-1 if nelec[0] >= nelec[1] else 0]
    expected = component / np.linalg.norm(component)
    assert dense_state(to_sz(state))[0] == pytest.approx(expected)
    assert overlap(to_su2(to_sz(state), 100), state) == pytest.approx(1)
    densities = [
        [[(a @ expected) @ (b @ expected) for b in c] for a in c]
        for c in annihilators(state.sector)
    ]
    assert spin_densities(state) == pytest.approx(np.array(densities), abs=1e-12)


@pytest.mark.parametrize("nelec", [(2, 2), (4, 1), (5, 0)])
def test_determinant_has_the_given_density(nelec, rng):
    occupied = [u[:, :count] for u, count in zip(random_rotation(rng, 2, 5), nelec)]
    density = np.array([u @ u.T for u in occupied])
    state = determinant_state(Sector("sz", 5, nelec), density, 100)
    assert spin_densities(state) == pytest.approx(density, abs=1e-9)


@each_sector
def test_gates_rotate_the_state_and_the_orbitals_together(sector, rng):
    state, spins = spread_state(sector, 100, rng), 1 + (sector.symmetry == "sz")
    angles, identity = rng.normal(size=(sector.norb - 1, spins)), np.eye(sector.norb)
    u, moved = sweep_gates(np.array([identity] * spins), state, 100, lambda i, _: angles[i])
    vector, expected = dense_state(state), identity
    for i, angle in enumerate(angles):
        generator = np.zeros_like(u)
        generator[:, i, i + 1], generator[:, i + 1, i] = angle, -angle
        vector, expected = rotate_dense(sector, vector, generator), expected @ expm(-generator)
    assert dense_state(moved) == pytest.approx(vector, abs=1e-10)
    assert u == pytest.approx(expected)
    h1 = rng.normal(size=(1, sector.norb, sector.norb))
    old, new = dense_state(state).T, vector.T
    assert np.vdot(new, one_body(sector, u.swapaxes(1, 2) @ h1 @ u) @ new) == pytest.approx(
        np.vdot(old, one_body(sector, h1) @ old)
    )


@each_sector
def test_swaps_take_each_mode_to_its_seat(sector, rng):
    state, norb = spread_state(sector, 100, rng), sector.norb
    identity = np.array([np.eye(norb)] * (1 + (sector.symmetry == "sz")))
    for sites in (np.arange(norb)[::-1], *(rng.permutation(norb) for _ in range(4))):
        u, moved = sort_by_swaps(identity, state, sites, 100, lambda: None)
        assert abs(u[:, :, sites]) == pytest.approx(identity)
        h1 = rng.normal(size=(1, norb, norb))
        old, new = (dense_state(x).T for x in (state, moved))
        before, after = one_body(sector, h1), one_body(sector, u.swapaxes(1, 2) @ h1 @ u)
        assert np.vdot(new, after @ after @ new) == pytest.approx(
            np.vdot(old, before @ before @ old)
        )


@pytest.mark.parametrize("symmetry", ["su2", "sz"])
def test_best_angle_undoes_a_rotation_of_two_orbitals(symmetry, rng):
    sector, spins = Sector(symmetry, 2, (1, 1)), 1 + (symmetry == "sz")
    orbitals = random_rotation(rng, spins, 2)[[0, -1], :, :1]
    state = determinant_state(sector, orbitals @ orbitals.swapaxes(1, 2), 10)
    u = np.array([np.eye(2)] * spins)
    _, moved = sweep_gates(u, state, 10, lambda _, bond: best_angles(bond, spins, Renyi(0.5)))
    assert dense_entropies(sector, dense_state(state), 1)[0] > 0.1
    assert dense_entropies(sector, dense_state(moved), 1)[0] < 1e-3


@each_sector
def test_mutual_information(sector, rng):
    """The oracle moves orbital l next to orbital k by a fermionic exchange."""
    state = to_sz(spread_state(sector, 100, rng))
    vector, size = dense_state(state), 2 if sector.symmetry == "spinless" else 4

    def entropy(vector, first, count):
        matrix = np.moveaxis(vector.reshape(size**first, size**count, -1), 1, 0)
        return entr(np.linalg.svd(matrix.reshape(size**count, -1), compute_uv=False) ** 2).sum()

    found = mutual_information(state)
    for k, l in (0, 1), (0, 3), (1, 4):
        swap = np.zeros((1, sector.norb, sector.norb))
        swap[0, k + 1, l] += np.pi / 2
        swap[0, l, k + 1] -= np.pi / 2
        pair = entropy(rotate_dense(state.sector, vector, swap), k, 2)
        assert found[l, k] == pytest.approx(entropy(vector, k, 1) + entropy(vector, l, 1) - pair)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("nelec", [(3, 2), (2, 3), (2, 2), (1, 4), (5, 1), (2, 0)])
def test_spin_square(nelec, spins, rng):
    sector = Sector("sz", 5, nelec)
    state, u = spread_state(sector, 6, rng), random_rotation(rng, spins, 5)
    expected = fci.spin_op.spin_square0(
        fci.addons.transform_ci(fci_vector(state), nelec, (u[0].T, u[-1].T)), 5, nelec
    )[0]
    assert spin_square(u, state) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    "sector",
    [
        *SECTORS,
        Sector("su2", 1, (1, 1)),
        Sector("su2", 2, (1, 0)),
        Sector("su2", 3, (3, 3)),
        Sector("sz", 4, (0, 3)),
        Sector("sz", 2, (0, 0)),
    ],
    ids=str,
)
@pytest.mark.parametrize(("bond_dim", "threads"), [(1, 1), (3, 2), (20, 3)])
def test_pair_density(sector, bond_dim, threads, rng, monkeypatch):
    monkeypatch.setattr(stacks.CPU, "task_size", 40)
    form = schmidt_form(schmidt_form(spread_state(sector, 20, rng), bond_dim).state)
    arguments = fci_vector(form.state), sector.norb, sector.nelec
    expected = fci.direct_spin1.make_rdm12s(*arguments)[1]
    if sector.symmetry != "sz":
        expected = [fci.direct_spin1.make_rdm12(*arguments)[1]]
    assert pair_density(form, threads) == pytest.approx(np.array(expected), abs=1e-12)
    monkeypatch.setattr(stacks, "_kernel", lambda: None)  # as without a compiler
    assert pair_density(form, threads) == pytest.approx(np.array(expected), abs=1e-12)
