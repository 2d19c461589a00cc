import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import h5py
import numpy as np
import pytest
from pyscf import ao2mo, mcscf
from systems import ROOT, in_process, mean_field, random_hamiltonian, shared, water

from pyscf_gradbea import GradBEAOrbitalOptimizer, InputError
from pyscf_gradbea.benchmark import dimer, femoco
from pyscf_gradbea.benchmark.cases import CASES
from pyscf_gradbea.benchmark.download import PublishedFile, fetch

CONTENT = b"hello\n"
GIT_BLOB = "ce013625030ba8dba906f756967f9e9ca394464a"  # from git hash-object


@pytest.fixture
def served(tmp_path, monkeypatch):
    (tmp_path / "served").mkdir()
    (tmp_path / "served" / "file").write_bytes(CONTENT)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("GRADBEA_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "served" / "file"
        server.shutdown()


@pytest.mark.parametrize("checksum", [GIT_BLOB, hashlib.sha256(CONTENT).hexdigest()])
def test_download_is_checked_and_cached(served, checksum):
    with pytest.raises(InputError, match="published checksum"):
        fetch(PublishedFile("file", checksum[::-1]))
    path = fetch(PublishedFile("file", checksum))
    served.unlink()
    assert fetch(PublishedFile("file", checksum)).read_bytes() == CONTENT
    path.write_bytes(b"changed")
    with pytest.raises(InputError, match="delete it"):
        fetch(PublishedFile("file", checksum))


def test_a_failed_download_says_what_to_do(served, capsys):
    message = in_process(capsys, "benchmark", "fe2s2", status=2)
    assert "/Fe2S2/fe2s2" in message
    assert f"save it as {served.parents[1] / 'cache' / 'pyscf-gradbea' / 'fe2s2'}" in message


def test_a_subspace_is_pyscfs_active_space():
    mf = mean_field(water())
    whole, mc = GradBEAOrbitalOptimizer(mf)._run.hamiltonian, mcscf.CASCI(mf, 4, 4)
    found, (h1, ecore) = dimer.subspace(whole, np.eye(7)[:, :3], np.eye(7)[:, 3:]), mc.get_h1eff()
    assert (found.nelec, found.ecore) == ((2, 2), pytest.approx(ecore, abs=1e-10))
    assert found.h1 == pytest.approx(h1, abs=1e-10)
    assert found.eri == pytest.approx(ao2mo.restore(8, mc.get_h2eff(), 4), abs=1e-10)


def test_the_dimers_files_are_checked(served, capsys):
    (served.parent / "mf-1").mkdir()
    (served.parent / "mf-1" / "mf.chk").write_bytes(CONTENT)
    assert "published checksum" in in_process(capsys, "benchmark", "dimer55", status=2)


def test_the_femo_cofactor_is_checked_and_read_as_published(served, capsys, monkeypatch):
    (published := served.parent / "eri_reiher.h5").write_bytes(CONTENT)
    assert "published checksum" in in_process(capsys, "benchmark", "femoco", status=2)
    model = random_hamiltonian(np.random.default_rng(0), 4, (2, 2))
    with h5py.File(published, "w") as file:
        file.update(h0=model.h1, eri=ao2mo.restore(1, model.eri, 4), ecore=-1.5)
    monkeypatch.setattr(femoco, "NELEC", 4)
    found = CASES["femoco"]._replace(norb=4).hamiltonian(published)
    assert (found.ecore, found.eri) == (-1.5, pytest.approx(model.eri))
    message = in_process(capsys, "benchmark", "femoco", "--fcidump", published, status=2)
    assert "has 4 orbitals, but this benchmark has 54" in message


@pytest.mark.long
def test_runs_resume_stand_side_by_side_and_verify(tmp_path, capsys):
    common = "benchmark", "ttv4", "-D", 6, "-o", tmp_path, "--json"
    first = in_process(capsys, *common, "--method", "paper", "--max-cycle", 1)["runs"][0]
    in_process(capsys, *common, "--method", "swap", "--max-cycle", 1)
    paper, swap = in_process(capsys, *common, "--method", "paper", "--max-cycle", 3)["runs"]
    assert (paper["cycles"], swap["cycles"]) == (3, 1)
    assert paper["energy"] < first["energy"]
    assert f"{swap['energy']:.6f}" in (tmp_path / "results.md").read_text()
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")
    found = in_process(
        capsys, "benchmark", "ttv4", "--verify", tmp_path / f"{paper['run']}.h5", "--json"
    )
    assert found["energy"] == pytest.approx(found["stored_energy"], abs=1e-9)


def test_a_record_holds_the_best_state_alone_and_a_run_goes_on_from_it(tmp_path, capsys):
    common = "benchmark", "ttv4", "-D", 6, "--threads", 1, "--json", "-o", tmp_path
    record = tmp_path / "record"
    (row,) = in_process(capsys, *common, "--max-cycle", 6, "--record", record)["runs"]
    own = tmp_path / f"{row['run']}.h5"
    with h5py.File(record) as file, h5py.File(own) as whole:
        assert len(file["gradbea/states"]) == 1 < len(whole["gradbea/states"])
    verify = "benchmark", "ttv4", "--threads", 1, "--json", "--verify"
    assert in_process(capsys, *verify, record, "--record", tmp_path / "copy") == pytest.approx(row)
    assert "new file" in in_process(capsys, *verify, own, "--record", record, status=2)
    (tmp_path / "copy").replace(own)
    (later,) = in_process(capsys, *common, "--max-cycle", 12)["runs"]
    assert later["cycles"] == 12
    assert later["energy"] < row["energy"]


def test_a_record_under_another_runs_name_is_refused_and_kept(tmp_path, capsys):
    common = "benchmark", "ttv4", "-D", 4, "--threads", 1, "--json", "-o", tmp_path
    record = tmp_path / "gradbea-spinless-D4-seed0.h5"
    in_process(capsys, *common, "--max-cycle", 1, "--conv-tol", 0, "--record", record)
    before = record.read_bytes()
    assert "gradbea-spinless-D4-seed0-conv_tol=0.0.h5" in in_process(capsys, *common, status=2)
    assert record.read_bytes() == before


@pytest.mark.long
def test_a_run_with_other_settings_is_never_resumed(tmp_path, capsys):
    """On one thread, since rounding picks among the lattice's degenerate states."""
    common = "benchmark", "ttv4", "-D", 4, "--max-cycle", 5, "--threads", 1, "--json", "-o"
    (refined,) = in_process(capsys, *common, tmp_path)["runs"]
    (alone,) = in_process(capsys, *common, tmp_path / "alone", "--no-refine")["runs"]
    rows = in_process(capsys, *common, tmp_path, "--no-refine")["runs"]
    assert {row["run"]: row["energy"] for row in rows} == {
        "gradbea-spinless-D4-seed0": refined["energy"],
        "gradbea-spinless-D4-seed0-refine=False": alone["energy"],
    }
    assert abs(refined["energy"] - alone["energy"]) > 1e-4


@pytest.mark.parametrize(
    "record",
    [
        "ttv10",
        "ttv10_paper",
        "hubbard8",
        "hubbard8_paper",
        "fe4s4_sz",
        "fe4s4_su2",
        "fe4s4_paper",
        "fe2s2",
    ],
)
def test_shipped_records_open_and_are_the_documented_ones(record):
    name = record.split("_")[0]
    case, source = CASES[name], {"fe4s4": "fe4s4_standin", "fe2s2": "fe2s2"}.get(name)
    path = shared(f"data/{source}.fcidump.gz") if source else None
    opt = GradBEAOrbitalOptimizer(case.hamiltonian(path), verbose=0)
    opt.restore(ROOT / "benchmarks" / "results" / f"{record}.h5")
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    (row,) = [line for line in page.splitlines() if line.startswith(f"| `{record}.h5`")]
    assert f"| `{opt.symmetry}`, {case.bond_dim} |" in row
    assert f"| \N{MINUS SIGN}{-opt.e_tot:.4f}" in row
    assert opt.bond_dim == case.bond_dim
