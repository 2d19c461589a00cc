"""What the methods must achieve, against exact energies."""

import itertools
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from oracles import dense_energy
from pyscf import fci
from systems import hydrogen_chain, mean_field, molecule, running, shared

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import fcidump, lattice
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.errors import OutOfMemory, OutOfTime
from pyscf_gradbea.method import mode_rotations, recipes
from pyscf_gradbea.method.loop import optimize
from pyscf_gradbea.method.recorder import Recorder
from pyscf_gradbea.method.records import RunState
from pyscf_gradbea.method.stages import baselines
from pyscf_gradbea.method.stages.descent import PaperDescent
from pyscf_gradbea.method.stages.reordering import reordered
from pyscf_gradbea.method.standard_dmrg import StandardDMRG, excitations_spent
from pyscf_gradbea.method.tolerances import latest_error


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
@pytest.mark.long
def test_published_methods_lower_the_energy_well_below_its_start(method, model, options):
    opt = Optimizer(model, bond_dim=12, method=method, max_cycle=6, verbose=0, **options).run()
    assert (opt.start, opt.refine) == ("given", False)
    assert {cycle.stage for cycle in opt.history[1:]} == {"descent"}
    assert opt.e_tot < opt.e_start - 0.1
    assert opt.bea < 0.7 * opt.history[0].bea


@pytest.mark.parametrize("excite", [True, False])
@pytest.mark.long
def test_excitations_let_the_papers_method_join_a_periodic_seam(excite, monkeypatch):
    """In reading order it spans the whole chain, but by symmetry all rows are joined alike."""
    if not excite:
        row = PaperDescent(StandardDMRG(excite=False))
        monkeypatch.setitem(recipes.DESCENTS["paper"], "gradient steps", row)
    options = {"bond_dim": 12, "method": "paper", "max_cycle": 4, "verbose": 0}
    opt = Optimizer(lattice.spinless_ttv(6, 6, 0.4, 0.8), **options).run()
    *others, seam = np.roll(opt.state.make_rdm1(), -6, axis=1).diagonal().reshape(6, 6).mean(1)
    assert (seam == pytest.approx(np.mean(others), rel=0.3)) == excite


def test_excitations_end_for_good_once_they_stall_the_energy():
    def spent(*pairs):
        return excitations_spent([SimpleNamespace(energy=x, sweep_energy=y) for x, y in pairs])

    falling = (-53.68, -53.62), (-53.77, -53.73)
    assert not spent(*falling)
    assert not spent(*falling, (-53.5, -53.46))  # a baseline's new order can raise it so far
    assert spent(*falling, (-53.76, -53.72), (-53.9, -53.9))


def test_swap_layers_make_every_pair_neighbours(h8_run):
    u, mps, met = np.eye(8)[None], h8_run._best.mps, set()
    with running(h8_run) as (_, runner):
        for _ in range(4):
            met |= set(map(frozenset, itertools.pairwise(abs(u[0]).argmax(0))))
            u, mps = baselines.swap_layers(runner, u, mps, 8)
    assert len(met) == 8 * 7 // 2


def test_work_outside_block2_heeds_the_deadline(h8_run):
    state = Optimizer(h8_run._run.hamiltonian, bond_dim=8, max_time=1e-9, verbose=0).run()._state
    u, mps, rng = state.best.u, state.best.mps, np.random.default_rng(0)
    with running(h8_run) as (problem, runner):
        information = runner.engine.mutual_information(mps)
        runner.engine.mutual_information = lambda _: information
        runner.engine.deadline = 0.0
        works = [
            partial(baselines.swap_layers, runner, u, mps, 8),
            partial(mode_rotations.disentangle_bonds, problem, runner, u, mps, 8),
            partial(mode_rotations.sort_modes, runner, u, mps, np.r_[0:8:2, 1:8:2], 8),
            partial(reordered, problem, runner, state.best, 8, 1, rng),
        ]
        works += [
            partial(recipes.CHOSEN_START[name].orbitals, problem, runner, state)
            for name in ("localized orbitals", "split-localized orbitals", "compact order")
        ]
        for work in works:
            with pytest.raises(OutOfTime):
                work()


@pytest.mark.fast
def test_auto_start_escapes_canonical_orbitals(h8_run, h8_hamiltonian, h8):
    opt = Optimizer(h8_hamiltonian, bond_dim=8, max_cycle=0, verbose=0).run()
    exact = fci.FCI(h8).kernel()[0]
    assert 0 < opt.e_tot - exact < 0.1 * (h8_run.e_start - exact)


