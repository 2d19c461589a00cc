"""What stands between block2's internals and a wrong number."""

import io
from importlib import metadata

import pytest
from oracles import exact_energy
from systems import engine_for

from pyscf_gradbea import GradBEAOrbitalOptimizer, GradBEASolver, WorkerError, lattice
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.mps.state import Sector

pytestmark = pytest.mark.own_worker

MODEL = lattice.hubbard(6, 1, 4)


def test_another_block2_gets_the_public_paths(monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda _: "0.5.5")
    with engine_for(MODEL, Sector("su2", 6, (3, 3))) as engine:
        assert not any(getattr(engine.resources, x) for x in ("internals", "template", "in_memory"))
    opt = GradBEAOrbitalOptimizer(MODEL, stdout=(log := io.StringIO())).run()
    assert "block2 0.5.5 is not 0.5.4, so only its public paths are used" in log.getvalue()
    assert opt.e_tot == pytest.approx(exact_energy(MODEL), abs=1e-7)


@pytest.mark.parametrize("model", [MODEL, lattice.hubbard(30, 1, 4)], ids=["dense", "products"])
@pytest.mark.parametrize("way", ["first DMRG", "energy stage", "dmrg", "solver"])
def test_an_energy_that_is_not_the_states_is_never_returned(way, model, monkeypatch):
    def slightly_wrong(*arguments):
        found = sweep(*arguments)
        return found._replace(energy=found.energy - 1e-5)

    options, sweep = {"bond_dim": 4, "start": "given", "verbose": 0}, Block2Engine.sweep
    opt = GradBEAOrbitalOptimizer(model, max_cycle=20 * (way == "energy stage"), **options)
    if way == "dmrg":
        opt.run()
    monkeypatch.setattr(Block2Engine, "sweep", slightly_wrong)
    with pytest.raises(WorkerError, match="density matrices give"):
        if way == "solver":
            GradBEASolver(max_cycle=0, **options).kernel(
                model.h1, model.eri, model.norb, model.nelec
            )
        else:
            opt.dmrg(6) if way == "dmrg" else opt.run()
    assert not opt.converged
