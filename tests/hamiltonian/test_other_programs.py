"""Files as PySCF, DIRAC and MRCC write them, and ours as Psi4 reads them."""

import itertools
import re

import numpy as np
import pytest
from oracles import exact_energy
from pyscf import ao2mo, gto, scf
from pyscf.tools.fcidump import from_scf
from systems import random_hamiltonian, random_rotation

from pyscf_gradbea import Hamiltonian, InputError, fcidump


def records(path):
    return path.read_text().partition("&END\n")[2]


def test_dirac(tmp_path):
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.8", basis="sto-3g", verbose=0)).run()
    h1 = np.kron(mf.mo_coeff.T @ mf.get_hcore() @ mf.mo_coeff, np.eye(2))
    same_spin = np.multiply.outer(np.eye(2), np.eye(2))
    eri = np.kron(ao2mo.restore(1, ao2mo.full(mf.mol, mf.mo_coeff), 2), same_spin)
    rows = [(eri[x], *np.add(x, 1)) for x in np.ndindex(eri.shape) if abs(eri[x]) > 1e-14]
    rows += [(h1[x], *np.add(x, 1), 0, 0) for x in np.ndindex(4, 4) if abs(h1[x]) > 1e-14]
    rows += [(mf.mo_energy[i // 2], i + 1, 0, 0, 0) for i in range(4)]
    header = "&FCI NORB=    4,\n NELEC=    2,\n ORBSYM= 1, 2, 3, 4,\n ISYM= 8,\n IUHF=1,\n&END"
    rows.append((mf.energy_nuc(), 0, 0, 0, 0))
    np.savetxt(tmp_path / "f", rows, "%20.12E%4d%4d%4d%4d", header=header, comments="")
    found = fcidump.read(tmp_path / "f")
    assert (found.norb, found.nelec) == (2, (1, 1))
    assert exact_energy(found) == pytest.approx(-1.1341476667, abs=1e-9)


@pytest.mark.filterwarnings("ignore:these integrals depend on spin")
@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize(
    ("norb", "irreps"), [(1, "1"), (2, "1 2"), (5, " 1 1 2 3 1"), (6, "1 1 1 1 1\n4")]
)
def test_mrcc(norb, irreps, spins, tmp_path):
    rng, path = np.random.default_rng(norb), tmp_path / "fort.55"
    expected = random_hamiltonian(rng, norb, 2).rotated(random_rotation(rng, spins, norb))
    fcidump.write(path, expected)
    path.write_text(f" {norb} 2\n{irreps}\n 150000\n{records(path)}")
    assert exact_energy(fcidump.read(path)) == pytest.approx(exact_energy(expected), abs=1e-12)
    assert fcidump.read(path, spin=0).nelec == (1, 1)


@pytest.mark.parametrize(
    ("top", "cause"),
    [
        ("2 2\n1 1\n-3\n2\n1 2\n2 1\n", "spinors"),
        ("3 2\n1 1\n150000\n", "fort.55"),
        ("&FCI NORB=2,NELEC=2,ORBSYM=\n" + "1,\n" * 6000 + "&END\n", "limit of 5000 lines"),
        ("# a remark\n" * 6000 + "&FCI NORB=2,NELEC=2 /\n", "limit of 5000 lines"),
        (("# " + "x" * 999 + "\n") * 3000 + "&FCI NORB=2,NELEC=2 /\n", "limit of .* 2 MB"),
    ],
    ids=["spinors", "too few irreps", "a long list", "many remarks", "long remarks"],
)
def test_headers_that_are_refused(top, cause, tmp_path):
    (tmp_path / "f").write_text(top + "4.0 1 1 1 1\n-1.0 2 1 0 0\n")
    with pytest.raises(InputError, match=cause):
        fcidump.read(tmp_path / "f")


def test_pyscfs_file_in_a_nearly_dependent_basis(tmp_path):
    atoms = [("H", (0, 0, 1.8 * i)) for i in range(6)]
    mf = scf.RHF(gto.M(atom=atoms, unit="bohr", basis="aug-cc-pvdz", verbose=0)).run()
    from_scf(mf, str(tmp_path / "f"))
    eri = ao2mo.full(mf._eri, mf.mo_coeff)
    assert abs(eri - eri.T).max() > 1e-8
    found = fcidump.read(tmp_path / "f")
    expected = Hamiltonian(found.h1, eri, 6).eri
    assert abs(found.eri - expected).max() < 1e-3 * abs(eri - eri.T).max()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_what_counts_as_symmetric_follows_the_scale(unit, tmp_path):
    def read(mirror):
        rows = [(4, 1, 1, 1, 1), (1, 2, 1, 1, 1), (mirror, 1, 1, 2, 1), (-1, 2, 1, 0, 0)]
        lines = (f"{unit * value:.16e} {i} {j} {k} {l}\n" for value, i, j, k, l in rows)
        (tmp_path / "f").write_text("&FCI NORB=2,NELEC=2 /\n" + "".join(lines))
        return fcidump.read(tmp_path / "f")

    assert read(1 + 2e-5).eri[1] / unit == pytest.approx(1 + 1e-5, abs=1e-12)
    with pytest.raises(InputError, match="transcorrelated"):
        read(1.01)
    with pytest.raises(InputError, match="not symmetric"):
        Hamiltonian(unit * np.array([[0, 1], [1.01, 0]]), np.zeros(6), 2)


def test_our_header_is_one_that_psi4_and_forte_read(tmp_path):
    """They take `&FCI` alone, then one key on each line, with whole numbers for all but UHF."""
    fcidump.write(tmp_path / "f", random_hamiltonian(np.random.default_rng(0), 3, (2, 1)))
    first, *lines = (tmp_path / "f").read_text().splitlines()
    keys = dict(x.split("=") for x in itertools.takewhile(lambda x: x != "&END", lines))
    assert first == "&FCI"
    assert all(re.fullmatch(r"[\d,]+", value) for key, value in keys.items() if key != "UHF")
    found = [keys[key] for key in ("NORB", "NELEC", "MS2", "ORBSYM", "ISYM", "UHF")]
    assert found == ["3,", "3,", "1,", "1,1,1,", "1,", ".FALSE.,"]


def test_our_header_is_one_that_dice_reads(tmp_path):
    """It takes the counts by their place on the first line, and the irreps from the next."""
    fcidump.write(tmp_path / "f", random_hamiltonian(np.random.default_rng(0), 3, (2, 2)))
    lines = (tmp_path / "f").read_bytes().decode().split("\n")
    first, second = (re.split("[, \t=]+", line.strip()) for line in lines[:2])
    assert [x.rstrip() for x in first[:5]] == ["&FCI", "NORB", "3", "NELEC", "4"]
    assert second[:4] == ["ORBSYM", "1", "1", "1"]


def test_an_unrestricted_file_is_written_with_a_warning(tmp_path, recwarn):
    rng = np.random.default_rng(0)
    restricted = random_hamiltonian(rng, 3, 2)
    fcidump.write(tmp_path / "f", restricted)
    assert not recwarn
    with pytest.warns(UserWarning, match="PySCF and Dice"):
        fcidump.write(tmp_path / "f", restricted.rotated(random_rotation(rng, 2, 3)))
