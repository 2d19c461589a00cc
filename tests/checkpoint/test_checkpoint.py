import os
import shutil
import signal
from dataclasses import asdict

import h5py
import numpy as np
import pytest
from oracles import dense_energy, exact_energy
from pyscf import scf
from systems import FIXTURES, hydrogen_chain, two_rings

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import Hamiltonian, InputError, checkpoint, lattice
from pyscf_gradbea.interface.rotations import read_rotation
from pyscf_gradbea.system.signals import stop_signals_call


@pytest.fixture
def chkfile(h8_run, tmp_path):
    return shutil.copy(h8_run.chkfile, tmp_path / "copy.h5")


def assert_same_history(found, expected):
    np.testing.assert_equal(list(map(asdict, found)), list(map(asdict, expected)))


def recomputed(opt, model):
    """The held state's energy, by dense linear algebra."""
    return dense_energy(model.rotated(opt.u), opt._best.mps)


@pytest.mark.fast
def test_restore_and_go_on(h8_run, h8_hamiltonian, chkfile):
    opt = Optimizer(h8_hamiltonian, chkfile=chkfile, max_cycle=9, verbose=0).restore()
    for name in ("e_tot", "e_start", "bea", "stop_reason", "bond_dim", "start"):
        assert getattr(opt, name) == getattr(h8_run, name)
    assert np.array_equal(opt.u, h8_run.u)
    opt.kernel()
    assert len(opt.history) == 10
    assert_same_history(opt.history[:7], h8_run.history)
    assert np.all(np.diff([cycle.seconds for cycle in opt.history]) > 0)
    assert opt.e_tot < h8_run.e_tot - 1e-6
    assert Optimizer(h8_hamiltonian).restore(chkfile).e_tot == opt.e_tot


@pytest.mark.parametrize("bond_dim", [4, 16])
def test_going_on_at_another_bond_dimension(bond_dim, h8_run, h8_hamiltonian, chkfile):
    opt = (
        Optimizer(h8_hamiltonian, bond_dim=bond_dim, max_cycle=1, verbose=0).restore(chkfile).run()
    )
    assert opt._best.mps.bond_dim == bond_dim
    assert np.sign(h8_run.e_tot - opt.e_tot) == np.sign(bond_dim - 8)


def test_another_hamiltonian(h8_run, h8, h8_hamiltonian, chkfile):
    own = h8_hamiltonian
    shifted = Hamiltonian(own.h1 + 0.01 * np.eye(8), own.eri, 8, own.ecore)
    with pytest.raises(InputError, match="another Hamiltonian.*strict=False"):
        Optimizer(shifted).restore(chkfile)
    opt = Optimizer(shifted, verbose=0).restore(chkfile, strict=False)
    assert opt.e_tot == pytest.approx(h8_run.e_tot + 0.08, abs=1e-9)
    assert opt.run(max_cycle=1).e_tot <= h8_run.e_tot + 0.08 + 1e-9
    with pytest.raises(InputError, match="another Hamiltonian, with 8 orbitals"):
        Optimizer(lattice.hubbard(3, 2, 4)).restore(chkfile, strict=False)
    with pytest.raises(InputError, match="symmetry='su2'"):
        Optimizer(h8, symmetry="sz").restore(chkfile)


def test_rounded_integrals_are_the_same_hamiltonian(h8_run, h8_hamiltonian, chkfile):
    own = h8_hamiltonian
    opt = Optimizer(Hamiltonian(own.h1.round(7), own.eri.round(7), 8, own.ecore + 5e-6)).restore(
        chkfile
    )
    assert len(opt.history) == len(h8_run.history)
    assert opt.e_tot == pytest.approx(h8_run.e_tot + 5e-6, abs=1e-6)


def test_damage_is_refused_or_harmless(h8_run, h8_hamiltonian, chkfile):
    data, rng, refused = chkfile.read_bytes(), np.random.default_rng(0), 0
    for at in rng.integers(len(data), size=100):
        chkfile.write_bytes(
            data[:at] if at % 10 == 0 else data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]
        )
        try:
            opt = Optimizer(h8_hamiltonian).restore(chkfile)
        except InputError:
            refused += 1
        else:
            assert np.array_equal(opt.u, h8_run.u)
            assert_same_history(opt.history, h8_run.history)
    assert refused > 30


