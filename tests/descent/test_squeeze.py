import pytest

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import lattice
from pyscf_gradbea.backend.resources import plan_resources
from pyscf_gradbea.descent import energy_stage, loop
from pyscf_gradbea.descent.proposals import Proposer
from pyscf_gradbea.descent.records import Point
from pyscf_gradbea.descent.schedules import cycle_sweeps
from pyscf_gradbea.descent.squeeze import squeezed
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import Sector

LADDER = lattice.hubbard(5, 2, 4)


@pytest.mark.parametrize("symmetry", ["su2", "sz"])
def test_a_squeeze_beats_dmrg_and_a_plain_cut(symmetry):
    options = {"bond_dim": 12, "start": "given", "max_cycle": 6, "verbose": 0}
    opt = Optimizer(LADDER, symmetry=symmetry, **options).run()
    with opt._running(opt._settings(), opt._progress) as run:
        u, state, _ = run.best
        two, one = cycle_sweeps(12, 1e-8)
        dmrg = run.sweep(u, state, [two] * 4 + [one] * 4)
        wide = run.sweep(u, dmrg.state, cycle_sweeps(24, 1e-8))
        cut = run.sweep(u, schmidt_form(wide.state, 12).state, [one] * 4)
        narrow = squeezed(run, Point(u, dmrg.state, dmrg.energy))
        energy = run.engine.expectation(run.rotated(u), narrow)
    assert narrow.bond_dim == 12
    assert wide.energy < energy < min(dmrg.energy, cut.energy) - 5e-4


def test_a_run_squeezes_once_even_if_it_is_resumed(monkeypatch):
    before = []

    def interrupted_at_first(run, held):
        before.append(held.energy)
        if len(before) == 1:
            raise KeyboardInterrupt
        return squeezed(run, held)

    monkeypatch.setattr(loop, "squeezed", interrupted_at_first)
    opt = Optimizer(LADDER, bond_dim=12, start="given", conv_tol=0.01, verbose=0)
    with pytest.raises(KeyboardInterrupt):
        opt.run()
    cycles = len(opt.history)
    assert opt.run().converged
    assert opt.history[cycles].energy < before[0] - 1e-3
    cycles = len(opt.history)
    assert len(opt.run().history) == cycles
    assert before == [before[0]] * 2


def test_orders_that_lost_before_the_squeeze_stay_lost(monkeypatch):
    events, propose = [], Proposer.propose
    monkeypatch.setattr(Proposer, "propose", lambda *x: events.append(x[0]) or propose(*x))
    monkeypatch.setattr(loop, "squeezed", lambda *x: events.append("squeeze") or squeezed(*x))
    monkeypatch.setattr(energy_stage, "REORDER_INTERVAL", 1)
    monkeypatch.setattr(loop, "squeeze_due", lambda run: events and run.current is run.best)
    Optimizer(LADDER, bond_dim=12, start="given", conv_tol=0, max_cycle=20, verbose=0).run()
    place = events.index("squeeze")
    assert events[place + 1] is events[place - 1]


def test_a_squeeze_takes_little_memory_and_only_what_is_allowed():
    model, sector = lattice.hubbard(6, 6, 4), Sector("su2", 36, (18, 18))

    def plan(bond_dim, max_memory=None):
        return plan_resources(model, sector, bond_dim, 1, 1, max_memory)

    roomy = plan(64)
    assert roomy.wide_bond_dim == 128
    tight = plan(64, roomy.megabytes - 1)
    assert tight.wide_bond_dim < 128 and tight.megabytes < roomy.megabytes - 1
    assert plan(500).wide_bond_dim == 500
