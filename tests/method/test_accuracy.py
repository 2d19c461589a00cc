"""Runs to an accuracy, and DMRG at larger D, against PySCF's FCI."""

import io
import re
from unittest import mock

import numpy as np
import pytest
from pyscf import ao2mo, fci, mcscf
from systems import hydrogen_chain, in_process, mean_field, molecule, take_memory

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, Hamiltonian, InputError, checkpoint, fcidump, lattice, plot
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.backend.messages import Position
from pyscf_gradbea.dmrg import runner
from pyscf_gradbea.dmrg.growth import next_bond_dim
from pyscf_gradbea.dmrg.workers import site_reporter
from pyscf_gradbea.method.stages import check

QUIET = {"verbose": 0, "start": "given"}


def exact(model):
    solver = fci.direct_spin0.FCI().set(conv_tol=1e-11, max_cycle=500)
    return solver.kernel(model.h1, model.eri, model.norb, model.nelec, ecore=model.ecore)[0]


@pytest.fixture(scope="module")
def h10(tmp_path_factory):
    """In canonical orbitals its error falls slowly with D. Returns the file, and FCI's energy."""
    from pyscf.tools.fcidump import from_scf

    path = tmp_path_factory.mktemp("h10") / "h10.fcidump"
    from_scf(mean_field(hydrogen_chain(10, 1.2)), str(path))
    return path, exact(fcidump.read(path))


@pytest.fixture(scope="module")
def grown(h10):
    return Optimizer.from_fcidump(h10[0], accuracy=1e-3, max_cycle=0, **QUIET).run()


@pytest.fixture
def count_sweeps(monkeypatch):
    """Gives the D of each DMRG run, and interrupts the one of the number given."""
    sweep = Block2Engine.sweep

    def watch(stop_at=None):
        sizes = []

        def watched(engine, state, plan):
            if len(sizes) + 1 == stop_at:
                raise KeyboardInterrupt
            sizes.append(plan.sweeps[-1].bond_dim)
            return sweep(engine, state, plan)

        monkeypatch.setattr(Block2Engine, "sweep", watched)
        return sizes

    return watch


def test_rungs_reach_any_goal_in_even_steps():
    for reached, goal in np.random.default_rng(0).integers(32, 3000, (200, 2)).tolist():
        sizes = [reached]
        while len(sizes) == 1 or sizes[-1] != goal:
            sizes.append(next_bond_dim(sizes[-1], goal))
        ratios = np.divide(sizes[1:], sizes[:-1])
        assert ratios.max() < 1.52 and (len(ratios) == 1 or ratios.min() > 1.2)


def test_the_accuracy_is_met_short_of_the_exact_bond_dimension(grown, h10):
    fit, sizes = grown.extrapolation, [x.bond_dim for x in grown.history if x.two_site]
    assert grown.converged and 1e-6 < grown.e_tot - h10[1] < 1e-3
    assert abs(fit.energy - h10[1]) < fit.error < 1e-3
    assert sizes == sorted(set(sizes)) and grown.state.bond_dim == sizes[-1]


def test_a_small_space_is_solved_exactly_with_no_other_setting():
    mc = mcscf.CASCI(mean_field(molecule("N 0 0 0; N 0 0 1.5")), 6, 6)
    opt = Optimizer(mc, accuracy=1e-7).run()
    assert opt.converged and opt.e_tot == pytest.approx(mc.kernel()[0], abs=1e-7)
    assert opt.extrapolation.energy == pytest.approx(mc.e_tot, abs=1e-7)


def test_orbitals_stay_where_d_has_not_yet_to_triple():
    opt = Optimizer(lattice.hubbard(4, 3, 4), accuracy=1e-3, bond_dim=108, **QUIET).run()
    assert {cycle.stage for cycle in opt.history} == {"start", "growth"}


@pytest.mark.long
def test_orbitals_move_after_the_first_measurement_where_the_accuracy_is_far():
    options = {"accuracy": 0.03, "bond_dim": 400, "max_cycle": 1, "threads": 1, "verbose": 0}
    opt = Optimizer(lattice.hubbard(4, 4, 4), **options).run()
    (number,) = (x.cycle for x in opt.history if x.stage == "descent")
    measured, step = opt.history[number - 1 : number + 1]
    assert step.bond_dim == measured.bond_dim < 120 and step.energy < measured.energy - 0.02
    assert opt.converged and opt.e_tot < -13.621855 + 0.03


def test_a_tighter_accuracy_has_a_check_of_its_own(h10, monkeypatch):
    opt = Optimizer.from_fcidump(h10[0], accuracy=1e-2, max_cycle=0, **QUIET).run()
    monkeypatch.setattr(check, "are_resolved", judge := mock.Mock(wraps=check.are_resolved))
    assert opt.run(accuracy=3e-3).converged and judge.call_args.args[1] == 3e-3


