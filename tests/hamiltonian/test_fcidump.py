import gzip
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from dialects import LAYOUTS, write_dialect
from fuzz_fcidump import fuzz
from pyscf import ao2mo
from pyscf.tools import fcidump as pyscf_fcidump
from systems import (
    SHARED,
    hydrogen_chain,
    in_process,
    mean_field,
    random_hamiltonian,
    random_rotation,
    shared,
    water,
)

from pyscf_gradbea import Hamiltonian, InputError, fcidump, lattice
from pyscf_gradbea.hamiltonian import text
from pyscf_gradbea.hamiltonian.fcidump import reader, records
from pyscf_gradbea.hamiltonian.interaction import ProductInteraction

INDEX = SHARED / "fcidump" / "index.json"
ENTRIES = json.loads(INDEX.read_text()) if INDEX.exists() else [{"file": "index.json"}]
HEADER = "&FCI NORB=2,NELEC=2,MS2=0\n&END\n"
BODY = "4.0 1 1 1 1\n4.0 2 2 2 2\n-1.0 2 1 0 0\n0.5 0 0 0 0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "in").write_bytes(content if isinstance(content, bytes) else content.encode())
        return fcidump.read(tmp_path / "in", **options)

    return read


def assert_same(found, expected, tolerance=1e-14):
    assert (found.nelec, found.spin_free) == (expected.nelec, expected.spin_free)
    values = [
        np.concatenate([[x.ecore], x.h1.ravel(), *map(np.ravel, x.eri)]) for x in (found, expected)
    ]
    np.testing.assert_allclose(*values, rtol=0, atol=tolerance)


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["file"])
def test_files_of_other_programs(entry, capsys):
    path = shared(f"fcidump/{entry['file']}")
    (alpha, beta), options = entry["sector"], []
    if entry["must_refuse"] or not entry["header_ok"]:
        message = in_process(capsys, "info", path, status=2)
        assert "line " in message
        assert ("not supported" if entry["must_refuse"] else "--nelec and --spin") in message
        options = ["--nelec", alpha + beta, "--spin", alpha - beta]
    if entry["must_refuse"]:
        in_process(capsys, "energy", path, *options, status=2)
    elif entry["energy"] is None:
        found = in_process(capsys, "info", path, "--json")
        assert (found["norb"], found["nelec"]) == (entry["norb"], entry["sector"])
    else:
        found = in_process(capsys, "energy", path, "-D", 600, "--json", *options)
        assert found["e_tot"] == pytest.approx(entry["energy"], abs=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("compiled", [True, False])
def test_random_dialects_read_back_the_same(layout, compiled, read, monkeypatch):
    if not compiled:
        monkeypatch.setattr(records, "_scanner", lambda: None)
        monkeypatch.setattr(text, "CHUNK_BYTES", 997)
    for seed in range(60):
        rng = np.random.default_rng([seed, compiled])
        norb = int(rng.integers(1, 5))
        expected = random_hamiltonian(
            rng, norb, (rng.integers(1, norb + 1), rng.integers(norb + 1))
        )
        if layout != "restricted":
            expected = expected.rotated(random_rotation(rng, 2, norb))
        assert_same(read(write_dialect(rng, expected, layout)), expected)


@pytest.mark.fast
def test_damaged_files_are_read_or_refused():
    assert 200 < fuzz(seed=0, rounds=50) < 990


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "4. 4*1\n4 4*2\n-.1+1 +1 2 2*0 / the hopping\n5q-1 0 0 0 0",
        HEADER + BODY.replace("-1.0 2 1", "-1.0\n2 1\n"),
        HEADER + BODY.replace(" ", ";").replace(".", ","),
        HEADER + BODY.replace("-", "\u2212").replace(" ", "\u00a0"),
        HEADER + BODY + BODY,
        HEADER + "0.0 0 0 0 0\n" + BODY + "0.0 0 0 0 0\n",
        "NORB=2 NELEC=2\n4 1 1 1 1\n4 2 2 2 2\n-1 1 2 0 0\n.5 0 0 0 0\n",
        "&FCI NORB=2,NELEC=2,ORBSYM=1,\n1\n4 1 1 1 1 /\n4 2 2 2 2\n-1 1 2 0 0\n.5 0 0 0 0\n",
    ],
)
def test_unusual_but_clear_files(content, read):
    dimer = lattice.hubbard(2, 1, 4)
    assert_same(read(content), Hamiltonian(dimer.h1, dimer.eri, 2, 0.5))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no integrals"),
        (HEADER + BODY[:24], "line 4: .*probably cut off"),
        (HEADER + BODY[:-4], "line 6: .*cut off"),
        *(((HEADER + BODY).encode(x), "Save it as UTF-8") for x in ("utf-32", "utf-16-le")),
        (gzip.compress((HEADER + BODY).encode())[:-10], "damaged or cut off"),
        (HEADER + BODY + "(1.0, 0.2) 1 1 2 2\n", "line 7: .*imaginary"),
        (HEADER + BODY + "-1.1 1 2 0 0\n", "line 7: .*line 5"),
        (HEADER + BODY + "0.6 0 0 0 0\n", "line 7: .*core energy"),
        (HEADER + BODY + "0.1 2 1 1 1\n0.2 1 1 1 2\n", "line 8: .*line 7"),
        (HEADER + BODY + "nan 1 1 2 2\n", "line 7: .*not a finite number"),
        (HEADER + BODY + "******** 1 1 2 2\n", "line 7: .*not a finite number"),
        (HEADER + BODY + "0,5 1 1 2 2\n", "line 7: .*decimal comma"),
        (HEADER + BODY + "0.5,1,,1,2,2\n", "line 7: .*empty field"),
        (HEADER + "0.5 1 1 2\n" + BODY, "line 3: expected a value and four indices"),
        (HEADER + BODY + "0.5 1 1 2 2 1 1\n", "line 7: expected a value and four indices"),
        (HEADER + BODY + "0.5 0 0 1 1\n", "line 7: .*count from 1"),
        (HEADER + BODY + "0.5 1 1 5 5\n", "line 7: .*out of range"),
        (HEADER + BODY + "0.5 1 1 3 3\n", "line 7: .*NORB is wrong"),
        (HEADER + BODY + "0.5 3 1 0 0\n", "line 7: .*flips a spin"),
        (HEADER + BODY + HEADER + BODY, "line 7"),
        (HEADER.replace("MS2=0", "UHF=T") + BODY, "line 5: .*flips a spin"),
        (HEADER.replace("MS2=0", "MS2=0,IUHF=1") + BODY, "only 1 are closed"),
        (HEADER.replace("MS2=0", "UHF=maybe") + BODY, "true or false"),
        (HEADER.replace("MS2=0", "TREL=.TRUE.") + BODY, "spinors"),
        (HEADER.replace("MS2=0", "MS2=1") + BODY, "line 1: .*--nelec and --spin"),
        (HEADER.replace("MS2=0", "NORB=3") + BODY, "set twice"),
        (HEADER.replace("NELEC=2", "NELEC=0") + BODY, "placeholder"),
        (BODY, "no header"),
        (HEADER.replace("NORB=2", "NORB=100000") + BODY, "limit of 1 to 1000 orbitals"),
        (HEADER + BODY + " " * (3 << 20), "line 7 is longer than the limit"),
        (gzip.compress((HEADER + BODY).encode() + b"\n" * (40 << 20), 1), "larger, unpacked"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 32 else "file",
)
def test_refusals(content, cause, read):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_an_oversized_file_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", 10)
    monkeypatch.setattr(reader, "read_stream", None)
    with pytest.raises(InputError, match="larger than the limit"):
        read(HEADER + BODY)


