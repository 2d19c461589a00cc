"""What the methods must achieve, against exact energies."""

import itertools

import numpy as np
import pytest
from pyscf import fci, gto
from scipy.stats import ortho_group
from systems import hydrogen_chain, mean_field, shared

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import fcidump, lattice
from pyscf_gradbea.backend.engine import Engine
from pyscf_gradbea.descent import energy_stage, loop, proposals, two_mode
from pyscf_gradbea.descent.records import Point
from pyscf_gradbea.errors import OutOfTime


@pytest.mark.parametrize("start", ["given", "auto"])
@pytest.mark.parametrize(
    "model",
    [lattice.spinless_ttv(4, 3, 0.4, 0, periodic=False), lattice.hubbard(8, 1, 0, periodic=False)],
    ids=["spinless", "su2"],
)
def test_free_fermions_reach_the_exact_energy(model, start):
    levels = np.linalg.eigvalsh(model.h1)
    exact = sum(levels[:count].sum() for count in model.nelec)
    opt = Optimizer(model, bond_dim=4, start=start, verbose=0).run()
    assert opt.e_tot == pytest.approx(exact, abs=1e-6)
    assert start == "auto" or opt.e_start > exact + 0.01


@pytest.mark.parametrize("method", ["paper", "swap", "fiedler"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lattice.hubbard(3, 3, 2, nelec=10), {}),
        (lattice.hubbard(3, 3, 2, nelec=10), {"unrestricted": True}),
        (lattice.spinless_ttv(4, 4, 0.4, 0.8), {}),
    ],
    ids=["su2", "unrestricted", "spinless"],
)
def test_published_methods_lower_the_energy_well_below_its_start(method, model, options):
    opt = Optimizer(model, bond_dim=12, method=method, max_cycle=6, verbose=0, **options).run()
    assert (opt.start, opt.refine) == ("given", False)
    assert {cycle.stage for cycle in opt.history[1:]} == {"descent"}
    assert opt.e_tot < opt.e_start - 0.1
    assert opt.bea < 0.7 * opt.history[0].bea


def test_swap_layers_make_every_pair_neighbours(h8_run):
    point, met = Point(np.eye(8)[None], *h8_run._best()[1:]), set()
    u, state = point[:2]
    with h8_run._running(h8_run._settings()) as run:
        for _ in range(4):
            met |= set(map(frozenset, itertools.pairwise(abs(u[0]).argmax(0))))
            u, state = two_mode.swap_layers(run, u, state)
    assert len(met) == 8 * 7 // 2


@pytest.mark.parametrize(
    "work", [two_mode.swap_layers, two_mode.disentangle_bonds, two_mode.fiedler_reordering]
)
def test_reordering_heeds_the_deadline(h8_run, work):
    with h8_run._running(h8_run._settings()) as run:
        run.engine.deadline = run.began
        with pytest.raises(OutOfTime):
            work(run, *h8_run._best()[:2])


def test_auto_start_escapes_canonical_orbitals(h8_run, h8_hamiltonian, h8):
    opt = Optimizer(h8_hamiltonian, bond_dim=8, max_cycle=0, verbose=0).run()
    exact = fci.FCI(h8).kernel()[0]
    assert 0 < opt.e_tot - exact < 0.1 * (h8_run.e_start - exact)


def test_the_energy_stage_goes_below_the_descent():
    options = {"bond_dim": 10, "start": "given", "max_cycle": 25, "verbose": 0}
    with_it, without = (
        Optimizer(lattice.hubbard(4, 2, 4), refine=refine, **options).run()
        for refine in (True, False)
    )
    assert with_it.e_tot < without.e_tot - 1e-3


def test_the_energy_stage_unfolds_a_folded_chain():
    chain = lattice.hubbard(12, 1, 8, periodic=False)
    options = {"bond_dim": 8, "max_cycle": 0, "verbose": 0}
    straight = Optimizer(chain, start="given", **options).run()
    folding = np.eye(12)[:, [0, 11, 1, 10, 2, 9, 3, 8, 4, 7, 5, 6]]
    opt = Optimizer(chain, start=folding, **options).run()
    assert opt.e_tot > straight.e_tot + 0.2
    with opt._running(opt._settings(), opt._progress) as run:
        list(itertools.islice(energy_stage.energy_cycles(run), 12))
    assert run.best.energy < straight.e_tot + 0.03  # gates alone end 0.16 above


