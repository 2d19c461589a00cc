"""What a state hands on, against PySCF's functions on its FCI vector."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import fci, mcscf
from systems import each_sector, mean_field, random_hamiltonian, random_rotation, water

from pyscf_gradbea import DMRGState, GradBEASolver, InputError, lattice
from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea.dmrg.ensemble import Ensemble, Root
from pyscf_gradbea.interface import observables, transitions
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import MPS, Sector


def random_state(sector, seed, spins=None):
    rng = np.random.default_rng(seed)
    u = random_rotation(rng, spins or 1 + (sector.symmetry == "sz"), sector.norb)
    u[0, :, 0] *= (-1) ** seed
    mps = schmidt_form(spread_state(sector, 30, rng)).state
    model = random_hamiltonian(np.random.default_rng(0), sector.norb, sector.nelec)
    return DMRGState(model, Ensemble(u, (Root(mps, 0.0),)))


def assert_all_close(found, expected):
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-9)


@each_sector
@pytest.mark.parametrize("seed", range(3))
def test_densities_between_other_orbitals_without_a_vector(sector, seed, monkeypatch):
    bra, ket = random_state(sector, seed), random_state(sector, seed + 10)
    arguments = np.asarray(bra), np.asarray(ket), sector.norb, sector.nelec
    monkeypatch.setattr(observables, "MAX_DETERMINANTS", 0)
    assert_all_close(bra.trans_rdm1s(ket), fci.direct_spin1.trans_rdm1s(*arguments))
    if not seed:
        assert_all_close(bra.trans_rdm12(ket), fci.direct_spin1.trans_rdm12(*arguments))
        assert_all_close(ket.make_rdm123(), fci.direct_spin1.make_rdm123(*arguments[1:]))


def lowered(vector, norb, nelec):
    a, b = nelec
    parts = (
        fci.addons.cre_b(fci.addons.des_a(vector, norb, nelec, p), norb, (a - 1, b), p)
        for p in range(norb)
    )
    return (total := sum(parts)) / np.linalg.norm(total)


@pytest.mark.parametrize("limit", [0, 10**6])
@pytest.mark.parametrize(
    ("low", "spins"),
    [(Sector("su2", 5, (2, 2)), 1), (Sector("su2", 5, (3, 2)), 1), (Sector("sz", 5, (3, 2)), 2)],
)
def test_densities_between_two_spins(low, spins, limit, monkeypatch):
    high = replace(low, symmetry="su2", nelec=(low.nelec[0] + 1, low.nelec[1] - 1))
    bra, ket = random_state(high, 0), random_state(low, 1, spins)
    vectors = lowered(np.asarray(bra), 5, high.nelec), np.asarray(ket)
    expected = np.array(fci.direct_spin1.trans_rdm1s(*vectors, 5, low.nelec))
    monkeypatch.setattr(observables, "MAX_DETERMINANTS", limit)
    found = np.array(bra.trans_rdm1s(ket))
    assert_all_close(found * np.sign(np.vdot(found, expected)), expected)
    assert_all_close(ket.trans_rdm1s(bra), found.swapaxes(1, 2))
    assert abs(expected).max() > 0.01


def test_orbitals_that_differ_too_much_and_a_lack_of_memory_are_refused(monkeypatch):
    bra, ket = (random_state(Sector("su2", 8, (4, 4)), seed) for seed in (0, 1))
    bra._ensemble = bra._ensemble._replace(
        roots=(Root(schmidt_form(bra._ensemble.mps, 2).state, 0.0),)
    )
    monkeypatch.setattr(observables, "MAX_DETERMINANTS", 0)
    for name in ("FIRST_BOND_DIM", "LARGEST_BOND_DIM"):
        monkeypatch.setattr(transitions, name, 4)
    with pytest.raises(InputError, match="differ too much"):
        bra.trans_rdm1(ket)
    with pytest.raises(InputError, match="needs a state of"):
        bra.trans_rdm12(random_state(Sector("su2", 8, (4, 3)), 0))
    monkeypatch.setattr("pyscf_gradbea.system.memory.available_megabytes", lambda: 100)
    with pytest.raises(InputError, match=r"3 particles in 8 orbitals needs about \d+ MB"):
        bra.make_rdm123()


@pytest.mark.parametrize("reorder", [True, False])
def test_the_solver_has_pyscfs_conventions(reorder):
    mc = mcscf.CASCI(mean_field(water()), 4, 4).run(fcisolver=GradBEASolver(nroots=2, verbose=0))
    for name, states in ("trans_rdm12", mc.ci), ("make_rdm123", mc.ci[1:]):
        found = getattr(mc.fcisolver, name)(*states, 4, (2, 2), reorder=reorder)
        assert_all_close(
            found,
            getattr(fci.direct_spin1, name)(*map(np.asarray, states), 4, (2, 2), reorder=reorder),
        )


@each_sector
def test_entropies_in_the_sources_orbitals(sector):
    state = random_state(sector, 0)
    weights, strings = (
        np.asarray(state) ** 2,
        [fci.cistring.make_strings(range(sector.norb), n) for n in sector.nelec],
    )
    for k, entropy in enumerate(state.orbital_entropies(basis="source")):
        local = np.add.outer(strings[0] >> k & 1, 2 * (strings[1] >> k & 1))
        chances = np.bincount(local.ravel(), weights.ravel())
        assert entropy == pytest.approx(-chances @ np.log(chances), abs=1e-9)


@pytest.mark.parametrize("chunk", [7, 10**4])
def test_pyscf_gets_the_energy_from_the_determinants(h8_run, h8_hamiltonian, chunk, monkeypatch):
    monkeypatch.setattr("pyscf_gradbea.mps.observables.determinants.CHUNK", chunk)
    state, vector = h8_run.state, np.zeros((70, 70))
    alpha, beta, values = state.determinants(0)
    vector[fci.cistring.strs2addr(8, 4, alpha), fci.cistring.strs2addr(8, 4, beta)] = values
    model = h8_hamiltonian.rotated(state.u)
    energy = fci.direct_spin1.energy(model.h1, model.eri, vector, 8, (4, 4)) + model.ecore
    assert energy == pytest.approx(state.energy, abs=1e-9)
    assert abs(state.determinants(0.02)[2]) == pytest.approx(
        np.sort(abs(values[abs(values) > 0.02]))[::-1]
    )
    assert len(state.determinants(1.0)[0]) == 0


def test_determinants_of_a_space_that_could_never_be_stored():
    labels = [(2 * max(k - 35, 0), 0) for k in range(71)]
    sites = [{(a, (b[0] - a[0], 0), b): np.ones((1, 1))} for a, b in zip(labels, labels[1:])]
    root = Root(MPS(Sector("su2", 70, (35, 35)), sites), 0.0)
    state = DMRGState(lattice.hubbard(70, 1, 4), Ensemble(np.eye(70)[None], (root,)))
    alpha, beta, values = state.determinants(1e-3)
    assert list(alpha) == list(beta) == [2**70 - 2**35] and abs(values) == pytest.approx([1])
    with pytest.raises(InputError, match="Raise tol"):
        state.determinants(0)


@pytest.mark.parametrize("interface", ["optimizer", "solver"])
def test_states_of_two_sources_are_refused(interface):
    def state_in(orbitals):
        mc = mcscf.CASCI(mf, 4, 4).set(mo_coeff=orbitals)
        if interface == "optimizer":
            return Optimizer(mc, max_cycle=0).run().state
        return mc.run(fcisolver=GradBEASolver(mf.mol)).ci

    mf = mean_field(water())
    own, other = mf.mo_coeff, mf.mo_coeff[:, [0, 1, 2, 3, 5, 4, 6]] * [1, 1, 1, -1, 1, 1, 1]
    first, again, second = map(state_in, (own, own.copy(), other))
    assert abs(np.trace(first.trans_rdm1(again))) == pytest.approx(4)
    for transition in first.trans_rdm1, first.trans_rdm1s, first.trans_rdm12:
        with pytest.raises(InputError, match="sources whose .* differ"):
            transition(second)
    with pytest.raises(InputError, match="not found in the active orbitals"):
        second.spin_correlation(atoms=[0], mc=mcscf.CASCI(mf, 4, 4))