def test_a_limit_on_d_is_named_and_can_be_lifted(h10, grown):
    log = io.StringIO()
    options = {"accuracy": 1e-3, "max_cycle": 0, "start": "given", "verbose": 3, "stdout": log}
    opt = Optimizer.from_fcidump(h10[0], bond_dim=48, **options).run()
    assert (opt.stop_reason, opt.converged, opt.state.bond_dim) == ("max_bond_dim", False, 48)
    assert abs(opt.extrapolation.energy - h10[1]) < opt.extrapolation.error
    assert "above the accuracy" in log.getvalue()
    assert opt.run(bond_dim=None).converged and opt.e_tot - h10[1] < 1e-3
    assert opt.run(accuracy=None, bond_dim=20).state.bond_dim == 20
    assert opt.extrapolation.error > 5 * grown.extrapolation.error


def test_memory_ends_the_growth_and_keeps_the_result(h10, grown, monkeypatch):
    take_memory(monkeypatch, working=10)
    options = {"accuracy": 1e-3, "max_cycle": 0, "max_memory": 800}
    opt = Optimizer.from_fcidump(h10[0], **options, **QUIET).run()
    assert (opt.stop_reason, opt.state.bond_dim) == ("max_bond_dim", 72)
    assert opt.e_tot == grown.history[2].energy


def test_the_last_step_is_as_long_as_memory_allows_and_its_state_is_checked(h10, monkeypatch):
    take_memory(monkeypatch, working=10)
    monkeypatch.setattr(runner, "CHECKED_BOND_DIM", 32)  # so that the check needs the worker
    options = {"accuracy": 1e-3, "max_cycle": 0, "max_memory": 650}
    opt = Optimizer.from_fcidump(h10[0], **options, **QUIET).run()
    assert opt.stop_reason == "max_bond_dim"
    assert 58 <= opt.state.bond_dim <= 65


@pytest.mark.own_worker
def test_one_worker_grows_d_and_moves_its_environments_to_disk(h10, grown, monkeypatch, tmp_path):
    take_memory(monkeypatch, environments=10)
    monkeypatch.setenv("PYSCF_TMPDIR", str(tmp_path))
    starts, restart, folders = [], Block2Engine.restart, []
    monkeypatch.setattr(Block2Engine, "restart", lambda *x: starts.append(restart(*x)))
    options = {"accuracy": 1e-3, "max_cycle": 0, "max_memory": 800, "stdout": io.StringIO()}
    opt = Optimizer.from_fcidump(h10[0], start="given", **options)
    opt.run(callback=lambda _: folders.extend(tmp_path.glob("*/block2")))
    assert opt.stdout.getvalue().count("environments go to scratch files") == len(starts) == 1
    assert opt.e_tot == grown.e_tot and folders and not list(tmp_path.iterdir())


def test_a_run_that_is_short_of_memory_turns_to_the_orbitals(h10, grown, monkeypatch):
    take_memory(monkeypatch, working=10)
    opt = Optimizer.from_fcidump(h10[0], accuracy=5e-3, max_memory=800, **QUIET).run()
    assert opt.history[-1].stage == "refine" and opt.state.bond_dim == 72
    assert opt.e_tot < grown.history[2].energy - 5e-5


def test_a_stopped_growth_goes_on_from_its_checkpoint(h10, grown, count_sweeps, tmp_path):
    options = {"accuracy": 1e-3, "max_cycle": 0, "chkfile": tmp_path / "chk"}
    count_sweeps(stop_at=5)
    with pytest.raises(KeyboardInterrupt):
        Optimizer.from_fcidump(h10[0], **options, **QUIET).run()
    sizes = count_sweeps()
    resumed = Optimizer.from_fcidump(h10[0], verbose=0).restore(options["chkfile"]).run()
    assert (resumed.e_tot, resumed.extrapolation) == (grown.e_tot, grown.extrapolation)
    assert sizes[0] == 108


def test_a_stored_bond_dim_is_no_limit(h8_run, h8_hamiltonian):
    opt = Optimizer(h8_hamiltonian, accuracy=1e-4, verbose=0).restore(h8_run.chkfile).run()
    assert opt.converged and opt.e_tot - exact(h8_hamiltonian) < 1e-4 < h8_run.e_tot - opt.e_tot


