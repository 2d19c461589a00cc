"""Several states, through the optimizer and the command line."""

import numpy as np
import pytest
from oracles import dense_energy, dense_entropies, dense_state, exact_levels
from pyscf import fci, mcscf
from systems import (
    FIXTURES,
    density_model,
    each_sector,
    hydrogen_chain,
    in_process,
    mean_field,
    molecule,
    random_hamiltonian,
    symmetric_hamiltonian,
)

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import InputError, lattice
from pyscf_gradbea.backend import resources
from pyscf_gradbea.mps.gradient import one_particle_density
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.roots import join_roots, split_roots
from pyscf_gradbea.mps.schmidt import schmidt_form

PLAIN = {"start": "given", "max_cycle": 0, "verbose": 0}


def assert_orthogonal_eigenstates(states, model):
    """Within their own span, by PySCF's H."""
    vectors, problem = [np.asarray(state) for state in states], (model.norb, model.nelec)
    operator = fci.direct_spin1.absorb_h1e(model.h1, model.eri, *problem, 0.5)
    applied = [fci.direct_spin1.contract_2e(operator, x, *problem) for x in vectors]
    overlaps, matrix = (np.einsum("iab,jab->ij", vectors, x) for x in (vectors, applied))
    assert overlaps == pytest.approx(np.eye(len(states)), abs=1e-9)
    assert matrix == pytest.approx(np.diag([x.energy - model.ecore for x in states]), abs=1e-8)


@each_sector
def test_a_joint_state_holds_each_root_and_gives_their_mean(sector):
    rng, weights = np.random.default_rng(0), [0.5, 0.3, 0.2]
    roots = [spread_state(sector, 6, rng) for _ in weights]
    joint = join_roots(roots, weights)
    for found, root in zip(split_roots(joint), roots):
        assert dense_state(found) == pytest.approx(dense_state(root), abs=1e-12)
    mean, *each = (one_particle_density(schmidt_form(x)) for x in (joint, *roots))
    assert mean == pytest.approx(np.average(each, 0, weights), abs=1e-12)


@each_sector
def test_the_lowest_levels_in_each_symmetry(sector):
    model = random_hamiltonian(np.random.default_rng(1), sector.norb, sector.nelec)
    opt = Optimizer(model, symmetry=sector.symmetry, nroots=4, **PLAIN).run()
    levels = exact_levels(model, sector.symmetry == "su2")[:4]
    assert opt.e_states == pytest.approx(levels, abs=1e-8)
    assert opt.e_tot == pytest.approx(np.mean(levels), abs=1e-8)


@pytest.mark.parametrize(("norb", "nelec", "nroots"), [(2, (1, 1), 3), (3, (2, 1), 8)])
def test_every_state_of_a_tiny_space(norb, nelec, nroots):
    model = random_hamiltonian(np.random.default_rng(2), norb, nelec)
    found = Optimizer(model, nroots=nroots, verbose=0).run().e_states
    assert found == pytest.approx(exact_levels(model, True)[:nroots], abs=1e-8)


def test_c2_skips_no_root():
    """By full diagonalization. PySCF's Davidson solver misses the fourth unless asked for more."""
    mc = mcscf.CASCI(mean_field(molecule("C 0 0 0; C 0 0 1.25", "6-31g")), 8, 8)
    levels = [-75.5404082, -75.4606894, -75.4606894, -75.4226941, -75.4190197]
    assert Optimizer(mc, nroots=5, bond_dim=300, **PLAIN).run().e_states == pytest.approx(levels)


@pytest.mark.parametrize(
    "options",
    [{}, {"unrestricted": True}, {"weights": (0, 0.4, 0.6)}],
    ids=str,
)
def test_truncated_roots_are_orthogonal_and_gain_from_the_orbitals(options, h8_hamiltonian):
    usual = {"nroots": 3, "bond_dim": 12, "start": "given", "max_cycle": 5, "verbose": 0}
    opt = Optimizer(h8_hamiltonian, **usual | options).run()
    assert_orthogonal_eigenstates(opt.states, h8_hamiltonian)
    assert opt.state is opt.states[0] and max(state.bond_dim for state in opt.states) <= 12
    assert opt.e_tot == pytest.approx(opt.e_states @ opt.weights) and opt.e_tot < opt.e_start - 1e-4
    mps = [state._ensemble.mps for state in opt.states]
    areas = [dense_entropies(x.sector, dense_state(x), 0.5).sum() for x in mps]
    assert opt.bea == pytest.approx(np.dot(areas, opt.weights), abs=1e-4)


@pytest.mark.parametrize("method", ["paper", "swap", "fiedler"])
def test_the_published_methods_take_several_roots(method):
    model = lattice.spinless_ttv(4, 3, 0.4, 0.8)
    opt = Optimizer(model, nroots=2, bond_dim=8, method=method, max_cycle=3, verbose=0).run()
    assert_orthogonal_eigenstates(opt.states, model)
    assert opt.e_tot < opt.e_start - 0.1


@pytest.mark.parametrize("internals", [True, False])
def test_roots_of_a_product_mpo(internals, monkeypatch):
    monkeypatch.setattr(resources, "conventional_channels", lambda _: 1e4)
    monkeypatch.setattr(resources, "KNOWN_BLOCK2", resources.KNOWN_BLOCK2 * internals)
    model = density_model(np.random.default_rng(0), 6, (3, 2))
    opt = Optimizer(model, nroots=2, bond_dim=6, start="given", max_cycle=5, verbose=0).run()
    assert opt.history[-1].stage == "refine"
    for state in opt.states:
        assert dense_energy(model.rotated(opt.u), state._ensemble.mps) == pytest.approx(
            state.energy
        )