@pytest.mark.long
def test_the_energy_stage_goes_below_the_descent():
    options = {"bond_dim": 10, "start": "given", "max_cycle": 25, "verbose": 0}
    with_it, without = (
        Optimizer(lattice.hubbard(4, 2, 4), refine=refine, **options).run()
        for refine in (True, False)
    )
    assert with_it.e_tot < without.e_tot - 1e-3


def test_the_energy_stage_unfolds_a_folded_chain(monkeypatch):
    monkeypatch.setitem(recipes.DESCENTS, "gradbea", {})
    chain = lattice.hubbard(12, 1, 8, periodic=False)
    options = {"bond_dim": 8, "max_cycle": 0, "verbose": 0}
    straight = Optimizer(chain, start="given", **options).run()
    folding = np.eye(12)[:, [0, 11, 1, 10, 2, 9, 3, 8, 4, 7, 5, 6]]
    opt = Optimizer(chain, start=folding, **options).run()
    assert opt.e_tot > straight.e_tot + 0.2
    assert opt.run(max_cycle=12).e_tot < straight.e_tot + 0.03


def whole_molecule(atom, basis="sto-3g", spin=0):
    return mean_field(molecule(atom, basis, spin=spin))


def test_one_orbital():
    assert Optimizer(whole_molecule("He")).run().e_tot == pytest.approx(-2.8077839575, abs=1e-6)


def test_linear_h3():
    opt = Optimizer(mean_field(hydrogen_chain(3, 1.0))).run()
    assert opt.e_tot == pytest.approx(-1.5683518645, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_triplet_carbon(seed):
    opt = Optimizer(whole_molecule("C", spin=2), seed=seed).run()
    assert opt.e_tot == pytest.approx(-37.2187335506, abs=1e-6)


@pytest.mark.long
def test_two_electrons_in_many_orbitals():
    mf = whole_molecule("H 0 0 0; H 0 0 0.74", "aug-cc-pvdz")
    assert Optimizer(mf, bond_dim=100).run().e_tot == pytest.approx(
        fci.FCI(mf).kernel()[0], abs=1e-6
    )


@pytest.mark.parametrize(("seed", "start"), [(0, "auto"), (1, "auto"), (2, "given")])
@pytest.mark.long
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


@pytest.mark.long
def test_a_run_stops_once_its_cycles_gain_less_than_conv_tol():
    def run(conv_tol):
        options = {"bond_dim": 6, "start": "given", "max_cycle": 60, "verbose": 0}
        opt = Optimizer(lattice.hubbard(3, 2, 4), conv_tol=conv_tol, **options).run()
        return opt, np.minimum.accumulate([cycle.energy for cycle in opt.history])

    (opt, lowest), (endless, further) = run(1e-3), run(0)
    assert (opt.stop_reason, endless.stop_reason) == ("converged", "max_cycle")
    assert lowest[-13] - lowest[-1] < 12e-3
    assert list(further[: len(lowest)]) == list(lowest)


def run_from_above(**options):
    """Returns a run, and the D of the sweeps in each cycle that has any above its own."""
    model, wider = lattice.hubbard(3, 2, 4), []
    opt = Optimizer(model, bond_dim=5, conv_tol=0, threads=1, verbose=0, **options)
    states = []
    with running(opt) as (problem, runner):
        sweep = runner.sweep

        def watched(u, mps, sweeps, *rest):
            if states and states[-1].started and sweeps[0].bond_dim > 5:
                wider.append([x.bond_dim for x in sweeps])
            return sweep(u, mps, sweeps, *rest)

        runner.sweep = watched
        recorder = Recorder(RunState(), keep=states.append)
        optimize(problem, runner, recipes.recipe_for(problem.settings), recorder)
    return model, states, wider


def test_a_state_from_above_has_the_bond_dimension_and_energy_that_are_recorded():
    model, states, wider = run_from_above(max_cycle=46)
    assert wider == [[10, 7, 5, 5]] * 2
    for before, after in itertools.pairwise(states):
        if after.started and after.history[-1].stage == "above":
            state, search = after.current, after.memory.search
            assert state.mps.bond_dim <= 5
            dense = dense_energy(model.rotated(state.u), state.mps)
            assert after.history[-1].energy == pytest.approx(dense, abs=1e-8)
            assert latest_error(after, 1) == latest_error(before, 1)
            assert search.best.energy == min(before.memory.search.best.energy, state.energy)


def test_a_run_without_room_for_twice_its_bond_dimension_stays_at_its_own(monkeypatch):
    def reserve(_, state, plan):
        if plan.template and plan.sweeps[0].bond_dim > 5:
            raise OutOfMemory
        return []

    monkeypatch.setattr(Block2Engine, "reserve", reserve)
    _, states, wider = run_from_above(max_cycle=22)
    assert wider and "above" not in {x.stage for x in states[-1].history}
    assert len(states[-1].history) == 23