def test_d_does_not_grow_along_a_scan(grown, h10):
    """Later points come up by other steps than the first, and may need one short step more."""
    second = Optimizer.from_fcidump(h10[0], verbose=0).follow(grown).run()
    third = Optimizer.from_fcidump(h10[0], verbose=0).follow(second).run()
    assert second.converged and third.converged
    assert max(second.state.bond_dim, third.state.bond_dim) < 1.25 * grown.state.bond_dim


@pytest.mark.parametrize(
    "options", [{"accuracy": 0}, {"accuracy": "1e-3"}, {"accuracy": 1e-3, "method": "paper"}]
)
def test_refusals(options, h8_hamiltonian, no_worker):
    with pytest.raises(InputError, match="accuracy"):
        Optimizer(h8_hamiltonian, **options).run()


def test_long_sweeps_show_where_they_are(h8_hamiltonian, monkeypatch):
    opt, seen = Optimizer(h8_hamiltonian, bond_dim=8, max_cycle=0, **QUIET), []
    opt.site_callback = seen.append
    opt.run()
    assert seen[0] == (8, 1, 2, 1, 7)
    log, clock = io.StringIO(), iter(range(0, 10**4, 25))
    monkeypatch.setattr("pyscf_gradbea.dmrg.workers.time.monotonic", lambda: next(clock))
    report = site_reporter(opt.set(stdout=log)._log(3))
    for bond_dim, site in (48, 1), (48, 9), (72, 2), (72, 4), (72, 6), (72, 8), (72, 9):
        report(Position(bond_dim, 1, 2, site, 9))
    assert log.getvalue() == "  at D = 72, sweep 1 of 2, site 8 of 9\n"


def test_dmrg_goes_on_after_a_kill(h10, count_sweeps, tmp_path, capsys):
    command = "energy", h10[0], "-D", 40, 60, 90, "--json"
    every = count_sweeps()
    unbroken = in_process(capsys, *command)
    saving = *command, "--save", tmp_path / "chk", "--resume"
    count_sweeps(stop_at=len(every))
    assert in_process(capsys, *saving)["bond_dim"] == 60
    rest = count_sweeps()
    assert in_process(capsys, *saving) == unbroken and rest == [90]
    fit = unbroken["extrapolation"]
    assert abs(fit["energy"] - h10[1]) < fit["error"]

    rdm = tmp_path / "rdm.npz"
    shown = in_process(capsys, "info", tmp_path / "chk", "--orbitals", "--rdm", rdm, "--json")
    model, densities = fcidump.read(h10[0]), np.load(rdm)
    two = np.vdot(ao2mo.restore(1, model.eri, 10), densities["dm2"]) / 2
    energy = model.ecore + np.vdot(model.h1, densities["dm1"]) + two
    assert energy == pytest.approx(unbroken["e_tot"], abs=1e-8)
    assert shown["state_energy"] == unbroken["e_tot"] and len(shown["orbital_entropies"]) == 10
    assert sum(shown["natural_occupations"]) == pytest.approx(10)


def test_dmrg_reuses_only_what_the_same_call_would_repeat(h8_run, h8_hamiltonian, count_sweeps):
    opt = Optimizer(h8_hamiltonian, verbose=0).restore(h8_run.chkfile)
    first, sizes = opt.dmrg([12, 16, 20]), count_sweeps()
    assert opt.dmrg(12) == first[:1] and opt.dmrg([12, 16, 20]) == first and not sizes
    assert [x.bond_dim for x in opt.dmrg([12, 18, 20])] == [12, 18, 20] and set(sizes) == {18, 20}
    assert opt.run(max_cycle=8).dmrg(12) != first[:1]


