"""The second engine against dense linear algebra, PySCF's FCI and block2."""

import time

import numpy as np
import pytest
from oracles import dense_energy, dense_state, exact_levels, rotate_dense
from systems import (
    antisymmetric,
    density_model,
    each_sector,
    engine_for,
    random_hamiltonian,
    random_rotation,
    symmetric_hamiltonian,
)

from pyscf_gradbea import Hamiltonian, lattice
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.dmrg.random_states import in_irrep
from pyscf_gradbea.errors import OutOfTime
from pyscf_gradbea.hamiltonian.hamiltonian import adapted, group_of, with_point_group
from pyscf_gradbea.mps.algebra import superpose
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.observables.pair_density import pair_density
from pyscf_gradbea.mps.roots import join_roots, split_roots
from pyscf_gradbea.mps.schmidt import is_right_canonical, schmidt_form
from pyscf_gradbea.mps.state import MPS, Sector

EXACT = [Sweep(2, 999, 0, 1e-13), Sweep(1, 999, 0, 1e-13)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def truncated(sector, rng, bond_dim=6):
    return schmidt_form(spread_state(sector, 99, rng), bond_dim).state


@pytest.mark.parametrize("seed", range(24))
def test_the_energy_of_any_state_under_any_hamiltonian(gpu_engine, seed):
    rng, symmetry = np.random.default_rng(seed), ("su2", "sz", "spinless")[seed % 3]
    norb = int(rng.integers(2, 7))
    nelec = int(rng.integers(1, norb + 1)), int(rng.integers(0, norb)) * (symmetry != "spinless")
    model = (random_hamiltonian, density_model)[seed % 2](rng, norb, nelec)
    if symmetry == "sz" and seed % 4 < 2:
        model = model.rotated(random_rotation(rng, 2, norb))
    state = truncated(sector := Sector(symmetry, norb, nelec), rng)
    found = gpu_engine(sector).expectation(model, state)
    assert found == pytest.approx(dense_energy(model, state), abs=1e-10)


def test_a_hamiltonian_of_zeros(gpu_engine, rng):
    model, sector = (
        Hamiltonian(np.zeros((4, 4)), np.zeros((4,) * 4), 4, 2),
        Sector("su2", 4, (2, 2)),
    )
    assert gpu_engine(sector).sweep(truncated(sector, rng), SweepPlan(model, EXACT)).energy == 2


@each_sector
def test_sweeps_reach_fci(gpu_engine, sector, rng):
    model = random_hamiltonian(rng, sector.norb, sector.nelec)
    if sector.symmetry == "sz":
        model = model.rotated(random_rotation(rng, 2, sector.norb))
    swept = gpu_engine(sector).sweep(spread_state(sector, 99, rng), SweepPlan(model, EXACT))
    assert swept.energy == pytest.approx(exact_levels(model, sector.symmetry == "su2")[0], abs=1e-9)
    assert swept.energy == pytest.approx(dense_energy(model, swept.state), abs=1e-10)
    assert swept.discarded_weight < 1e-14 and is_right_canonical(swept.state)


@pytest.mark.parametrize(
    ("symmetry", "wfnsym", "nroots"), [("su2", 2, 1), ("su2", 0, 3), ("sz", 1, 2)]
)
def test_roots_of_one_irrep(gpu_engine, symmetry, wfnsym, nroots, rng):
    orbsym, sector = [0, 1, 2, 0, 3], Sector(symmetry, 5, (3, 2))
    model = with_point_group(symmetric_hamiltonian(rng, orbsym, sector.nelec), wfnsym)
    model = adapted(model, group := group_of(model))
    guesses = [in_irrep(spread_state(sector, 99, rng), group, 99, rng) for _ in range(nroots)]
    guess = join_roots(guesses, np.ones(nroots) / nroots)
    swept = gpu_engine(sector).sweep(guess, SweepPlan(model, EXACT[:1]))
    exact = exact_levels(model, symmetry == "su2", orbsym, wfnsym)[:nroots]
    assert (swept.energies or [swept.energy]) == pytest.approx(exact, abs=1e-9)
    assert [dense_energy(model, x) for x in split_roots(swept.state)] == pytest.approx(
        exact, abs=1e-9
    )


@each_sector
def test_a_truncating_sweep_and_its_measurement_are_block2s(gpu_engine, sector, rng):
    model, state = random_hamiltonian(rng, sector.norb, sector.nelec), truncated(sector, rng, 5)
    plan = SweepPlan(model, [Sweep(2, 5, 0, 1e-14, 1e-14)])
    with engine_for(model, sector) as block2:
        theirs, ours = (x.sweep(state, plan) for x in (block2, gpu_engine(sector)))
        measured = [x.measure(theirs.state, plan) for x in (block2, gpu_engine(sector))]
    assert ours[1:4] == pytest.approx(theirs[1:4], abs=1e-5) and ours.state.bond_dim <= 5
    assert measured[1].energy == pytest.approx(measured[0].energy, abs=1e-9)
    assert measured[1].variance == pytest.approx(measured[0].variance, rel=0.3, abs=1e-12)


@pytest.mark.parametrize("single", [False, True])
def test_with_a_free_step_the_energy_belongs_to_the_state(gpu_engine, single, rng):
    model, sector = random_hamiltonian(rng, 6, (3, 3)), Sector("su2", 6, (3, 3))
    sweeps = [Sweep(sites, 6, 0, 1e-5, slack=0.5) for sites in (2, 1, 1)]
    swept = gpu_engine(sector).sweep(
        truncated(sector, rng), SweepPlan(model, sweeps, False, single, True)
    )
    assert swept.energy == pytest.approx(
        dense_energy(model, swept.state), abs=2e-5 if single else 1e-10
    )
    assert min(swept.gains) > 0


def test_a_state_comes_back_in_its_schmidt_form(gpu_engine, rng):
    model, sector = random_hamiltonian(rng, 6, (3, 3)), Sector("su2", 6, (3, 3))
    state = (
        gpu_engine(sector)
        .sweep(truncated(sector, rng), SweepPlan(model, [Sweep(2, 9, 0, 1e-5)]))
        .state
    )
    assert schmidt_form(state).state is state
    for limits in (), (2,), (None, 0.05):
        known, sought = (schmidt_form(x, *limits) for x in (state, MPS(sector, state.sites)))
        assert np.vdot(dense_state(known.state), dense_state(sought.state)) > 0.995
    for known, sought in zip(state.spectra, schmidt_form(MPS(sector, state.sites)).spectra):
        assert all(known[label] == pytest.approx(x, abs=1e-7) for label, x in sought.items())


@each_sector
def test_the_residual_against_dense_energies(gpu_engine, sector, rng):
    model, state = random_hamiltonian(rng, sector.norb, sector.nelec), truncated(sector, rng, 3)
    energy, guess = dense_energy(model, state), spread_state(sector, 99, rng)
    found = gpu_engine(sector).residual(model, state, energy, guess, 99)
    assert np.vdot(dense_state(found.state), dense_state(state)) == pytest.approx(0, abs=1e-7)
    assert found.gap == pytest.approx(dense_energy(model, found.state) - energy)
    plus, minus = (dense_energy(model, superpose(state, found.state, x)) for x in (1, -1))
    assert found.coupling == pytest.approx(abs(plus - minus) / 2)


@each_sector
@pytest.mark.parametrize("sites", [1, 2])
def test_tdvp_against_the_dense_exponential(gpu_engine, sector, sites, rng):
    generator = 0.05 * antisymmetric(rng, 1 + (sector.symmetry == "sz"), sector.norb)
    state = schmidt_form(spread_state(sector, 999, rng)).state
    moved = gpu_engine(sector).evolve(state, generator, 999, sites)
    expected = rotate_dense(sector, dense_state(state), generator)
    # At full D two-site TDVP is exact, while one-site keeps the error of its splitting.
    assert dense_state(moved) == pytest.approx(expected, abs=1e-7 if sites == 2 else 3e-4)


@each_sector
def test_density_matrices(gpu_engine, sector, rng):
    form = schmidt_form(truncated(sector, rng))
    assert gpu_engine(sector).pair_density(form) == pytest.approx(pair_density(form), abs=1e-12)


def test_a_sweep_reports_each_site_and_ends_at_its_deadline(gpu_engine, rng):
    model, sector, seen = lattice.hubbard(6, 1, 4), Sector("su2", 6, (3, 3)), []
    engine = gpu_engine(sector)

    def watch(position):
        seen.append(position)
        engine.deadline = time.monotonic() if len(seen) == 2 else None

    engine.on_site = watch
    with pytest.raises(OutOfTime):
        engine.sweep(truncated(sector, rng), SweepPlan(model, EXACT))
    assert seen == [(999, 1, 2, 1, 5), (999, 1, 2, 2, 5)]