def test_overruling_the_header(read):
    assert read(HEADER + BODY, spin=2).nelec == (2, 0)
    assert read(HEADER + BODY, nelec=3).nelec == (2, 1)
    assert read(HEADER + BODY, nelec=(0, 1)).nelec == (0, 1)
    assert read(BODY, nelec=2).norb == 2


@pytest.mark.parametrize("writer", ["PySCF", "constant first", "ours", "blocks"])
@pytest.mark.filterwarnings("ignore:these integrals depend on spin")
def test_no_file_that_is_cut_off_is_read(writer, read, tmp_path):
    mf, rng = mean_field(hydrogen_chain(3, 1.0)), np.random.default_rng(0)
    pyscf_fcidump.from_scf(mf, str(path := tmp_path / "whole"))
    if writer in ("ours", "blocks"):
        turn = random_rotation(rng, 1 + (writer == "blocks"), 3)
        fcidump.write(path, fcidump.read(path).rotated(turn))
    lines = path.read_text().splitlines(keepends=True)
    if writer == "constant first":
        lines.insert(4, lines.pop())
    whole = "".join(lines).rstrip()
    between_lines = np.cumsum([len(line) for line in lines[:-1]])
    for end in (*between_lines, *rng.integers(len(whole), size=100), *range(-12, 0)):
        with pytest.raises(InputError):
            read(whole[:end])
    assert read(whole).ecore == pytest.approx(mf.energy_nuc())