@pytest.mark.parametrize("command", ["optimize", "energy"])
def test_on_the_command_line(command, h10, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where the rotation is saved
    found = in_process(capsys, command, h10[0], "--accuracy", 2e-3, "--json")
    assert found["converged"] and 0 < found["e_tot"] - h10[1] < 2e-3 and found["bond_dim"] < 300
    assert found["extrapolation"]["energy"] <= found["e_tot"]


def test_casscf_to_an_accuracy():
    mf = mean_field(molecule("N 0 0 0; N 0 0 1.4", "6-31g"))
    mc = mcscf.CASSCF(mf, 8, 10)
    mc.fcisolver = GradBEASolver(mf.mol, accuracy=1e-4)
    assert mc.run().converged and mc.fcisolver.converged
    assert mc.e_tot == pytest.approx(mcscf.CASSCF(mf, 8, 10).run().e_tot, abs=1e-4)


@pytest.mark.long
def test_a_solver_short_of_its_accuracy_has_not_converged(h10):
    model = fcidump.read(h10[0])
    solver = GradBEASolver(accuracy=1e-5, bond_dim=48, max_cycle=0, **QUIET)
    for _ in range(2):
        solver.kernel(model.h1, model.eri, 10, 10, ecore=model.ecore)
        assert not solver.converged
    energy, ci = solver.set(bond_dim=None, accuracy=1e-3).kernel(model.h1, model.eri, 10, 10)
    assert solver.converged and energy + model.ecore - h10[1] < 1e-3 and ci.bond_dim > 48


@pytest.mark.long
def test_a_solver_saves_and_restores_its_state(h8_hamiltonian, count_sweeps, tmp_path):
    model, path = h8_hamiltonian, tmp_path / "chk"
    integrals = model.h1, model.eri, 8, 8
    whole = count_sweeps()
    energy, _ = GradBEASolver(bond_dim=10, chkfile=path, verbose=0).kernel(*integrals)
    assert checkpoint.load(path).state.best.energy == energy
    again, solver = count_sweeps(), GradBEASolver(verbose=0).restore(path)
    assert solver.kernel(*integrals)[0] == pytest.approx(energy, abs=1e-6)
    assert solver.converged and set(again) == {10} and len(again) < len(whole) / 3

    other = lattice.hubbard(8, 1, 4)
    fresh = GradBEASolver(bond_dim=10, verbose=0).kernel(other.h1, other.eri, 8, 8)[0]
    assert solver.restore(path).kernel(other.h1, other.eri, 8, 8)[0] < fresh + 1e-4
    with pytest.raises(InputError, match="restored state"):
        solver.restore(path).kernel(model.h1, model.eri, 8, 6)


@pytest.mark.long
def test_each_root_has_its_own_error_in_the_optimizer_and_the_solver(tmp_path):
    model = lattice.hubbard(5, 2, 3, periodic=False)
    exact = fci.addons.fix_spin(fci.direct_spin0.FCI(), ss=0).kernel(
        model.h1, model.eri, 10, 10, nroots=2
    )[0]
    opt = Optimizer(model, nroots=2, accuracy=2e-2, max_cycle=0, **QUIET).run()
    options = {
        "nroots": 2,
        "accuracy": 2e-2,
        "max_cycle": 0,
        "chkfile": tmp_path / "chk",
    }
    fronts = [(opt, opt.e_states)]
    for _ in range(2):  # the second from the checkpoint
        solver = GradBEASolver(**options, **QUIET)
        fronts.append((solver, solver.kernel(model.h1, model.eri, 10, 10)[0]))
        solver.close()
    for front, energies in fronts:
        assert front.converged and front.extrapolations[0].error != front.extrapolations[1].error
        for fit, energy, right in zip(front.extrapolations, energies, exact, strict=True):
            assert abs(fit.energy - right) < fit.error + 1e-6 and fit.error_bound(energy) <= 2e-2
    assert solver.extrapolation.energy == pytest.approx(
        np.mean([x.energy for x in solver.extrapolations])
    )
    lines = plot.accuracy(opt, against="bond_dim").containers
    above = [cycle.e_states[1] - opt.extrapolations[1].energy for cycle in opt.history]
    assert lines[1][0].get_ydata() == pytest.approx(np.maximum(above, 2e-4))
    assert [x.get_xlabel() for x in plot.summary(opt).axes[:2]] == ["time / s", "bond dimension D"]


def test_a_fixed_bond_dimension_logs_its_error(h8, h8_hamiltonian):
    opt = Optimizer(h8_hamiltonian, bond_dim=16, max_cycle=2, stdout=io.StringIO()).run()
    logged = float(
        re.search(r"truncation error in E is estimated at ([^,]+)", opt.stdout.getvalue())[1]
    )
    assert 1 / 4 < logged / (opt.e_tot - fci.FCI(h8).kernel()[0]) < 4


@pytest.mark.parametrize("levels", [np.zeros(6), np.arange(6.0)], ids=["zero", "diagonal"])
def test_a_hamiltonian_that_leaves_no_residual(levels):
    model = Hamiltonian(np.diag(levels), np.zeros((6,) * 4), 6)
    opt = Optimizer(model, accuracy=1e-3, verbose=0).run()
    assert opt.converged and opt.e_tot == pytest.approx(2 * levels[:3].sum(), abs=1e-8)


@pytest.mark.parametrize("symmetry", ["su2", "sz"])
def test_a_point_group_in_tight_memory(symmetry):
    """The estimate then looks at the state's own blocks, which have irreps."""
    mc = mcscf.CASCI(mean_field(molecule("N 0 0 0; N 0 0 1.2", symmetry="D2h")), 8, 10)
    opt = Optimizer(mc, accuracy=1e-4, symmetry=symmetry, max_memory=700, **QUIET).run()
    assert opt.converged and opt.e_tot == pytest.approx(mc.kernel()[0], abs=1e-4)
