import numpy as np
import pytest
from oracles import annihilators, dense_entropies, dense_state, one_body, rotate_dense
from systems import antisymmetric, each_sector

from pyscf_gradbea.mps.determinant import determinant_state
from pyscf_gradbea.mps.entropy import Renyi, bond_entropies, significant_form
from pyscf_gradbea.mps.gradient import bea_gradient, one_particle_density
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.observables.variance import rotation_variances
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import MPS, Sector

pytestmark = pytest.mark.fast

each_index = pytest.mark.parametrize("index", [0.5, 1, 2])


def assert_gradient_matches(state, renyi, rng):
    form, sector = significant_form(state), state.sector
    vector, gradient = dense_state(form.state), bea_gradient(form, renyi)
    generator, step = antisymmetric(rng, len(gradient), sector.norb), 5e-8
    up, down = (
        dense_entropies(sector, rotate_dense(sector, vector, t * generator), *renyi).sum()
        for t in (step, -step)
    )
    slope = (up - down) / (2 * step)
    assert abs(slope) > 1e-3
    assert np.vdot(gradient, generator) / 2 == pytest.approx(slope, abs=1e-6)
    assert bond_entropies(form, renyi) == pytest.approx(dense_entropies(sector, vector, *renyi))


@each_sector
@each_index
@pytest.mark.parametrize("whole_multiplets", [False, True])
def test_gradient_agrees_with_finite_differences(sector, index, whole_multiplets):
    rng = np.random.default_rng(1)
    assert_gradient_matches(spread_state(sector, 100, rng), Renyi(index, whole_multiplets), rng)


@each_sector
@each_index
def test_gradient_with_degenerate_schmidt_values(sector, index):
    rng = np.random.default_rng(2)
    state, spectra = schmidt_form(spread_state(sector, 100, rng))
    sites = list(state.sites)
    sites[3] = {
        key: block / spectra[3][key[0]][:, None] * (1 + key[0][0])
        for key, block in sites[3].items()
    }
    flat = MPS(sector, sites)
    spectrum = schmidt_form(flat).spectra[3]
    assert max(map(np.ptp, spectrum.values())) < 1e-12
    assert max(map(len, spectrum.values())) > 1
    assert_gradient_matches(flat, Renyi(index), rng)


@each_sector
def test_density_matrix(sector):
    form = schmidt_form(spread_state(sector, 6, np.random.default_rng(3)))
    vector = dense_state(form.state).T
    expected = np.array(
        [[[np.vdot(a @ vector, b @ vector) for b in c] for a in c] for c in annihilators(sector)]
    )
    if sector.symmetry == "su2":
        expected = expected.sum(0, keepdims=True)
    assert one_particle_density(form) == pytest.approx(expected, abs=1e-12)


def assert_variances_match(state):
    sector, vector = state.sector, dense_state(state).T
    found = rotation_variances(schmidt_form(state)).mean(0)
    for k, l in zip(*np.triu_indices(sector.norb, 1)):
        generator = np.zeros((1, sector.norb, sector.norb))
        generator[0, k, l], generator[0, l, k] = 1, -1
        moved = one_body(sector, generator) @ vector
        assert found[k, l] == found[l, k] == pytest.approx(np.sum(moved**2) / 2, abs=1e-12)


@pytest.mark.parametrize("nelec", [(2, 2), (3, 2), (4, 2), (3, 0)])
def test_rotation_variances_are_exact_in_su2(nelec):
    state = spread_state(Sector("su2", 5, nelec), 8, np.random.default_rng(4))
    assert_variances_match(schmidt_form(state).state)


def test_rotation_variances_of_a_determinant():
    density = np.array([np.diag([1.0, 1, 1, 0, 0]), np.diag([1.0, 0, 0, 1, 0])])
    assert_variances_match(determinant_state(Sector("sz", 5, (3, 2)), density, 4))
