"""Davidson's method with its free last step, against dense linear algebra and block2's own."""

import numpy as np
import pytest
from oracles import dense_energy
from systems import each_sector, engine_for, random_hamiltonian

from pyscf_gradbea import lattice
from pyscf_gradbea.backend.davidson import Davidson
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.state import Sector


def solved(davidson, coupling, sweep, rng, distance=1e-3):
    """The error that is left, as a share of the guess's, and the count of products."""
    noise = rng.normal(size=(200, 200))
    matrix = np.diag(np.r_[-20, np.linspace(-19, -15, 199)]) + coupling * (noise + noise.T)
    (exact, *_), vectors = np.linalg.eigh(matrix)
    x, products = vectors[:, 0] + distance * rng.normal(size=200), []
    x /= np.linalg.norm(x)
    before = x @ matrix @ x - exact

    def multiply(vectors):
        products.append(1)
        return vectors @ matrix

    (x,), (energy,) = davidson.solve(multiply, x[None], np.diag(matrix), sweep)
    assert energy > exact - 1e-12
    assert np.linalg.norm(x) == pytest.approx(1)
    return (x @ matrix @ x - exact) / before, len(products)


@pytest.mark.parametrize(("coupling", "most"), [(0.01, 1.3), (0.2, 12)])
def test_it_takes_only_the_products_that_its_slack_needs(coupling, most):
    davidson, rng = Davidson(), np.random.default_rng(0)
    sweep = Sweep(2, 10, 0, 1e-9, slack=0.12)
    left, products = np.transpose([solved(davidson, coupling, sweep, rng) for _ in range(20)])
    assert left.max() < 1 and left.mean() < 0.15 and products.mean() < most


@pytest.mark.parametrize("coupling", [0.01, 0.05])
def test_without_slack_it_meets_the_threshold(coupling):
    davidson, rng = Davidson(), np.random.default_rng(0)
    assert max(solved(davidson, coupling, Sweep(2, 10, 0, 1e-9), rng)[0] for _ in range(9)) < 1e-4


def test_a_length_from_an_easy_site_does_not_raise_the_energy_at_a_hard_one():
    davidson, rng, sweep = Davidson(), np.random.default_rng(0), Sweep(2, 10, 0, 1e-9, slack=0.12)
    solved(davidson, 0.01, sweep, rng, distance=1e-4)
    assert solved(davidson, 0.3, sweep, rng, distance=1e-2)[0] < 1


@each_sector
def test_the_energy_belongs_to_the_state(sector):
    rng = np.random.default_rng(0)
    model = random_hamiltonian(rng, sector.norb, sector.nelec)
    with engine_for(model, sector) as engine:
        for sites in (2, 1):
            sweeps = [Sweep(sites, 4, 0, 1e-5, slack=0.5)]
            swept = engine.sweep(
                spread_state(sector, 4, rng), SweepPlan(model, sweeps, free_step=True)
            )
            assert swept.energy == pytest.approx(dense_energy(model, swept.state), abs=1e-10)


@pytest.mark.parametrize("single", [False, True])
def test_a_step_in_d_gains_what_block2s_own_solver_does(single):
    model, sector = lattice.hubbard(4, 3, 4), Sector("su2", 12, (6, 6))
    with engine_for(model, sector) as engine:
        guess = spread_state(sector, 24, np.random.default_rng(0))
        start = engine.sweep(guess, SweepPlan(model, [Sweep(2, 24, 1e-4, 1e-6)] * 6))
        step = [Sweep(2, 36, 0, 1e-6, slack=0.12)]
        theirs, ours = (
            start.energy
            - engine.sweep(start.state, SweepPlan(model, step, False, single, free)).energy
            for free in (False, True)
        )
    assert ours != theirs and ours == pytest.approx(theirs, rel=0.15)


def test_a_length_from_an_easy_site_is_not_trusted_at_a_hard_one():
    """There it overshoots: the diagonal is a tenth of the curvature along the residual."""
    davidson, sweep = Davidson(), Sweep(2, 10, 0, 1e-9, slack=0.12)
    solved(davidson, 0.01, sweep, np.random.default_rng(0))
    matrix = np.diag(np.r_[0, np.ones(19)])
    matrix[1:, 1:] += 0.5
    matrix[0, 1:] = matrix[1:, 0] = 0.02
    (x,), _ = davidson.solve(matrix.__rmatmul__, np.eye(1, 20), np.diag(matrix), sweep)
    assert x @ matrix @ x < 0.9 * np.linalg.eigvalsh(matrix)[0]


@pytest.mark.parametrize(("size", "count"), [(3, 3), (5, 2), (60, 1), (60, 3)])
def test_several_roots_in_little_room(size, count):
    rng = np.random.default_rng(0)
    noise, davidson = rng.normal(size=(size, size)), Davidson(np, False, 4, 500)
    matrix = np.diag(np.arange(size)) + 0.2 * (noise + noise.T)
    guess, sweep = rng.normal(size=(count, size)), Sweep(2, 10, 0, 1e-14)
    x, energies = davidson.solve(matrix.__rmatmul__, guess, np.diag(matrix), sweep)
    assert energies == pytest.approx(np.linalg.eigvalsh(matrix)[:count], abs=1e-12)
    assert x @ matrix @ x.T == pytest.approx(np.diag(energies), abs=1e-12)
