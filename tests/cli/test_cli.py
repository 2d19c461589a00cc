import contextlib
import json
import os
import pty
import shutil
import signal
import subprocess
import termios
import time
from functools import partial

import numpy as np
import pytest
from kill_runs import VICTIMS, kill_once
from oracles import exact_energy
from systems import GRADBEA, gradbea, in_process, wait_for, workers_of

from pyscf_gradbea import fcidump, lattice
from pyscf_gradbea.cli.parser import build_parser

MODEL = lattice.hubbard(3, 2, 4)
QUICK = "-D", "6", "--max-cycle", "2", "--start", "given"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fcidump.write("in", MODEL)
    return tmp_path


@pytest.mark.parametrize("flags", [(), ("--unrestricted",)])
def test_a_pipeline(flags, capsys, folder):
    found = in_process(
        capsys, "optimize", "in", "-o", "out", "--chkfile", "chk", "--json", *QUICK, *flags
    )
    assert found["e_tot"] < found["e_start"]
    assert (found["bond_dim"], found["norb"], found["cycles"]) == (6, 6, 2)
    assert (found["converged"], found["stop_reason"]) == (False, "max_cycle")
    assert found["symmetry"] == ("sz" if flags else "su2")
    assert exact_energy(fcidump.read("out")) == pytest.approx(exact_energy(MODEL))

    np.save("u.npy", np.loadtxt(found["rotation"]).reshape(-1, 6, 6))
    for rotation in (found["rotation"], "chk", "u.npy"):
        in_process(capsys, "rotate", "in", rotation, "-o", "again")
        assert (folder / "again").read_bytes() == (folder / "out").read_bytes()

    assert in_process(capsys, "info", "chk", "--json")["e_tot"] == found["e_tot"]
    assert in_process(capsys, "info", "out", "--json")["layout"] == (
        "blocks" if flags else "restricted"
    )
    ladder = in_process(capsys, "energy", "in", "--chkfile", "chk", "-D", "6,12", "64", "--json")
    assert [row["bond_dim"] for row in ladder["results"]] == [6, 12, 64]
    assert ladder["results"][0]["energy"] <= found["e_tot"]
    exact = exact_energy(MODEL, total_spin=not flags)  # this lattice's lowest state is a triplet
    assert ladder["extrapolation"]["energy"] == pytest.approx(exact, abs=1e-7)


@pytest.mark.fast
def test_standard_input_and_output(folder):
    done = gradbea("optimize", "-", "-o", "-", *QUICK, input=(folder / "in").read_bytes())
    (folder / "out").write_bytes(done.stdout)
    assert exact_energy(fcidump.read("out")) == pytest.approx(exact_energy(MODEL))
    assert b"BLAS" in done.stderr
    assert b"\r" not in done.stderr


def test_a_terminal_gets_a_bar():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with subprocess.Popen([*GRADBEA, "optimize", "in", "-o", "out", *QUICK], stderr=theirs):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 1000):
                shown += chunk
    assert b"cycle 2 of at most 2" in shown
    assert b"two-site" not in shown


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("optimize missing -o out", "No such file"),
        ("optimize . -o out", "directory"),
        ("optimize in -o in", "both the input and the output"),
        ("optimize in -o link", "both the input and the output"),
        ("optimize in -o out --chkfile out", "both the output and the chkfile"),
        ("optimize in -o nowhere/out", "cannot write"),
        ("optimize in -o .", "directory"),
        ("optimize in -o - --json", "standard output"),
        ("optimize in -o out --resume", "--chkfile"),
        ("optimize in -o out -D 0", "bond_dim"),
        ("optimize in -o out --nelec 13", "impossible"),
        ("optimize in -o out --start best", "auto, given or a rotation file"),
        ("optimize in -o out --symmetry spinless", "fully polarized"),
        ("optimize in -o out --max-memory 1", "max_memory"),
        ("optimize in -o out --chkfile matrix --resume", "no HDF5"),
        ("energy in -D 8 -3", "bond_dim"),
        ("rotate in matrix -o out", r"shape (6, 6)"),
        ("rotate in in -o out", "numbers"),
        ("info matrix", "line 1"),
        ("plot in", "no checkpoint"),
    ],
)
def test_mistakes(arguments, cause, capsys, folder, no_worker):
    (folder / "link").symlink_to("in")
    np.savetxt("matrix", np.eye(3))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    message = in_process(capsys, *arguments.split(), status=2)
    assert message.startswith("error: ")
    assert cause in message
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def started(arguments, **pipes):
    """With SIGHUP at its default, even if the tests run under nohup."""
    reset = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)
    return subprocess.Popen([*GRADBEA, *arguments.split()], preexec_fn=reset, **pipes)


