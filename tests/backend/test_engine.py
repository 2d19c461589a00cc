import resource

import numpy as np
import psutil
import pytest
from oracles import dense_state, exact_energy, rotate_dense
from pyscf import ao2mo
from scipy.linalg import expm
from systems import (
    antisymmetric,
    density_model,
    each_sector,
    engine_for,
    random_hamiltonian,
    random_rotation,
    workers_of,
)

from pyscf_gradbea import Hamiltonian, WorkerError, lattice
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.backend.resources import Demand, plan_resources, prefers_products
from pyscf_gradbea.dmrg.densities import energy_and_gradient
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.products import channel_mpo
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import Sector

EXACT = [Sweep(2, 100, 1e-4, 1e-12)] * 3 + [Sweep(1, 100, 0, 1e-12)] * 2


@each_sector
@pytest.mark.parametrize("product_mpo", [False, True], ids=["conventional", "products"])
def test_dmrg_tdvp_and_the_energy_gradient(sector, product_mpo):
    rng, spins = np.random.default_rng(0), 1 + (sector.symmetry == "sz")
    model = (density_model if product_mpo else random_hamiltonian)(rng, sector.norb, sector.nelec)
    hamiltonian = model.rotated(random_rotation(rng, spins, sector.norb))
    generator = 0.05 * antisymmetric(rng, spins, sector.norb)
    with engine_for(hamiltonian, sector, product_mpo=product_mpo) as engine:
        ground = engine.sweep(spread_state(sector, 100, rng), SweepPlan(hamiltonian, EXACT))
        assert ground.energy == pytest.approx(
            exact_energy(model, sector.symmetry == "su2"), abs=1e-8
        )

        expected = rotate_dense(sector, dense_state(ground.state), generator)
        # At full D two-site TDVP is exact, while one-site keeps the error of its splitting.
        for sites, error in ((1, 1e-6), (2, 1e-9)):
            moved = engine.evolve(ground.state, generator, 100, sites)
            assert abs(np.vdot(dense_state(moved), expected)) == pytest.approx(1, abs=error)
        turn = expm(-generator)
        right, wrong = (hamiltonian.rotated(u) for u in (turn, turn.swapaxes(1, 2)))
        assert engine.expectation(right, moved) == pytest.approx(ground.energy, abs=1e-7)
        assert engine.expectation(wrong, moved) > ground.energy + 0.01

        state = spread_state(sector, 4, rng)
        up, down = (
            engine.expectation(hamiltonian.rotated(expm(t * generator)), state)
            for t in (1e-4, -1e-4)
        )
        energy, gradient = energy_and_gradient(engine, hamiltonian, schmidt_form(state))
        assert energy == pytest.approx(engine.expectation(hamiltonian, state), abs=1e-10)
        slope = np.vdot(gradient, generator) / 2
        assert slope == pytest.approx((up - down) / 2e-4, abs=1e-7)
        assert abs(slope) > 1e-3


@pytest.mark.parametrize("symmetry", ["su2", "sz"])
def test_tdvp_is_as_precise_for_long_steps_as_for_short_ones(symmetry):
    rng, sector = np.random.default_rng(0), Sector(symmetry, 6, (3, 3))
    state = schmidt_form(spread_state(sector, 100, rng)).state
    direction, before = antisymmetric(rng, 1 + (symmetry == "sz"), 6), dense_state(state)
    with engine_for(random_hamiltonian(rng, 6, (3, 3)), sector) as engine:
        for norm in (1e-3, 0.03, 0.3, 2):
            generator = norm * direction / np.linalg.norm(direction[0])
            moved = dense_state(engine.evolve(state, generator, 100, sites=2))
            expected = rotate_dense(sector, before, generator)
            error = np.linalg.norm(moved * np.sign(np.vdot(moved, expected)) - expected)
            assert error < 2e-4 * np.linalg.norm(expected - before)


def test_a_sweep_reports_the_energy_of_the_truncated_state():
    hamiltonian, sector = lattice.hubbard(4, 2, 4), Sector("su2", 8, (4, 4))
    state = spread_state(sector, 30, np.random.default_rng(0))
    with engine_for(hamiltonian, sector) as engine:
        found = engine.sweep(
            state, SweepPlan(hamiltonian, [Sweep(2, 6, 1e-4, 1e-8)] * 4 + [Sweep(1, 6, 0, 1e-8)])
        )
        assert found.state.bond_dim == 6
        assert found.energy == pytest.approx(
            engine.expectation(hamiltonian, found.state), abs=1e-10
        )
        assert found.sweep_energy < found.energy - 1e-3


@each_sector
@pytest.mark.parametrize("product_mpo", [False, True], ids=["conventional", "products"])
def test_memory_and_files_give_the_same_bits_and_what_block2s_driver_gives(sector, product_mpo):
    rng = np.random.default_rng(0)
    model = (density_model if product_mpo else random_hamiltonian)(rng, sector.norb, sector.nelec)
    state = spread_state(sector, 8, rng)
    two, one = Sweep(2, 3, 1e-4, 1e-16), Sweep(1, 3, 0, 1e-16)
    with (
        engine_for(model, sector, product_mpo=product_mpo, in_memory=True) as ours,
        engine_for(model, sector, product_mpo=product_mpo, in_memory=False) as files,
        engine_for(model, sector, product_mpo=product_mpo, internals=False) as theirs,
    ):
        for sweeps in ([two, one], [two, two, one], [two, one, one], [one], [one, one]):
            found, expected = (x.sweep(state, SweepPlan(model, sweeps)) for x in (ours, theirs))
            assert found[1:] == files.sweep(state, SweepPlan(model, sweeps))[1:]
            assert found[1:4] == pytest.approx(expected[1:4], abs=1e-6)
            assert found.energy == pytest.approx(theirs.expectation(model, found.state), abs=1e-10)