def test_an_accuracy_and_larger_d(h8, h8_hamiltonian):
    solver = fci.addons.fix_spin_(fci.FCI(h8), ss=0)
    levels = solver.kernel(nroots=4)[0][:2]
    opt = Optimizer(h8_hamiltonian, nroots=2, accuracy=1e-4, verbose=0).run()
    assert opt.converged and 0 < opt.e_tot - levels.mean() + 1e-8 < 1e-4
    (result,) = opt.dmrg(300)
    assert result.e_states == pytest.approx(levels, abs=1e-7)
    assert_orthogonal_eigenstates(result.states, h8_hamiltonian)


def test_a_resumed_run_is_the_unbroken_one(h8_hamiltonian, tmp_path):
    options = {"weights": [0.7, 0.3], "bond_dim": 10, "start": "given", "verbose": 0}
    whole = Optimizer(h8_hamiltonian, max_cycle=6, **options).run()
    Optimizer(h8_hamiltonian, max_cycle=1, chkfile=tmp_path / "run", **options).run()
    for cycles in (4, 6):
        opt = Optimizer(h8_hamiltonian, max_cycle=cycles, chkfile=tmp_path / "run").restore().run()
    assert np.array_equal(opt.e_states, whole.e_states) and opt.weights == (0.7, 0.3)
    with pytest.raises(InputError, match="nroots=2, not 3, and that cannot be changed"):
        Optimizer(h8_hamiltonian, nroots=3).restore(tmp_path / "run")
    other = mean_field(hydrogen_chain(8, 1.52))
    assert Optimizer(other, verbose=0).follow(opt).run(max_cycle=0).e_states.shape == (2,)


@pytest.mark.parametrize(
    ("ask", "weights"),
    [
        (lambda mc: mc.fcisolver.set(nroots=2), (0.5, 0.5)),
        (lambda mc: mc.state_average_([0.8, 0.2]), (0.8, 0.2)),
        (lambda mc: mc.state_specific_(2), (0, 0, 1)),
    ],
)
def test_the_source_says_which_states(ask, weights):
    ask(mc := mcscf.CASCI(mean_field(hydrogen_chain(4, 1.2)), 4, 4))
    opt = Optimizer(mc, **PLAIN).run()
    levels = exact_levels(opt._run.hamiltonian, True)[: len(weights)]
    assert opt.e_tot == pytest.approx(levels @ weights, abs=1e-8)
    assert Optimizer(mc, nroots=1).weights == (1,) and Optimizer(mc, weights=[1]).nroots == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nroots": 0}, "nroots must be"),
        ({"weights": [0.5, 0.4]}, "add up to 1"),
        ({"weights": [1.5, -0.5]}, "0 or more"),
        ({"weights": 1}, "weights must be"),
        ({"nroots": 3, "weights": [0.5, 0.5]}, "2 weights for nroots=3"),
        ({"nroots": 21}, "gives 20 states"),
    ],
)
def test_refusals(options, cause, no_worker):
    with pytest.raises(InputError, match=cause):
        Optimizer(lattice.hubbard(2, 2, 4), **options).run()


def test_command_line(h8_file, tmp_path, capsys):
    common = h8_file, "--chkfile", tmp_path / "run", "--json"
    options = "-D", 10, "--start", "given", "--max-cycle", 1, "--weights", "0.5,0.3", 0.2
    found = in_process(capsys, "optimize", *common, *options)
    assert found["e_tot"] == pytest.approx(np.dot(found["e_states"], [0.5, 0.3, 0.2]))
    larger = in_process(capsys, "energy", *common, "-D", 20)
    assert np.all(np.less(larger["results"][0]["e_states"], found["e_states"]))
    assert in_process(capsys, "info", tmp_path / "run", "--orbitals", "--json")["nroots"] == 3
    assert (
        len(in_process(capsys, "energy", h8_file, "--nroots", 2, "-D", 8, "--json")["e_states"])
        == 2
    )


def test_checkpoint_of_format_3():
    model = symmetric_hamiltonian(np.random.default_rng(0), [0, 1, 0, 2, 3, 1], (3, 3))
    opt = Optimizer(model, verbose=0).restore(FIXTURES / "checkpoint-3-roots.h5")
    assert (opt.weights, opt.wfnsym, opt.point_group) == ((0.6, 0.4), "B1g", True)
    assert_orthogonal_eigenstates(opt.states, model)
    before, cycles = opt.e_tot, len(opt.history)
    assert opt.run(max_cycle=cycles + 1).e_tot <= before and len(opt.history) > cycles


def test_time_that_ends_within_the_first_trial_leaves_true_roots(h8_hamiltonian):
    opt = Optimizer(h8_hamiltonian, nroots=3, max_time=1e-9, verbose=0).run()
    assert opt.stop_reason == "max_time" and opt.history[-1].bond_dim == 6
    vectors = np.array([np.ravel(state) for state in opt.states])
    assert vectors @ vectors.T == pytest.approx(np.eye(3), abs=1e-8)
