"""A checkpoint is never lost: the same calculation goes on from it, and others are refused."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from pyscf import mcscf, scf
from scipy.linalg import expm
from systems import (
    antisymmetric,
    hydrogen_chain,
    in_process,
    mean_field,
    molecule,
    ring_with_potential,
    water,
)

from pyscf_gradbea import Checkpoint, GradBEASolver, Hamiltonian, InputError, checkpoint, lattice
from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.hamiltonian.origin import Origin

AS_IT_RAN = {"bond_dim": 8, "max_cycle": 6, "start": "given", "verbose": 0}
RING = "; ".join(
    f"H {1.1 * z.real} {1.1 * z.imag} 0" for z in np.exp(1j * np.pi * np.arange(6) / 3)
)


@pytest.fixture
def chkfile(h8_run, tmp_path):
    return shutil.copy(h8_run.chkfile, tmp_path / "copy.h5")


def after_a_new_scf_run(orbitals, levels, rng):
    """With random signs, and each degenerate level turned."""
    degenerate = abs(levels[:, None] - levels) < 1e-7
    turn = expm(antisymmetric(rng, 1, len(levels))[0] * degenerate)
    return np.asarray(orbitals) @ turn * rng.choice([-1, 1], len(levels))


def test_the_same_script_goes_on(h8_run, h8_hamiltonian, chkfile):
    opt = Optimizer(h8_hamiltonian, chkfile=chkfile, **AS_IT_RAN | {"max_cycle": 7}).run()
    assert [x.seconds for x in opt.history[:-1]] == [x.seconds for x in h8_run.history]
    assert list(chkfile.parent.iterdir()) == [chkfile]


def test_the_same_command_goes_on(h8_run, h8_file, chkfile, capsys):
    command = "optimize", h8_file, "--chkfile", chkfile, "--start", "given", "--json", "--max-cycle"
    assert in_process(capsys, *command, 0, "-D", 8)["e_tot"] == h8_run.e_tot
    assert "--overwrite" in in_process(capsys, *command, 0, "-D", 6, status=2)
    assert in_process(capsys, *command, 0, "-D", 6, "--overwrite")["cycles"] == 0


def test_a_saved_ladder_is_not_replaced(h8_file, tmp_path, capsys):
    command = "energy", h8_file, "--save", tmp_path / "chk", "--json", "-D", 40
    first = in_process(capsys, *command, 50)
    assert in_process(capsys, *command, 50) == first
    assert "D = 40, 50" in in_process(capsys, *command, status=2)


@pytest.mark.parametrize(
    ("shift", "options", "cause"),
    [
        (1e-2, {}, "another Hamiltonian"),
        (0, {"seed": 1}, "seed=0"),
        (0, {"bond_dim": 6}, "larger D"),
    ],
)
def test_another_calculation_is_refused(shift, options, cause, h8_hamiltonian, chkfile, no_worker):
    own, before = h8_hamiltonian, chkfile.read_bytes()
    model = Hamiltonian(own.h1 + np.diag(shift * np.arange(8)), own.eri, 8, own.ecore)
    options = AS_IT_RAN | options | {"chkfile": chkfile}
    with pytest.raises(InputError, match=f"{cause}.*overwrite=True"):
        Optimizer(model, **options).run()
    with pytest.raises(InputError, match=f"{cause}.*overwrite=True"):
        GradBEASolver(**options).kernel(model.h1, model.eri, 8, 8, ecore=model.ecore)
    assert chkfile.read_bytes() == before


def test_overwrite_and_an_objects_own_checkpoint(chkfile):
    opt = Optimizer(lattice.hubbard(2, 2, 4), chkfile=chkfile, overwrite=True, **AS_IT_RAN).run()
    assert checkpoint.load(chkfile).state.best.energy == opt.e_tot
    with pytest.raises(InputError, match="nroots=1"):
        opt.run(overwrite=False, nroots=2)


def test_a_second_job_is_refused(h8_hamiltonian, chkfile, no_worker):
    script = (
        f"from pyscf_gradbea import checkpoint as c; x = c.lock({str(chkfile)!r}); input('held')"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    opt = Optimizer(h8_hamiltonian, chkfile=chkfile, overwrite=True)
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as first:
        assert first.stdout.read(4) == b"held"
        with pytest.raises(InputError, match="in use by another job"):
            opt.run()
        first.kill()
    with checkpoint.lock(chkfile).running(), pytest.raises(InputError, match="in use"):
        opt.run()


@pytest.mark.parametrize(
    "mol",
    [
        molecule("N 0 0 0; N 0 0 1.6"),
        molecule(RING),
        molecule("C 0 0 0; H .6 .6 .6; H -.6 -.6 .6; H -.6 .6 -.6; H .6 -.6 -.6"),
        molecule("Ne 0 0 0", "cc-pvdz"),
        water(charge=1, spin=1),
    ],
    ids=["linear", "hexagon", "tetrahedron", "atom", "unrestricted"],
)
def test_a_hamiltonian_is_known_in_any_orbitals(mol):
    mf, rng = scf.HF(mol).run(conv_tol=1e-12), np.random.default_rng(0)
    old = Optimizer(mf)._run.hamiltonian
    spins = zip(np.reshape(mf.mo_coeff, (-1, mol.nao, mol.nao)), np.atleast_2d(mf.mo_energy))
    mf.mo_coeff = np.squeeze([after_a_new_scf_run(*x, rng) for x in spins])
    new = Optimizer(mf)._run.hamiltonian
    back = new.rotated(Origin.of(old).rotation_from(new))
    assert abs(new._interaction.packed()[0] - old._interaction.packed()[0]).max() > 1e-2
    for found, expected in zip(back._interaction.packed(), old._interaction.packed()):
        assert abs(found - expected).max() < 1e-4


@pytest.mark.parametrize("symmetry", [False, True])
def test_going_on_after_a_new_scf_run(symmetry, tmp_path):
    mf = mean_field(molecule("N 0 0 0; N 0 0 1.6", symmetry=symmetry))
    options = {"bond_dim": 12, "max_cycle": 2, "chkfile": tmp_path / "chk"}
    first = Optimizer(mc := mcscf.CASCI(mf, 8, 10), **options).run()
    levels = np.arange(10) if symmetry else mf.mo_energy
    mc.mo_coeff = after_a_new_scf_run(mf.mo_coeff, levels, np.random.default_rng(0))
    again = Optimizer(mc, **options).run()
    assert again.e_tot == pytest.approx(first.e_tot, abs=1e-7) and len(again.history) == 3
    assert again.run(max_cycle=4).e_tot < first.e_tot + 1e-7

    mc.mo_coeff = after_a_new_scf_run(mf.mo_coeff, levels, np.random.default_rng(1))
    mc.fcisolver = GradBEASolver(mf.mol, **options | {"max_cycle": 4})
    assert mc.kernel()[0] < again.e_tot + 1e-7


def test_a_casscf_and_a_scan_keep_their_chkfile(tmp_path):
    def casscf(spacing):
        mc = mcscf.CASSCF(mean_field(hydrogen_chain(4, spacing, "6-31g")), 4, 4)
        return mc.set(fcisolver=GradBEASolver(mc.mol, chkfile=tmp_path / "chk"))

    first = casscf(1.2).run()
    assert casscf(1.2).run(first.mo_coeff).e_tot == pytest.approx(first.e_tot, abs=1e-7)
    scanner = casscf(1.2).run().as_scanner()
    assert scanner(hydrogen_chain(4, 1.3, "6-31g")) > first.e_tot
    with pytest.raises(InputError, match="another Hamiltonian"):
        casscf(1.5).run()


@pytest.mark.parametrize("interface", ["optimizer", "solver"])
def test_a_small_potential_is_not_swallowed(interface, tmp_path):
    options = {"accuracy": 1e-7, "chkfile": tmp_path / "chk", "verbose": 0}
    for model in map(ring_with_potential, (0, -5e-5)):
        if interface == "optimizer":
            state = Optimizer(model, **options).run().state
        else:
            state = GradBEASolver(**options).kernel(model.h1, model.eri, 6, (3, 2))[1]
    assert state.make_rdm1()[0, 0] == pytest.approx(0.8958, abs=2e-4)


@pytest.mark.parametrize("options", [{}, {"accuracy": 1e-3}])
def test_a_polarizability_by_way_of_one_checkpoint(options, tmp_path):
    mf = mean_field(molecule("Li 0 0 0; H 0 0 1.6"))
    mc, dipole = mcscf.CASCI(mf, 6, 4), mf.mo_coeff.T @ mf.mol.intor("int1e_r")[2] @ mf.mo_coeff
    (h1, ecore), eri, ours, exact = mc.get_h1eff(), mc.get_h2eff(), [], []
    for field in 0, 1e-5, -1e-5:
        model = Hamiltonian(h1 + field * dipole, eri, 4, ecore)
        state = Optimizer(model, chkfile=tmp_path / "chk", verbose=0, **options).run().state
        vector = mc.fcisolver.kernel(model.h1, eri, 6, 4)[1]
        ours.append(np.vdot(state.make_rdm1(), dipole))
        exact.append(np.vdot(mc.fcisolver.make_rdm1(vector, 6, 4), dipole))
    assert ours[2] - ours[1] == pytest.approx(exact[2] - exact[1], rel=1e-2)


@pytest.mark.parametrize("options", [{"bond_dim": 8, "max_cycle": 3}, {"accuracy": 1e-3}])
def test_a_solver_goes_on_within_its_first_call(options, h8_hamiltonian, tmp_path, monkeypatch):
    def solve(**more):
        model, solver = h8_hamiltonian, GradBEASolver(verbose=0, **options, **more)
        return solver.kernel(model.h1, model.eri, 8, 8, ecore=model.ecore)[0]

    def counted(*arguments):
        sweeps.append(1)
        if len(sweeps) == last:
            raise KeyboardInterrupt
        return sweep(*arguments)

    sweeps, sweep, last, path = [], Block2Engine.sweep, None, tmp_path / "chk"
    monkeypatch.setattr(Block2Engine, "sweep", counted)
    expected, whole = solve(), len(sweeps)
    sweeps, last = [], 5
    with pytest.raises(KeyboardInterrupt):
        solve(chkfile=path)
    assert Checkpoint(path).stop_reason is None
    sweeps, last = [], None
    assert solve(chkfile=path) == expected and len(sweeps) < whole - 2
    assert Checkpoint(path).converged


def test_a_solver_goes_on_after_its_time_is_up(h8_hamiltonian, tmp_path):
    options = {"bond_dim": 8, "chkfile": tmp_path / "chk", "verbose": 0}
    arguments = h8_hamiltonian.h1, h8_hamiltonian.eri, 8, 8
    early = GradBEASolver(max_time=1e-6, **options).kernel(*arguments)[0]
    saved = Checkpoint(options["chkfile"])
    assert (saved.stop_reason, saved.e_tot) == ("max_time", early)
    assert GradBEASolver(**options).kernel(*arguments)[0] < early - 1e-2


@pytest.mark.parametrize("kept", [3, 100, 5000, "zeros"])
def test_a_checkpoint_that_was_cut_off_is_replaced_on_request(kept, h8_file, chkfile, capsys):
    damaged = bytes(4096) if kept == "zeros" else chkfile.read_bytes()[:kept]
    chkfile.write_bytes(damaged)
    command = "optimize", h8_file, "--chkfile", chkfile, "-D", 4, "--start", "given", "--json"
    assert "--overwrite" in in_process(capsys, *command, status=2)
    assert chkfile.read_bytes() == damaged
    found = in_process(capsys, *command, "--max-cycle", 0, "--overwrite")
    assert Checkpoint(chkfile).e_tot == found["e_tot"]


def test_overwrite_spares_a_file_of_another_kind(h8_hamiltonian, tmp_path, no_worker):
    (notes := tmp_path / "notes").write_text("not a checkpoint")
    with pytest.raises(InputError, match="no HDF5 file"):
        Optimizer(h8_hamiltonian, chkfile=notes, overwrite=True).run()
    assert notes.read_text() == "not a checkpoint"