def test_a_signal_keeps_the_finished_energies():
    fcidump.write("large", lattice.hubbard(4, 4, 4))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with started("energy large -D 8 16 600 --json", **pipes) as job:
        try:
            next(line for line in job.stderr if line.startswith("D =    16"))
            job.terminate()
            found = json.loads(job.communicate(timeout=60)[0])
        finally:
            job.kill()
    assert job.returncode == 0
    assert [row["bond_dim"] for row in found["results"]] == [8, 16]
    assert (found["bond_dim"], found["e_tot"]) == (16, found["results"][1]["energy"])


@pytest.mark.parametrize("log", ["a full disk", "a closed pipe"])
def test_a_log_that_cannot_be_written_loses_nothing(log):
    with open("/dev/full", "wb") as full:
        stream = full if log == "a full disk" else subprocess.PIPE
        with started("optimize in -o out --verbose 4 " + " ".join(QUICK), stderr=stream) as job:
            if job.stderr:
                job.stderr.close()
    assert job.returncode == 0
    assert exact_energy(fcidump.read("out")) == pytest.approx(exact_energy(MODEL))


def test_every_option_has_a_line_of_help():
    (commands,) = build_parser()._subparsers._group_actions
    actions = [action for command in commands.choices.values() for action in command._actions]
    assert len(actions) > 50
    assert [action.dest for action in actions if not action.help] == []


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1])
def test_a_signal_saves_the_best_result(number, folder, capsys):
    arguments = "optimize in -o out -D 6 --conv-tol 0 --max-cycle 100000 --chkfile chk --json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with started(arguments, **pipes) as job:
        try:
            wait_for((folder / "chk").exists)
            if number == signal.SIGTERM:  # as a scheduler sends it: to every process of the job
                for worker in workers_of(job.pid):
                    worker.send_signal(number)
                time.sleep(0.2)
            job.send_signal(number)
            output, errors = job.communicate(timeout=60)
        finally:
            job.kill()
    assert job.returncode == 0
    assert "warning: stopped" in errors
    found, saved = json.loads(output), in_process(capsys, "info", "chk", "--json")
    assert found["stop_reason"] == saved["stop_reason"] == "interrupted"
    assert found["e_tot"] == saved["e_tot"]
    assert exact_energy(fcidump.read("out")) == pytest.approx(exact_energy(MODEL))


@pytest.mark.parametrize("victim", VICTIMS)
@pytest.mark.long
def test_kill_9(victim, folder):
    assert kill_once(folder, victim, 0.1 * len(victim), after_checkpoint=True) > 0


@pytest.mark.long
def test_two_jobs_in_one_folder(capsys):
    fcidump.write("other", lattice.hubbard(3, 2, 8))
    commands = [
        ["optimize", name, "-o", f"{name}.out", "--json", *QUICK] for name in ("in", "other")
    ]
    jobs = [subprocess.Popen([*GRADBEA, *command], stdout=subprocess.PIPE) for command in commands]
    together = [json.loads(job.communicate()[0])["e_tot"] for job in jobs]
    assert together == [in_process(capsys, *command)["e_tot"] for command in commands]


def test_a_run_without_an_output_keeps_its_rotation(h8_file, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (taken := tmp_path / "h8.fcidump.rotation.txt").write_text("mine")
    command = "optimize", h8_file, "-D", 4, "--start", "given", "--max-cycle", 1, "--json"
    name = in_process(capsys, *command)["rotation"]
    assert (name, taken.read_text()) == ("h8.fcidump-2.rotation.txt", "mine")
    assert np.loadtxt(name).shape == (8, 8)


def test_the_spins_of_a_file_whose_own_spin_is_impossible(tmp_path, capsys):
    fcidump.write(path := tmp_path / "in", model := lattice.hubbard(5, 1, 4, periodic=False))
    path.write_text(path.read_text().replace("MS2=1", "MS2=0"))
    found = in_process(capsys, "spins", path, "--spins", 1, 3, "--json")
    assert found["energies"][0] == pytest.approx(exact_energy(model), abs=1e-6)
    assert found["heisenberg"]["residual"] is None
    assert "--spin" not in in_process(capsys, "spins", path, "--spins", 0, 2, status=2)


@pytest.mark.parametrize("kind", ["tar", "gztar", "xztar", "zip"])
def test_an_archive_is_refused_as_one(kind, h8_file, tmp_path, capsys):
    archive = shutil.make_archive(tmp_path / "packed", kind, h8_file.parent, h8_file.name)
    assert "archive" in in_process(capsys, "info", archive, status=2)
