"""A solver that is used again gives what a fresh one gives, or lower."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import exact_energy
from pyscf import mcscf
from systems import (
    density_model,
    hydrogen_chain,
    mean_field,
    molecule,
    random_hamiltonian,
    ring_with_potential,
)

from pyscf_gradbea import GradBEASolver, Hamiltonian, lattice
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.method import tracking
from pyscf_gradbea.mps.state import Sector, truncates

pytestmark = pytest.mark.usefixtures("no_vectors")


def solve(solver, model):
    return solver.kernel(model.h1, model.eri, model.norb, model.nelec, ecore=model.ecore)[0]


def hubbard(hoppings, ring=False):
    norb = len(hoppings) + (not ring)
    h1, sites = np.zeros((norb, norb)), np.arange(len(hoppings))
    h1[sites, (sites + 1) % norb] = np.negative(hoppings)
    return Hamiltonian(h1 + h1.T, lattice.hubbard(norb, 1, 4).eri, norb)


def test_dimers_that_grow_together():
    solver = GradBEASolver(bond_dim=128)
    for t in np.linspace(0, 0.5, 6):
        model = hubbard([1, t, 1, t, 1])
        assert solve(solver, model) == pytest.approx(exact_energy(model), abs=1e-7)
        assert solver.converged


@pytest.mark.long
def test_a_level_crossing_in_small_steps():
    """Two electrons go from one dimer to another. Nothing couples the two levels."""

    def model(bias):
        dimers = hubbard([1, 0, 1, 0, 1])
        return Hamiltonian(dimers.h1 + np.diag([bias, bias, 0, 0, 9, 9]), dimers.eri / 40, 4)

    biases = np.linspace(1.9, 2.15, 6)
    slopes = np.diff([exact_energy(model(x), True) for x in biases]) / 0.05
    assert slopes[0] - slopes[-1] > 1.9
    for bond_dim in (128, 10):
        solver = GradBEASolver(bond_dim=bond_dim, max_cycle=0)
        for bias in biases:
            exact = exact_energy(model(bias), True)
            assert solve(solver, model(bias)) == pytest.approx(exact, abs=1e-6)


def test_a_larger_bond_dimension_on_the_same_solver():
    mc = mcscf.CASCI(mean_field(molecule("N 0 0 0; N 0 0 1.6", "6-31g")), 6, 6)
    mc.fcisolver = GradBEASolver(mc.mol, bond_dim=4, max_cycle=1)
    assert mc.kernel()[0] > -108.79
    assert mc.fcisolver.discarded_weight > 1e-4
    mc.fcisolver.bond_dim = 64
    assert mc.kernel()[0] == pytest.approx(-108.7953400842, abs=1e-7)
    assert mc.fcisolver.discarded_weight < 1e-12


@pytest.mark.long
def test_casscf_ends_no_higher_than_a_fresh_solver_in_its_orbitals():
    mc = mcscf.CASSCF(mean_field(molecule("C 0 0 0; C 0 0 1.25", "6-31g")), 8, 8)
    mc.fcisolver = GradBEASolver(mc.mol, bond_dim=16, seed=1)
    assert mc.kernel()[0] < -75.5995
    assert mc.converged


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.long
def test_a_random_sequence_of_hamiltonians_and_bond_dimensions(seed):
    rng, solver = np.random.default_rng(seed), GradBEASolver(max_cycle=1)
    model = random_hamiltonian(rng, 5, (3, 2))
    for _ in range(8):
        norb, nelec, step = model.norb, model.nelec, rng.choice([0, 1e-3, 0.05, 0.2, np.inf])
        if step == np.inf:
            norb = int(rng.integers(2, 7))
            nelec = tuple(sorted(rng.integers(1, norb, 2).tolist(), reverse=True))
        other = rng.choice([random_hamiltonian, density_model])(rng, norb, nelec)
        if step < np.inf:
            other = Hamiltonian(model.h1 + step * other.h1, model.eri + step * other.eri, nelec)
        model, solver.bond_dim = other, rng.choice([solver.bond_dim, 3, 8, 64])
        found, exact = solve(solver, model), exact_energy(model, total_spin=True)
        if not truncates(Sector("su2", norb, nelec), solver.bond_dim):
            assert (found, solver.converged) == (pytest.approx(exact, abs=1e-7), True)
        else:
            fresh = solve(GradBEASolver(bond_dim=solver.bond_dim, max_cycle=1), model)
            assert exact - 1e-9 < found < fresh + 0.05 * (fresh - exact) + 1e-7


@pytest.fixture
def h8_model():
    mc = mcscf.CASCI(mean_field(hydrogen_chain(8, 1.4)), 8, 8)
    return Hamiltonian(mc.get_h1eff()[0], mc.get_h2eff(), 8)


def test_warm_starts_are_cheap_and_a_new_constant_only_shifts_the_energy(h8_model, monkeypatch):
    sweeps, sweep = [], Block2Engine.sweep
    monkeypatch.setattr(Block2Engine, "sweep", lambda *x: sweeps.extend(x[2].sweeps) or sweep(*x))
    solver = GradBEASolver(bond_dim=8)
    energy, first = solve(solver, h8_model), len(sweeps)
    shifted = solve(solver, Hamiltonian(h8_model.h1, h8_model.eri, 8, 10))
    assert shifted - energy == pytest.approx(10, abs=1e-6)
    assert len(sweeps) - first < first / 5
    del sweeps[:]
    tilted = Hamiltonian(h8_model.h1 + 1e-4 * np.diag(np.arange(8) - 3.5), h8_model.eri, 8)
    assert solve(solver, tilted) == pytest.approx(energy, abs=0.01)
    assert len(sweeps) < 0.7 * first


@pytest.mark.parametrize("short_of", ["sweeps", "time"])
def test_a_solver_that_is_cut_short_has_not_converged(short_of, monkeypatch):
    log = io.StringIO()
    solver = GradBEASolver(bond_dim=24, start="given", max_cycle=0, stdout=log)
    if short_of == "time":
        solver.max_time = 1e-6
    else:
        monkeypatch.setattr("pyscf_gradbea.dmrg.schedules.MAX_ROUNDS", 1)
        monkeypatch.setattr(
            tracking.SolverCall.relax, "__defaults__", (1, tracking.ENERGY_TOLERANCE)
        )
        monkeypatch.setattr(tracking, "SHAKE_WORK", 0)
    solve(solver, lattice.hubbard(4, 3, 8))
    assert not solver.converged
    assert f"discarded weight {solver.discarded_weight:.2e}, not converged" in log.getvalue()


def test_copies_in_two_threads():
    solver, models = GradBEASolver(), [hubbard([1, t, 1, t, 1]) for t in (0.5, 0.6, 2)]
    solve(solver, models[0])
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(solve, [solver.copy(), solver.copy()], models[1:]))
    assert found == pytest.approx([exact_energy(model) for model in models[1:]], abs=1e-7)


def test_one_solver_in_two_threads():
    solver, models = GradBEASolver(), [hubbard([1, t, 1, t, 1]) for t in (0.5, 2, 0.6, 3)]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(solve, [solver] * 4, models))
    assert found == pytest.approx([exact_energy(model) for model in models], abs=1e-7)


@pytest.mark.parametrize(
    ("sites", "nelec", "options", "step"),
    [(6, (3, 2), {}, 2e-4), (6, (3, 2), {}, 2e-5), (7, (4, 3), {"accuracy": 1e-6}, 2e-4)],
)
def test_a_crossing_within_a_nearly_degenerate_level(sites, nelec, options, step):
    solver = GradBEASolver(verbose=0, **options)
    for potential in step * np.arange(-2, 5):
        model = ring_with_potential(potential, sites, nelec)
        energy = solve(solver, model)
    assert energy == pytest.approx(exact_energy(model, True), abs=options.get("accuracy", 1e-7))
