"""What extrapolation cannot see: other basins, and correlation that no sweep has reached."""

import numpy as np
import pytest
from oracles import dense_energy, dense_state, exact_energy
from pyscf import fci
from systems import (
    density_model,
    each_sector,
    engine_for,
    mean_field,
    molecule,
    random_hamiltonian,
    two_rings,
)

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, Hamiltonian, lattice
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.method.stages import growth
from pyscf_gradbea.mps.algebra import superpose
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import Sector


@each_sector
@pytest.mark.parametrize("kind", ["dense", "in files", "products"])
def test_the_residual_against_dense_energies(sector, kind):
    """<r|H|ψ> follows from the energies of ψ + r and ψ − r."""
    rng = np.random.default_rng(0)
    build = density_model if kind == "products" else random_hamiltonian
    model, guess = build(rng, sector.norb, sector.nelec), spread_state(sector, 99, rng)
    state = schmidt_form(spread_state(sector, 99, rng), 3).state
    energy = dense_energy(model, state)
    plan = {"product_mpo": kind == "products", "mpo_share": 0.1 if kind == "in files" else 1.0}
    with engine_for(model, sector, **plan) as engine:
        found = engine.residual(model, state, energy, guess, 99)
    assert np.vdot(dense_state(found.state), dense_state(state)) == pytest.approx(0, abs=1e-9)
    assert found.gap == pytest.approx(dense_energy(model, found.state) - energy)
    plus, minus = (dense_energy(model, superpose(state, found.state, x)) for x in (1, -1))
    assert found.coupling == pytest.approx(abs(plus - minus) / 2)


def test_the_coupling_belongs_to_a_residual_that_is_fitted_roughly():
    rng, model = np.random.default_rng(0), lattice.hubbard(4, 2, 4)
    sector = Sector("su2", 8, (4, 4))
    state = schmidt_form(spread_state(sector, 99, rng), 3).state
    energy, guess = dense_energy(model, state), spread_state(sector, 1, rng, around=state)
    with engine_for(model, sector) as engine:
        found = engine.residual(model, state, energy, guess, 6)
    shared = np.vdot(dense_state(found.state), dense_state(state))
    plus, minus = (
        (dense_energy(model, superpose(state, found.state, x)) - energy) * (1 + x * shared)
        for x in (1, -1)
    )
    assert found.coupling == pytest.approx(abs(plus - minus) / 2)


@pytest.mark.parametrize(
    ("model", "options", "energy"),
    [
        (two_rings(), {"accuracy": 1e-3}, -5.266948),
        (two_rings(0.01), {"accuracy": 1e-6}, -5.267025),
        (two_rings(), {"bond_dim": 64, "max_cycle": 0}, -5.266948),
        (two_rings(0, (6, 6), (8, 10), 9), {"accuracy": 1e-3, "seed": 30}, -7.447624),
    ],
    ids=["apart", "coupled", "fixed D", "spins too"],
)
def test_rings_share_out_their_electrons(model, options, energy):
    opt = Optimizer(model, verbose=0, **options).run()
    assert opt.e_tot == pytest.approx(energy, abs=1e-6)
    assert opt.converged or not opt.accuracy


def test_correlation_out_of_the_sweeps_reach_is_found_or_else_named(monkeypatch):
    """Only one long hopping joins two pairs of sites. Sweeps miss it until the residual leads."""
    pairs = lattice.hubbard(10, 1, 2).h1 * np.equal.outer(np.arange(10) // 2, np.arange(10) // 2)
    eri, h1 = lattice.hubbard(10, 1, 2).eri, pairs.copy()
    h1[0, 9] = h1[9, 0] = -0.3
    ends = Hamiltonian(h1[np.ix_([1, 0, 9, 8], [1, 0, 9, 8])], lattice.hubbard(4, 1, 2).eri, 4)
    exact = exact_energy(ends) + 3 * exact_energy(lattice.hubbard(2, 1, 2))
    sweep, expanded, apart = Block2Engine.sweep, growth.expanded, Hamiltonian(pairs, eri, 10)

    def leading(*arguments):
        monkeypatch.setattr(Block2Engine, "sweep", sweep)
        return expanded(*arguments)

    monkeypatch.setattr(
        Block2Engine, "sweep", lambda *x: sweep(*x[:2], x[2]._replace(hamiltonian=apart))
    )
    monkeypatch.setattr(growth, "expanded", leading)
    opt = Optimizer(Hamiltonian(h1, eri, 10), accuracy=1e-4, start="given", max_cycle=0, verbose=0)
    assert opt.run(bond_dim=32).e_tot > exact + 1e-2
    assert (opt.stop_reason, opt.extrapolation) == ("max_bond_dim", None)
    assert opt.run(bond_dim=None).converged and opt.e_tot == pytest.approx(exact, abs=1e-4)


@pytest.mark.long
def test_a_solver_without_options_grows_to_a_millihartree(no_vectors):
    model = lattice.hubbard(5, 2, 4, nelec=8)
    exact = fci.direct_spin0.FCI().kernel(model.h1, model.eri, 10, 8, max_cycle=500)[0]
    solver = GradBEASolver(verbose=0)
    energy, ci = solver.kernel(model.h1, model.eri, 10, 8)
    assert solver.converged and 1e-6 < energy - exact < 1e-3


@pytest.mark.parametrize(("change", "options"), [(1e-6, {}), (1e-3, {}), (1e-6, {"bond_dim": 24})])
def test_densities_respond_to_a_tiny_potential(change, options):
    model, solver = lattice.hubbard(6, 1, 4), GradBEASolver(verbose=0, **options)
    energies, occupations = [], []
    for h1 in (model.h1, model.h1 - np.diag([change, 0, 0, 0, 0, 0])):
        energy, ci = solver.kernel(h1, model.eri, 6, 6)
        energies.append(energy)
        occupations.append(ci.make_rdm1()[0, 0])
    assert np.diff(occupations) / change == pytest.approx(0.0981, abs=0.015 if options else 1e-4)
    assert energies[0] == pytest.approx(exact_energy(model), abs=1e-3)
    assert np.diff(energies) / change == pytest.approx(-1, abs=1e-2)


@pytest.mark.long
def test_both_halves_of_a_pi_level_are_found_without_a_point_group():
    """In these orbitals the excitation spans the chain, and random spare roots miss one half."""
    mf = mean_field(molecule("C 0 0 0; O 0 0 1.3"))
    order = np.eye(10)[:, [7, 4, 8, 5, 2, 3, 6, 9, 0, 1]]
    opt = Optimizer(mf, nroots=3, accuracy=3e-3, start=order, seed=2).run()
    assert opt.converged
    assert opt.e_states == pytest.approx([-111.354795, -111.088672, -111.088672], abs=3e-3)