def whole_molecule(atom, basis="sto-3g", spin=0):
    return mean_field(gto.M(atom=atom, basis=basis, spin=spin, verbose=0))


def proposed_kinds(monkeypatch, count):
    """In a run where each kind promises a large gain from tearing up a chain in its best order."""
    order = np.r_[0:8:2, 1:8:2]
    ties = (np.eye(8, k=1) + np.eye(8, k=-1))[np.ix_(*[np.argsort(order)] * 2)]
    made, propose = [], proposals.Proposer.propose
    monkeypatch.setattr(Engine, "mutual_information", lambda *_: ties)
    monkeypatch.setattr(proposals, "sifted_order", lambda *_: (order, 0.5))
    monkeypatch.setattr(proposals, "GATE_SWEEPS", 0)
    monkeypatch.setattr(
        proposals.Proposer, "propose", lambda *x: made.append(propose(*x)) or made[-1]
    )
    monkeypatch.setattr(energy_stage, "REORDER_INTERVAL", 1)
    monkeypatch.setattr(energy_stage, "MAX_PROBATION", 1)
    model = lattice.hubbard(8, 1, 8, periodic=False)
    Optimizer(model, bond_dim=4, start="given", max_cycle=26, conv_tol=0, verbose=0).run()
    return [proposal.kind for proposal in made[:count]]


def test_an_order_that_lost_is_not_proposed_again(monkeypatch):
    assert proposed_kinds(monkeypatch, 5) == ["compact", "reseated", "shallow", "deep", "gates"]


def test_kinds_of_order_that_keep_promising_take_turns(monkeypatch):
    monkeypatch.setattr(proposals, "compact_order", lambda *_: None)
    monkeypatch.setattr(proposals.Proposer, "reject", lambda *_: None)
    assert proposed_kinds(monkeypatch, 5) == ["reseated", "shallow", "deep", "reseated", "shallow"]


def test_one_orbital():
    assert Optimizer(whole_molecule("He")).run().e_tot == pytest.approx(-2.8077839575, abs=1e-6)


def test_linear_h3():
    opt = Optimizer(mean_field(hydrogen_chain(3, 1.0))).run()
    assert opt.e_tot == pytest.approx(-1.5683518645, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_triplet_carbon(seed):
    opt = Optimizer(whole_molecule("C", spin=2), seed=seed).run()
    assert opt.e_tot == pytest.approx(-37.2187335506, abs=1e-6)


def test_two_electrons_in_many_orbitals():
    mf = whole_molecule("H 0 0 0; H 0 0 0.74", "aug-cc-pvdz")
    assert Optimizer(mf, bond_dim=100).run().e_tot == pytest.approx(
        fci.FCI(mf).kernel()[0], abs=1e-6
    )


@pytest.mark.parametrize(("seed", "start"), [(0, "auto"), (1, "auto"), (2, "given")])
def test_c2_does_not_stick_in_an_excited_state(seed, start):
    hamiltonian = fcidump.read(shared("fcidump/gci_c2_comment-lines.fcidump"))
    opt = Optimizer(hamiltonian, bond_dim=800, seed=seed, start=start, verbose=0).run()
    assert opt.e_tot == pytest.approx(-75.5507848211, abs=1e-6)


def test_refined_orbitals_skip_the_descent_at_a_larger_bond_dimension():
    opt = Optimizer(lattice.hubbard(3, 2, 4), bond_dim=4, start="given", max_cycle=4, verbose=0)
    before, done = opt.run().e_tot, len(opt.history)
    assert opt.history[-1].stage == "refine"
    opt.run(bond_dim=8, max_cycle=2)
    assert [cycle.stage for cycle in opt.history[done:]] == ["start", "refine", "refine"]
    assert opt.e_tot < before - 1e-3


def test_the_start_gets_its_own_descent_when_the_race_has_led_nowhere(monkeypatch):
    def misleading_race(run, _):
        u = ortho_group.rvs(10, random_state=0)[None]
        return [Point(u, run.best.state, 0.0)]

    monkeypatch.setattr(loop, "worth_a_race", lambda *_: True)
    monkeypatch.setattr(loop, "race", misleading_race)
    options = {"bond_dim": 6, "start": "given", "max_cycle": 8, "verbose": 0}
    opt = Optimizer(lattice.hubbard(10, 1, 4), **options).run()
    descent = [cycle.energy for cycle in opt.history if cycle.stage == "descent"]
    assert min(descent[:2]) > opt.e_start
    assert descent[2] < opt.e_start - 0.01