@each_sector
def test_sparse_integrals_lose_no_operator(sector):
    """block2 drops the operators that no integral needs, and we spare it one of its checks."""
    rng, norb = np.random.default_rng(0), sector.norb
    state = spread_state(sector, 100, rng)
    dense = random_hamiltonian(rng, norb, sector.nelec)
    h1 = dense.h1 - np.diag(np.diag(dense.h1))  # so that an end site can have no terms of its own
    with engine_for(dense, sector, product_mpo=False) as engine:
        for count in (1, 1, 2, 2, 3, 3, 5, 5, 10, 20):
            packed = ao2mo.restore(8, dense.eri, norb)
            packed = packed * (rng.permutation(len(packed)) < count)
            model = Hamiltonian(h1, packed, sector.nelec)
            exact = exact_energy(model, sector.symmetry == "su2")
            found = engine.sweep(state, SweepPlan(model, EXACT))
            assert found.energy == pytest.approx(exact, abs=1e-7)


def test_environments_go_to_files_where_address_space_is_short(monkeypatch, tmp_path):
    model, sector = lattice.hubbard(4, 4, 4), Sector("su2", 16, (8, 8))

    def in_memory():
        return plan_resources(model, sector, Demand(200, 200, 1, 1, None)).in_memory

    monkeypatch.delenv("GRADBEA_SCRATCH", raising=False)
    assert in_memory()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (1 << 46, before[1]))
    try:
        assert not in_memory()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    monkeypatch.setenv("GRADBEA_SCRATCH", str(tmp_path))
    assert not in_memory()


@pytest.mark.own_worker
def test_a_second_worker_shares_the_work():
    rng, sector = np.random.default_rng(0), Sector("su2", 5, (3, 2))
    hamiltonian, generator = random_hamiltonian(rng, 5, (3, 2)), 0.05 * antisymmetric(rng, 1, 5)
    state, following = spread_state(sector, 100, rng), hamiltonian.rotated(expm(-generator))
    others = set(workers_of())
    with engine_for(hamiltonian, sector, threads=2, second_worker_threads=1) as engine:
        energy = engine.expectation(hamiltonian, state)
        moved = engine.evolve(state, generator, 100, sites=2, meanwhile=following)
        assert len(set(workers_of()) - others) == 4
        after = engine.expectation(following, moved)
        assert after == pytest.approx(energy, abs=1e-5)  # first order in the Krylov error
        engine.unload()
        assert engine.expectation(following, moved) == pytest.approx(after, abs=1e-12)
        psutil.Process(engine._second.worker._keeper.pid).children()[0].kill()
        with pytest.raises(WorkerError, match="SIGKILL"):
            engine.evolve(state, generator, 100, meanwhile=hamiltonian)
        assert set(workers_of()) <= others


def test_tdvp_survives_a_generator_that_gives_zero():
    sector, rng = Sector("su2", 4, (4, 4)), np.random.default_rng(0)
    with engine_for(random_hamiltonian(rng, 4, (4, 4)), sector) as engine:
        moved = engine.evolve(spread_state(sector, 1, rng), antisymmetric(rng, 1, 4), 1)
    assert abs(dense_state(moved)[0, -1]) == pytest.approx(1)


def test_product_mpo_of_nothing():
    hamiltonian, sector = (
        Hamiltonian(np.zeros((5, 5)), np.zeros((5,) * 4), 4, 2.5),
        Sector("sz", 5, (2, 2)),
    )
    with engine_for(hamiltonian, sector, product_mpo=True) as engine:
        state = spread_state(sector, 4, np.random.default_rng(0))
        assert engine.sweep(state, SweepPlan(hamiltonian, EXACT)).energy == pytest.approx(2.5)


def test_large_lattices_get_an_mpo_of_linear_size():
    model = lattice.spinless_ttv(10, 10, 0.4, 0.8)
    rotated = model.rotated(random_rotation(np.random.default_rng(0), 1, 100))
    table = channel_mpo("spinless", np.array([rotated.h1] * 2), rotated._interaction.terms)
    assert len(table.labels) == 13 * 100 + 2
    assert prefers_products(rotated, Sector("spinless", 100, (50, 0)))
    assert prefers_products(lattice.hubbard(8, 8, 4), Sector("su2", 64, (32, 32)))
    dense = density_model(np.random.default_rng(0), 12, 12)
    assert not prefers_products(dense, Sector("su2", 12, (6, 6)))


@pytest.mark.parametrize(("symmetry", "products"), [("su2", False), ("sz", True)])
def test_single_precision_is_near_the_exact_energy_and_double_can_follow(symmetry, products):
    model, sector = lattice.hubbard(3, 2, 4), Sector(symmetry, 6, (3, 3))
    guess = spread_state(sector, 64, np.random.default_rng(0))
    sweeps = [Sweep(2, 64, 1e-4, 1e-8)] * 3 + [Sweep(1, 64, 0, 1e-8)]
    with engine_for(model, sector, product_mpo=products) as engine:
        single = engine.sweep(guess, SweepPlan(model, sweeps, single=True))
        double = engine.sweep(single.state, SweepPlan(model, [Sweep(1, 64, 0, 1e-12)] * 2))
    exact = exact_energy(model, symmetry == "su2")
    assert abs(double.energy - exact) < 1e-9 < abs(single.energy - exact) < 1e-4
