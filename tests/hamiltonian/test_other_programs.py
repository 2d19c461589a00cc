"""Files as other programs write them, and ours in their readers."""

import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pyscf.tools.fcidump
import pytest
from oracles import exact_energy
from pyscf import ao2mo, fci, gto, mcscf, scf
from pyscf.tools.fcidump import from_integrals, from_scf
from pyscf.tools.fcidump import read as pyscfs_read
from systems import mean_field, molecule, random_hamiltonian, random_rotation, shared, water

from pyscf_gradbea import GradBEAOrbitalOptimizer, Hamiltonian, InputError, fcidump, lattice
from pyscf_gradbea.hamiltonian.hamiltonian import group_of, with_point_group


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
        rows = [
            (4, 1, 1, 1, 1),
            (1, 2, 1, 1, 1),
            (mirror, 1, 1, 2, 1),
            (-1, 2, 1, 0, 0),
            (0, 0, 0, 0, 0),
        ]
        lines = (f"{unit * value:.16e} {i} {j} {k} {l}\n" for value, i, j, k, l in rows)
        (tmp_path / "f").write_text("&FCI NORB=2,NELEC=2 /\n" + "".join(lines))
        return fcidump.read(tmp_path / "f")

    assert read(1 + 2e-5).eri[1] / unit == pytest.approx(1 + 1e-5, abs=1e-12)
    with pytest.raises(InputError, match="transcorrelated"):
        read(1.01)
    with pytest.raises(InputError, match="not symmetric"):
        Hamiltonian(unit * np.array([[0, 1], [1.01, 0]]), np.zeros(6), 2)


def test_trexios_open_shell_with_all_alpha_orbitals_first(tmp_path):
    mf = scf.UHF(molecule("H 0 0 0; H 0 0 0.9; H 0 0 2", spin=1)).run()
    orbitals, same = np.hstack(mf.mo_coeff), np.kron(np.eye(2), np.ones((3, 3)))
    h1 = orbitals.T @ mf.get_hcore() @ orbitals * same
    eri = ao2mo.restore(1, ao2mo.full(mf.mol, orbitals), 6) * np.multiply.outer(same, same)
    from_integrals(str(path := tmp_path / "f"), h1, eri, 6, 3, mf.energy_nuc(), 1)
    path.write_text(path.read_text().replace("ISYM=1,", "ISYM=1,UHF=.TRUE.,"))
    assert exact_energy(fcidump.read(path)) == pytest.approx(-1.5727350866, abs=1e-9)


def test_psi4s_irreps_of_spin_orbitals():
    model = fcidump.read(shared("fcidump/psi4_ne_uhf-interleaved.fcidump"))
    group = group_of(with_point_group(model, None))
    assert group.orbsym == (0, 0, 0, 0, 0, 3, 5, 6, 4, 4, 2, 2, 1, 1) and group.wfnsym == 0


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A folder with our file of water in optimized orbitals, and FCI's energy."""
    mc, folder = mcscf.CASCI(mean_field(water(symmetry=True)), 6, 8), tmp_path_factory.mktemp("out")
    opt = GradBEAOrbitalOptimizer(mc, bond_dim=6, max_cycle=2).run()
    opt.to_fcidump(folder / "FCIDUMP")
    opt.to_fcidump(folder / "psi4", dialect="psi4")
    return folder, pytest.approx(mc.kernel()[0], abs=1e-6)


def test_our_file_in_pyscf(written):
    found = pyscfs_read(str(written[0] / "FCIDUMP"), verbose=False)
    integrals = found["H1"], found["H2"], found["NORB"], found["NELEC"]
    assert fci.direct_spin1.kernel(*integrals, ecore=found["ECORE"])[0] == written[1]


def test_our_file_in_block2s_driver(written):
    script = """
from pyblock2.driver.core import DMRGDriver
d = DMRGDriver(scratch="driver", n_threads=1)
d.read_fcidump("FCIDUMP", pg="c2v", iprint=0)
d.initialize_system(d.n_sites, d.n_elec, d.spin, orb_sym=d.orb_sym)
print(d.dmrg(d.get_qc_mpo(d.h1e, d.g2e, ecore=d.ecore), d.get_random_mps("KET", 100)))"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=written[0])
    assert float(output.split()[-1]) == written[1]


def test_our_file_in_block2main(written):
    settings = "sym c2v\norbitals FCIDUMP\nnelec 8\nspin 0\nirrep 1\nhf_occ integral\n"
    (written[0] / "conf").write_text(settings + "schedule default\nmaxM 250\nmaxiter 20\n")
    command = sys.executable, Path(sysconfig.get_path("scripts"), "block2main"), "conf"
    output = subprocess.check_output(command, cwd=written[0], text=True)
    assert float(re.search(r"DMRG Energy = *(\S+)", output)[1]) == written[1]


def test_the_header_for_psi4_is_that_of_psi4s_own_file(written):
    def lines(path):
        return re.sub(r"(\d+,)+", "N,", path.read_text().partition("&END")[0]).splitlines()

    assert lines(written[0] / "psi4") == lines(shared("fcidump/psi4_ne_orbital-energies.fcidump"))
    assert exact_energy(fcidump.read(written[0] / "psi4")) == written[1]
    with pytest.raises(InputError, match="dialect"):
        fcidump.write(written[0] / "other", lattice.hubbard(2, 1, 4), dialect="forte")


def test_pyscf_refuses_an_unrestricted_file_and_does_not_misread_it(tmp_path, recwarn):
    rng = np.random.default_rng(0)
    restricted = random_hamiltonian(rng, 3, 2)
    fcidump.write(tmp_path / "f", restricted)
    assert not recwarn
    with pytest.warns(UserWarning, match="PySCF and Dice"):
        fcidump.write(tmp_path / "f", restricted.rotated(random_rotation(rng, 2, 3)))
    with pytest.raises(RuntimeError, match="header"):
        pyscf.tools.fcidump.read(str(tmp_path / "f"), verbose=False)