def test_the_constant_of_a_file_that_states_none(read, tmp_path, capsys):
    pyscf_fcidump.from_scf(mean_field(water()), str(path := tmp_path / "whole"))
    whole, text = fcidump.read(path), path.read_text().rstrip().rpartition("\n")[0] + "\n"
    with pytest.raises(InputError, match="cut off.*--ecore"):
        read(text)
    assert_same(read(text, ecore=whole.ecore), whole)
    assert in_process(capsys, "info", tmp_path / "in", "--ecore", -1.5, "--json")["ecore"] == -1.5
    with pytest.raises(InputError, match="this one has 9.18"):
        fcidump.read(path, ecore=0)
    assert read(HEADER + BODY[:-12]).ecore == 0  # a model


def test_a_last_index_that_may_be_cut_off(read):
    model = "&FCI NORB=12,NELEC=2 /\n-1.0 12 1 0 0\n4.0 12 12 12 12"
    assert read(model).norb == 12
    with pytest.raises(InputError, match="no line end"):
        read(model[:-1])


def test_a_lattice_is_recognized(tmp_path):
    fcidump.write(tmp_path / "f", lattice.spinless_ttv(5, 4, 0.4, 0.8))
    found = fcidump.read(tmp_path / "f")
    assert isinstance(found._interaction, ProductInteraction)
    assert found._interaction.terms.weights.tolist() == [0.8] * 40


@pytest.mark.parametrize("name", ["plain", "packed.gz"])
@pytest.mark.parametrize("exponents", [(-30, 20), (-300, 90)])
def test_every_bit_survives_writing_and_reading(name, exponents, tmp_path):
    rng = np.random.default_rng(0)
    eri = rng.normal(size=22155) * 10.0 ** rng.integers(*exponents, 22155)
    eri[:60] = np.outer([1, 1 - 1e-16, 1 + 2e-16], 10.0 ** np.arange(-10, 10)).ravel()
    expected = Hamiltonian(np.eye(20) / 3, eri, 7, -np.pi)
    fcidump.write(tmp_path / name, expected)
    assert_same(fcidump.read(tmp_path / name), expected, tolerance=0)


def test_pyscf_and_block2_read_our_files(tmp_path):
    rng = np.random.default_rng(0)
    restricted = random_hamiltonian(rng, 4, (3, 1))
    fcidump.write(tmp_path / "r", restricted)
    found = pyscf_fcidump.read(str(tmp_path / "r"), verbose=False)
    assert (found["NELEC"], found["MS2"], len(set(found["ORBSYM"]))) == (4, 2, 1)
    assert_same(Hamiltonian(found["H1"], found["H2"], (3, 1), found["ECORE"]), restricted, 0)

    unrestricted = restricted.rotated(random_rotation(rng, 2, 4))
    fcidump.write(tmp_path / "u", unrestricted)
    assert_same(fcidump.read(tmp_path / "u"), unrestricted, 0)
    script = (
        "import block2; f = block2.FCIDUMP(); f.read('u');"
        "print([f.t(1, 2, 0), f.v(0, 1, 3, 1, 2, 0), f.v(1, 1, 3, 1, 2, 0), f.const_e])"
    )
    values = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
    two_body = [ao2mo.restore(1, block, 4)[3, 1, 2, 0] for block in unrestricted.eri[1:]]
    assert values == pytest.approx([unrestricted.h1[1, 2, 0], *two_body, restricted.ecore])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "out").write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fcidump.write(tmp_path / "out", lattice.hubbard(2, 2, 4))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
