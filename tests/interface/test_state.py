"""The state object, against PySCF's functions for FCI vectors and against dense linear algebra."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from oracles import add_half, dense_state
from pyscf import ao2mo, fci, mcscf
from scipy.special import entr
from systems import FIXTURES, each_sector, random_hamiltonian, random_rotation

from pyscf_gradbea import DMRGState, GradBEASolver, InputError, fcidump, lattice
from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea.dmrg.ensemble import Ensemble, Root
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.projection import to_sz
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import MPS, Sector

pytestmark = pytest.mark.usefixtures("no_vectors")


def random_state(sector, seed, u=None):
    rng = np.random.default_rng(seed)
    mps = schmidt_form(spread_state(sector, 30, rng)).state
    u = random_rotation(rng, 1 + (sector.symmetry == "sz"), sector.norb) if u is None else u
    model = random_hamiltonian(np.random.default_rng(0), sector.norb, sector.nelec)
    return DMRGState(model, Ensemble(u, (Root(mps, 0.0),)))


def energy_from_densities(state, model):
    dm1, dm2 = state.make_rdm12()
    eri = ao2mo.restore(1, model.eri, model.norb)
    return model.ecore + np.vdot(model.h1, dm1) + np.vdot(eri, dm2) / 2


@each_sector
def test_density_matrices_are_pyscfs(sector):
    bra = random_state(sector, 0)
    ket, shape = random_state(sector, 1, bra._ensemble.u), (sector.norb, sector.nelec)
    vector, solver = np.asarray(bra), fci.direct_spin1
    dm1, dm2 = solver.make_rdm12(vector, *shape)
    np.testing.assert_allclose(bra.make_rdm1s(), solver.make_rdm1s(vector, *shape), atol=1e-12)
    np.testing.assert_allclose(bra.make_rdm12()[1], dm2, atol=1e-12)
    np.testing.assert_allclose(bra.natural_occupations(), np.linalg.svd(dm1)[1], atol=1e-12)
    np.testing.assert_allclose(bra.spin_square(), fci.spin_square(vector, *shape), atol=1e-10)
    expected = solver.trans_rdm1(vector, np.asarray(ket), *shape)
    np.testing.assert_allclose(bra.trans_rdm1(ket), expected, atol=1e-12)
    assert abs(expected - expected.T).max() > 0.01


@each_sector
def test_entropies_and_mutual_information(sector):
    state = random_state(sector, 2)
    local = 2 if sector.symmetry == "spinless" else 4
    vector = dense_state(to_sz(state._ensemble.mps)).reshape([local] * sector.norb)

    def entropy(*orbitals):
        front = np.moveaxis(vector, orbitals, range(len(orbitals)))
        values = np.linalg.svd(front.reshape(local ** len(orbitals), -1), compute_uv=False)
        return entr(values**2).sum()

    singles = [entropy(k) for k in range(sector.norb)]
    np.testing.assert_allclose(state.orbital_entropies(), singles, atol=1e-10)
    neighbours = [singles[k] + singles[k + 1] - entropy(k, k + 1) for k in range(sector.norb - 1)]
    np.testing.assert_allclose(np.diag(state.mutual_information(), 1), neighbours, atol=1e-9)


def test_leading_determinants():
    state = random_state(Sector("sz", 5, (3, 2)), 3)
    vector = dense_state(state._ensemble.mps).ravel()
    names = ["".join("0ba2"[int(x)] for x in np.base_repr(i, 4).zfill(5)) for i in range(4**5)]
    expected = {name: x for name, x in zip(names, vector) if abs(x) > 0.08}
    found = state.large_ci(0.08)
    assert {name: x for x, name in found} == pytest.approx(expected)
    assert len(found) > 5 and all(abs(a[0]) >= abs(b[0]) for a, b in combinations(found, 2))


def spin_function(string, sector):
    """A genealogical one of the highest S_z, from an MPS with no fictitious spin."""
    labels, steps = [(0, 0)], {"0": (0, 0), "2": (2, 0), "+": (1, 1), "-": (1, -1)}
    for letter in string:
        labels.append(tuple(np.add(labels[-1], steps[letter]).tolist()))
    found = {0: np.ones(1)}
    for letter, (_, before), (_, after) in zip(string, labels, labels[1:]):
        grown = {}
        for m, vector in found.items():
            for sigma, index in {"0": [(0, 0)], "2": [(0, 3)]}.get(letter, [(1, 2), (-1, 1)]):
                if abs(m + sigma) <= after:
                    factor = add_half(before, m, sigma, after) if sigma else 1
                    part = factor * np.kron(vector, np.eye(4)[index])
                    grown[m + sigma] = grown.get(m + sigma, 0) + part
        found = grown
    return found[sector.twos]


@pytest.mark.parametrize("nelec", [(2, 2), (3, 2), (4, 2)])
def test_configuration_state_functions_add_up_to_the_state(nelec):
    state = random_state(sector := Sector("su2", 5, nelec), 4)
    total = sum(x * spin_function(string, sector) for x, string in state.large_ci(0))
    assert abs(total @ dense_state(to_sz(state._ensemble.mps)).ravel()) == pytest.approx(1)
    assert state.large_ci(0.1) == [entry for entry in state.large_ci(0) if abs(entry[0]) > 0.1]


def test_configurations_of_a_state_with_no_ci_vector():
    labels = [(2 * min(k, 20), 0) for k in range(41)]
    sites = [{(a, (b[0] - a[0], 0), b): np.ones((1, 1))} for a, b in zip(labels, labels[1:])]
    root = Root(MPS(Sector("su2", 40, (20, 20)), sites), 0.0)
    state = DMRGState(lattice.hubbard(40, 1, 4), Ensemble(np.eye(40)[None], (root,)))
    assert state.large_ci() == [(pytest.approx(1), "2" * 20 + "0" * 20)]
    with pytest.raises(InputError, match="at least"):
        state.large_ci(0)


def test_every_way_in_gives_a_state_of_its_energy(h8, h8_run, h8_hamiltonian, tmp_path):
    (record,) = Optimizer(h8_hamiltonian, verbose=0).restore(h8_run.chkfile).dmrg(14)
    mc = mcscf.CASCI(h8, 8, 8)
    mc.fcisolver = GradBEASolver(h8.mol, bond_dim=10, max_cycle=1)
    ways = (h8_run.state, h8_run.e_tot, 8), (record.state, record.energy, 14)
    for state, energy, bond_dim in (*ways, (mc.run().ci, mc.e_tot, 10)):
        state = pickle.loads(pickle.dumps(state))
        assert (type(state), state.energy, state.bond_dim) == (DMRGState, energy, bond_dim)
        assert energy_from_densities(state, h8_hamiltonian) == pytest.approx(energy, abs=1e-8)
        state.to_fcidump(tmp_path / "out")
        expected = state.u.T @ h8_hamiltonian.h1 @ state.u
        np.testing.assert_allclose(fcidump.read(tmp_path / "out").h1, expected, atol=1e-8)


@pytest.mark.parametrize("name", ["1-dense", "1-lattice", "2-irrep", "3-molecule", "4-placement"])
def test_pickles_of_each_version(name):
    state = pickle.loads((FIXTURES / f"state-{name}.pickle").read_bytes())
    assert energy_from_densities(state, state._hamiltonian) == pytest.approx(state.energy, abs=1e-8)
    if name == "3-molecule":
        assert state.spin_correlation(atoms=range(3)).sum() == pytest.approx(0.75)
    if name == "4-placement":
        assert state.irrep == "B1"
        assert state.determinants()[0][0] == 0b1111 != state.determinants(basis="u")[0][0]
    with pytest.raises(InputError, match="newer"):
        state.__setstate__(state.__getstate__() | {"version": 5})


def test_the_vector_that_belongs_to_the_file(h8_run, tmp_path):
    (state := h8_run.state).to_fcidump(tmp_path / "f")
    model = fcidump.read(tmp_path / "f")
    vector = fci.addons.transform_ci(np.asarray(state), (4, 4), state.u)
    energy = fci.direct_spin1.energy(model.h1, model.eri, vector, 8, (4, 4))
    assert energy + model.ecore == pytest.approx(state.energy, abs=1e-9)
