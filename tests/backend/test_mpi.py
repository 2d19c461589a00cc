import shutil
from importlib import metadata

import numpy as np
import pytest
from oracles import exact_levels
from pyscf import fci
from scipy.linalg import expm
from systems import (
    antisymmetric,
    density_model,
    engine_for,
    random_hamiltonian,
    symmetric_hamiltonian,
)

from pyscf_gradbea import GradBEAOrbitalOptimizer, WorkerError
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.resources import plan_resources
from pyscf_gradbea.dmrg.densities import energy_and_gradient
from pyscf_gradbea.dmrg.schedules import cycle_sweeps
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import Sector

HAS_MPI = any(found.name.replace("_", "-") == "block2-mpi" for found in metadata.distributions())
LAUNCHER = (
    "mpirun --allow-run-as-root --oversubscribe --bind-to none --mca btl self,vader "
    "--mca mpi_yield_when_idle 1 -n 2"
)
needs_mpi = pytest.mark.skipif(not HAS_MPI, reason="needs the block2-mpi wheel")
pytestmark = [
    pytest.mark.own_worker,
    pytest.mark.skipif(not shutil.which("mpirun"), reason="needs Open MPI"),
]


@needs_mpi
@pytest.mark.parametrize("product_mpo", [False, True])
@pytest.mark.parametrize(
    ("symmetry", "nelec"), [("su2", (3, 2)), ("sz", (3, 3)), ("spinless", (3, 0))]
)
def test_two_ranks_agree_with_one(symmetry, nelec, product_mpo):
    """Nothing is truncated, since which states a truncation keeps can depend on rounding."""
    rng, sector = np.random.default_rng(0), Sector(symmetry, 6, nelec)
    generator = 0.05 * antisymmetric(rng, 1, 6)
    model = (density_model if product_mpo else random_hamiltonian)(rng, 6, nelec)
    hamiltonian, state, found = model.rotated(expm(generator)), spread_state(sector, 99, rng), []
    for parallel in ({}, {"ranks": 2, "launcher": LAUNCHER.split(), "in_memory": False}):
        with engine_for(hamiltonian, sector, product_mpo=product_mpo, **parallel) as engine:
            swept = engine.sweep(state, SweepPlan(hamiltonian, cycle_sweeps(99, 1e-12)))
            rough, moved = (
                engine.expectation(hamiltonian, engine.evolve(state, generator, 99, sites))
                for sites in (1, 2)
            )
            # One-site TDVP has an error of its own in su2, which varies with rounding.
            assert rough == pytest.approx(moved, abs=2e-3)
            gradient = energy_and_gradient(engine, hamiltonian, schmidt_form(state))[1]
            single = engine.sweep(
                state, SweepPlan(hamiltonian, cycle_sweeps(99, 1e-8), single=True)
            )
            assert single.energy == pytest.approx(swept.energy, abs=1e-4)
            residual = engine.residual(hamiltonian, state, 1.0, state, 99)
        found.append([swept.energy, moved, *gradient.ravel(), *residual[1:]])
    assert found[1] == pytest.approx(found[0], abs=1e-6)


@needs_mpi
def test_a_whole_run_on_two_ranks(h8_hamiltonian, monkeypatch):
    monkeypatch.setenv("GRADBEA_LAUNCHER", LAUNCHER.replace("-n 2", "-n {ranks}"))
    one, two = (
        GradBEAOrbitalOptimizer(h8_hamiltonian, bond_dim=32, max_cycle=2, ranks=ranks).run()
        for ranks in (1, 2)
    )
    assert two.e_tot == pytest.approx(one.e_tot, abs=1e-5)


@needs_mpi
def test_an_accuracy_and_a_larger_d_on_two_ranks(h8, monkeypatch):
    monkeypatch.setenv("GRADBEA_LAUNCHER", LAUNCHER.replace("-n 2", "-n {ranks}"))
    opt, exact = GradBEAOrbitalOptimizer(h8, accuracy=1e-5, ranks=2).run(), fci.FCI(h8).kernel()[0]
    assert opt.converged and opt.e_tot == pytest.approx(exact, abs=1e-5)
    assert opt.dmrg(200)[0].energy == pytest.approx(exact, abs=1e-7)


@needs_mpi
def test_roots_of_an_irrep_with_the_mpo_in_files_on_two_ranks(monkeypatch):
    monkeypatch.setenv("GRADBEA_LAUNCHER", LAUNCHER.replace("-n 2", "-n {ranks}"))
    in_files = lambda *limits: plan_resources(*limits)._replace(mpo_share=0.0)  # noqa: E731
    monkeypatch.setattr("pyscf_gradbea.dmrg.workers.plan_resources", in_files)
    orbsym = [0, 1, 0, 2, 3, 1]
    model = symmetric_hamiltonian(np.random.default_rng(0), orbsym, (3, 2))
    opt = GradBEAOrbitalOptimizer(model, nroots=3, wfnsym=2, ranks=2, start="given", max_cycle=1)
    assert opt.run().e_states == pytest.approx(exact_levels(model, True, orbsym, 2)[:3], abs=1e-7)


@pytest.mark.skipif(HAS_MPI, reason="needs block2 without MPI")
def test_block2_without_mpi_says_what_to_install(h8_hamiltonian, monkeypatch):
    monkeypatch.setenv("GRADBEA_LAUNCHER", LAUNCHER)
    with pytest.raises(WorkerError, match="block2-mpi"):
        GradBEAOrbitalOptimizer(h8_hamiltonian, ranks=2).run()