def test_a_newer_format_is_neither_read_nor_overwritten(h8_hamiltonian, chkfile, no_worker):
    with h5py.File(chkfile, "r+") as file:
        file["gradbea"].attrs["format_version"] = 99
    opt = Optimizer(h8_hamiltonian, chkfile=chkfile)
    for action in (opt.restore, opt.kernel):
        with pytest.raises(InputError, match="newer"):
            action()


def test_a_file_that_is_no_hdf5_is_not_overwritten(h8_file, no_worker):
    with pytest.raises(InputError, match="no HDF5"):
        Optimizer.from_fcidump(h8_file, chkfile=h8_file).run()


def test_sharing_pyscfs_chkfile(tmp_path):
    mf = scf.RHF(hydrogen_chain(4, 1.5)).run(chkfile=str(tmp_path / "shared.chk"))
    opt = Optimizer(mf, bond_dim=3, max_cycle=3, chkfile=mf.chkfile).run()
    assert np.array_equal(scf.chkfile.load_scf(mf.chkfile)[1]["mo_coeff"], mf.mo_coeff)
    mf.dump_chk(vars(mf))
    assert np.array_equal(Optimizer(mf).restore(mf.chkfile).mo_coeff, opt.mo_coeff)


def test_a_full_disk_loses_nothing(h8_run, h8_hamiltonian, chkfile, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    undisturbed = Optimizer(h8_hamiltonian, max_cycle=9, verbose=0).restore(chkfile).run()
    monkeypatch.setattr(os, "fsync", full)
    opt = Optimizer(h8_hamiltonian, chkfile=chkfile, max_cycle=9, verbose=0).restore()
    with pytest.warns(UserWarning, match="No space left"):
        opt.run()
    assert len(opt.history) == 10
    assert opt.e_tot == pytest.approx(undisturbed.e_tot, abs=1e-9)
    assert_same_history(Optimizer(h8_hamiltonian).restore(chkfile).history, h8_run.history)
    assert list(chkfile.parent.iterdir()) == [chkfile]


def test_ctrl_c_waits_for_the_checkpoint(h8_run, h8_hamiltonian, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    with stop_signals_call(signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        checkpoint.save(tmp_path / "chk", checkpoint.load(h8_run.chkfile))
    assert Optimizer(h8_hamiltonian).restore(tmp_path / "chk").e_tot == h8_run.e_tot


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("su2", lattice.hubbard(5, 1, 4)),
        ("unrestricted", lattice.hubbard(3, 2, 4)),
        ("spinless", lattice.spinless_ttv(3, 3, 0.4, 0.8)),
    ],
)
def test_files_of_format_1_still_open_and_go_on(name, model):
    opt = Optimizer(model, verbose=0).restore(FIXTURES / f"checkpoint-1-{name}.h5")
    assert (opt.bond_dim, len(opt.history), opt.stop_reason) == (4, 4, "max_cycle")
    u = read_rotation(FIXTURES / f"rotation-1-{name}.txt")
    assert u.squeeze() == pytest.approx(opt.u, abs=1e-15)
    before, history = opt.e_tot, opt.history
    assert recomputed(opt, model) == pytest.approx(before, abs=1e-9)
    opt.run(max_cycle=20)
    assert_same_history(opt.history[:4], history)
    assert recomputed(opt, model) == pytest.approx(opt.e_tot, abs=1e-9)
    assert opt.e_tot < before - 1e-6


@pytest.mark.parametrize("name", ["trial", "first-dmrg", "descent", "ordering", "swap"])
def test_files_of_format_2_still_open_and_go_on(name):
    """Each was written in the middle of a stage."""
    model = lattice.hubbard(3, 2, 4)
    opt = Optimizer(model, verbose=0).restore(FIXTURES / f"checkpoint-2-{name}.h5")
    before, done = opt.e_tot, len(opt.history)
    assert recomputed(opt, model) == pytest.approx(before, abs=1e-9)
    assert len(opt.run(max_cycle=done + 2).history) == done + 3
    assert recomputed(opt, model) == pytest.approx(opt.e_tot, abs=1e-9)


def test_a_file_of_format_2_from_within_dmrg_goes_on():
    model = lattice.hubbard(3, 2, 4)
    opt = Optimizer(model, verbose=0).restore(FIXTURES / "checkpoint-2-ladder.h5")
    assert (opt.accuracy, opt.stop_reason) == (1e-6, "max_bond_dim")
    finished, begun = opt.dmrg([6, 8])
    assert finished.energy == pytest.approx(-3.4481281346634844, abs=1e-13)
    assert exact_energy(model) < begun.energy < -3.58507


def test_a_file_of_format_4_from_within_the_check_goes_on(tmp_path):
    """Two rings with the wrong share of the electrons, and the rival that has the right one."""
    path = shutil.copy(FIXTURES / "checkpoint-4-rival.h5", tmp_path / "chk")
    assert checkpoint.load(path).state.memory.candidate is not None
    opt = Optimizer(two_rings(), accuracy=1e-3, chkfile=path, verbose=0)
    assert opt.restore().e_tot == pytest.approx(-4.976118, abs=1e-6)
    assert opt.run().converged and opt.e_tot == pytest.approx(-5.266948, abs=1e-6)


def test_a_file_of_format_4_still_has_an_estimate_of_the_exact_energy(no_worker):
    model = lattice.hubbard(5, 2, 4)
    opt = Optimizer(model, verbose=0).restore(FIXTURES / "checkpoint-4-accuracy.h5")
    assert opt.converged and opt.e_tot == pytest.approx(-6.8018461367, abs=1e-9)
    assert abs(opt.extrapolation.energy + 6.805335) < opt.extrapolation.error < 0.01


def test_a_file_of_format_5_goes_on_with_its_spare_roots(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-5-spare-roots.h5", tmp_path / "chk")
    assert checkpoint.load(path).state.memory.spare.joint.nroots == 3
    opt = Optimizer(lattice.hubbard(4, 2, 40, nelec=(4, 3)), chkfile=path, verbose=0).restore()
    assert opt.e_tot == pytest.approx(-2.9956325935, abs=1e-9) and not opt.converged
    assert opt.run().converged and opt.e_tot == pytest.approx(-2.995633, abs=1e-5)


def test_a_file_of_format_5_has_the_measured_error(no_worker):
    opt = Optimizer(lattice.hubbard(8, 1, 4, periodic=False), verbose=0)
    fit = opt.restore(FIXTURES / "checkpoint-5-errors.h5").extrapolation
    assert fit[:2] == pytest.approx((-4.2391871115, 0.0036808338), abs=1e-9)


def test_a_file_of_format_6_has_its_estimate_and_its_pace(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-6-pace.h5", tmp_path / "chk")
    assert checkpoint.load(path).state.pace.measured_at == 32
    opt = Optimizer(lattice.hubbard(10, 1, 4, periodic=False), chkfile=path, verbose=0).restore()
    assert opt.extrapolation[:2] == pytest.approx((-5.3806190714, 1.43257e-6), abs=1e-9)
    assert opt.run(bond_dim=400).converged and opt.e_tot == pytest.approx(-5.3806188, abs=1e-7)


def test_a_checkpoint_that_the_script_has_open(h8_run, h8_hamiltonian, chkfile):
    for mode in ("r", "r+"):
        with h5py.File(chkfile, mode) as file:
            opt = Optimizer(h8_hamiltonian, chkfile=chkfile, verbose=0).restore().run()
            assert opt.e_tot == file["gradbea/best/energy"][0] == h8_run.e_tot


@pytest.mark.parametrize(
    "options", [{"seed": 1}, {"renyi": 1}, {"method": "swap"}, {"start": "auto"}, {"bond_dim": 6}]
)
def test_an_option_may_be_set_before_or_after_restore(options, h8_run, h8_hamiltonian, chkfile):
    common = {"max_cycle": 1 if "bond_dim" in options else 8, "verbose": 0}
    before = Optimizer(h8_hamiltonian, **common, **options).restore(chkfile).run()
    after = Optimizer(h8_hamiltonian).restore(chkfile).run(**common, **options)
    assert (before.e_tot, before.bea, len(before.history)) == (after.e_tot, after.bea, 9)
    assert_same_history(after.history[:7], h8_run.history)


def test_the_symmetry_cannot_change_after_restore_either(h8_hamiltonian, chkfile, no_worker):
    with pytest.raises(InputError, match="symmetry='su2'"):
        Optimizer(h8_hamiltonian).restore(chkfile).run(symmetry="sz")
