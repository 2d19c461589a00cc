import numpy as np
import pytest
from oracles import dense_energy
from pyscf import ao2mo, lo
from systems import each_sector, engine_for, hydrogen_chain, random_hamiltonian

from pyscf_gradbea import GradBEAOrbitalOptimizer, Hamiltonian
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.resources import Demand, plan_resources
from pyscf_gradbea.dmrg import screening
from pyscf_gradbea.dmrg.runner import Runner
from pyscf_gradbea.dmrg.schedules import cycle_sweeps
from pyscf_gradbea.hamiltonian.hamiltonian import h1_by_spin, interaction_of
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.observables.correlations import spin_densities
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import Sector


@pytest.fixture(scope="module")
def chain():
    mol = hydrogen_chain(8, 1.3)
    local = lo.orth_ao(mol, "lowdin")
    return Hamiltonian(local.T @ mol.RHF().get_hcore() @ local, ao2mo.full(mol, local), 8)


@pytest.mark.parametrize("symmetry", ["su2", "sz"])
def test_what_is_dropped_is_bounded_and_leaves_its_mean_field(symmetry, chain):
    mps = spread_state(Sector(symmetry, 8, (4, 4)), 8, np.random.default_rng(0))
    sparse = screening.screened(chain, schmidt_form(mps), 1e-5, 1.0)
    assert 5e-6 < np.sum((interaction_of(sparse).packed()[0] - chain.eri) ** 2) < 1.1e-5
    density = spin_densities(mps)
    focks = [h1_by_spin(x) + interaction_of(x).potential(density) for x in (chain, sparse)]
    assert focks[1] == pytest.approx(focks[0], abs=1e-12)
    assert screening.screened(chain, schmidt_form(mps), 1e-20, 1.0) is chain


@pytest.mark.long
def test_a_screened_run_reports_energies_of_the_whole_hamiltonian(chain, monkeypatch):
    options, seen, sweep = {"bond_dim": 8, "start": "given", "max_cycle": 5}, [], Block2Engine.sweep
    whole = GradBEAOrbitalOptimizer(chain, **options).run()
    choose = Runner.screened_hamiltonian
    monkeypatch.setattr(
        Runner, "screened_hamiltonian", lambda *x: choose(*x[:-1], x[-1]._replace(screen_above=0))
    )
    monkeypatch.setattr(
        Block2Engine, "sweep", lambda *x: seen.append(x[2].hamiltonian.eri) or sweep(*x)
    )
    opt = GradBEAOrbitalOptimizer(chain, **options).run()
    assert sum(np.mean(eri == 0) > 0.5 for eri in seen) > 2
    assert dense_energy(chain.rotated(opt.u), opt._best.mps) == pytest.approx(opt.e_tot, abs=1e-10)
    exact = opt.dmrg(200)[0].energy
    assert not np.any(seen[-1] == 0)
    assert opt.e_tot - exact < 1.2 * (whole.e_tot - exact)


@each_sector
def test_an_mpo_in_files_gives_the_same_sweeps(sector):
    rng = np.random.default_rng(0)
    model, mps = random_hamiltonian(rng, sector.norb, sector.nelec), spread_state(sector, 5, rng)
    found, generator = [], np.triu(np.full((1, sector.norb, sector.norb), 0.01))
    for share in (1.0, 0.0):
        with engine_for(model, sector, mpo_share=share) as engine:
            state = engine.sweep(mps, SweepPlan(model, cycle_sweeps(5, 1e-10))).state
            moved = engine.evolve(state, generator - generator.swapaxes(1, 2), 5)
            found.append(engine.expectation(model, moved))
    assert found[1] == pytest.approx(found[0], abs=1e-9)


def test_an_mpo_that_does_not_fit_is_planned_for_files(chain):
    sector = Sector("su2", 88, (32, 32))
    plan = plan_resources(chain, sector, Demand(32, 32, 1, 1, 12000))
    assert plan.mpo_share < 0.5 and not plan.template
