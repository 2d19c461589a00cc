"""States of one irrep, from arrays, molecules and files."""

import re
import subprocess
import sys

import numpy as np
import pytest
from oracles import exact_levels
from pyscf import fci, mcscf, symm
from pyscf.tools import fcidump as pyscfs
from systems import in_process, mean_field, molecule, symmetric_hamiltonian, water

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import Hamiltonian, InputError, fcidump, lattice

ORBSYM = [0, 5, 0, 2, 7, 5]
PLAIN = {"start": "given", "max_cycle": 0, "verbose": 0}


@pytest.fixture(scope="module")
def mf():
    return mean_field(water(symmetry=True))


def fci_energy(mf, wfnsym, ncas=6, nelec=8):
    return mcscf.CASCI(mf, ncas, nelec).set(wfnsym=wfnsym).fix_spin_(ss=0, shift=1).kernel()[0]


@pytest.mark.parametrize("nroots", [1, 2])
@pytest.mark.parametrize(
    ("symmetry", "nelec"), [("su2", (3, 2)), ("su2", (2, 2)), ("sz", (3, 3)), ("spinless", (3, 0))]
)
def test_each_irrep_in_each_symmetry(symmetry, nelec, nroots):
    model = symmetric_hamiltonian(np.random.default_rng(0), ORBSYM, nelec)
    opt = Optimizer(model, symmetry=symmetry, nroots=nroots, **PLAIN)
    for irrep in (0, 2, 5, 7):
        levels = exact_levels(model, symmetry == "su2", ORBSYM, irrep)[:nroots]
        assert opt.run(wfnsym=irrep).e_states == pytest.approx(levels, abs=1e-8)


def test_three_orbitals():
    model = symmetric_hamiltonian(np.random.default_rng(0), [0, 1, 1], (1, 1))
    found = Optimizer(model, wfnsym=1, verbose=0).run().e_tot
    assert found == pytest.approx(exact_levels(model, True, [0, 1, 1], 1)[0])


@pytest.mark.parametrize("options", [{}, {"unrestricted": True}, {"method": "swap"}], ids=str)
def test_orbitals_keep_to_their_irreps_and_the_file_says_so(options, tmp_path):
    mf = mean_field(molecule("N 0 0 0; N 0 0 1.4", symmetry="D2h"))
    mc = mcscf.CASCI(mf, 8, 10)
    opt = Optimizer(mc, wfnsym="B2g", bond_dim=8, max_cycle=12 - 10 * len(options), **options).run()
    mol, coefficients = mf.mol, opt.mo_coeff.reshape(-1, 10, 10)[:, :, 2:]
    orbsym, *_ = [symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, x) for x in coefficients]
    assert list(orbsym) == list(mf.get_orbsym()[2:])
    strings = fci.cistring.gen_occslst(range(8), 5)
    own = np.bitwise_xor.reduce(mf.get_orbsym()[2:][strings], axis=1)
    assert abs(np.asarray(opt.state)[np.bitwise_xor.outer(own, own) != 2]).max() < 1e-9
    if not opt.unrestricted:
        opt.to_fcidump(tmp_path / "out")
        written = pyscfs.read(str(tmp_path / "out"), verbose=False)
        chain = symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, mf.mo_coeff[:, 2:] @ opt.u)
        assert written["ORBSYM"] == [pyscfs.ORBSYM_MAP["D2h"][x] for x in chain]
        again = Optimizer.from_fcidump(tmp_path / "out", point_group=True, bond_dim=200, **PLAIN)
        assert written["ISYM"] == 6
        assert again.run().e_tot == pytest.approx(fci_energy(mf, "B2g", 8, 10), abs=1e-7)


def test_block2_reads_the_state_beside_the_file(mf, tmp_path):
    opt = Optimizer(mcscf.CASCI(mf, 6, 8), wfnsym="B1", bond_dim=6, max_cycle=1).run()
    opt.to_fcidump(tmp_path / "out")
    opt.save_mps(tmp_path / "mps")
    script = """
from pyblock2.driver.core import DMRGDriver
d = DMRGDriver(scratch="mps", n_threads=1)
d.read_fcidump("out", pg="d2h", iprint=0)
d.initialize_system(d.n_sites, d.n_elec, d.spin, orb_sym=d.orb_sym)
ket = d.load_mps("KET")
print(d.expectation(ket, d.get_qc_mpo(d.h1e, d.g2e, ecore=d.ecore, iprint=0), ket))"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(output.split()[-1]) == pytest.approx(opt.e_tot, abs=1e-8)


def test_the_source_says_which_irrep(mf):
    mc = mcscf.CASCI(mf, 6, 8)
    assert Optimizer(mc).point_group and not Optimizer(mc, point_group=False).point_group
    assert Optimizer(mc.run()).run(**PLAIN).e_tot == pytest.approx(mc.e_tot, abs=1e-7)
    opt = Optimizer(mc.set(wfnsym="A2"), **PLAIN).run()
    assert opt.point_group and opt.e_tot == pytest.approx(fci_energy(mf, "A2"), abs=1e-7)


def test_linear_molecules_go_through_d2h():
    mf = mean_field(molecule("N 0 0 0; N 0 0 1.2", symmetry=True))
    opt = Optimizer(mcscf.CASCI(mf, 6, 6), **PLAIN)
    for name in ("E1gx", "B2g"):
        assert opt.run(wfnsym=name).e_tot == pytest.approx(fci_energy(mf, "E1gx", 6, 6), abs=1e-7)


@pytest.mark.parametrize(("molpro", "number"), [(True, 2), (False, 2), (True, 4), (False, 1)])
def test_a_file_is_asked_in_its_own_numbering(molpro, number, mf, tmp_path, capsys):
    pyscfs.from_scf(mf, str(path := tmp_path / "in"), molpro_orbsym=molpro)
    expected = fci_energy(mf, "B1" if number == 2 else "A2", 7, 10)
    found = in_process(capsys, "energy", path, "--wfnsym", number, "--json")
    assert (found["e_tot"], found["wfnsym"]) == (pytest.approx(expected, abs=1e-7), number)


def test_a_file_has_labels_only_if_they_were_asked_for(mf, tmp_path, capsys):
    pyscfs.from_scf(mf, str(path := tmp_path / "in"), molpro_orbsym=True)
    path.write_text(path.read_text().replace("ISYM=1", "ISYM=2"))
    common = (
        "optimize",
        path,
        "-o",
        tmp_path / "out",
        "--max-cycle",
        0,
        "--start",
        "given",
        "--json",
    )
    for flags, name, isym in (((), "A1", 1), (("--point-group",), "B1", 2)):
        energy = in_process(capsys, *common, *flags)["e_tot"]
        written = pyscfs.read(str(tmp_path / "out"), verbose=False)
        assert energy == pytest.approx(fci_energy(mf, name, 7, 10), abs=1e-7)
        assert (written["ISYM"], max(written["ORBSYM"])) == (isym, 3 if flags else 1)


@pytest.mark.parametrize(
    ("labels", "wfnsym", "cause"),
    [
        ("ORBSYM=1,1,1,3,2,1,3", 1, "contradict"),
        ("ORBSYM=1,1,3,1,2", 1, "5 irreps for 7"),
        ("ORBSYM=A1,A1,B2,A1,B1,A1,B2", 1, "whole numbers"),
        ("ORBSYM=2*1,3,1,2,1,3", "B1", "must be a number"),
        ("ORBSYM=2*1,3,1,2,1,3", 0, "from 1 to 8"),
        ("ORBSYM=7*1", 2, "no states"),
        ("", 1, "need each orbital's irrep"),
    ],
)
def test_labels_that_cannot_be_used(labels, wfnsym, cause, mf, tmp_path, no_worker):
    pyscfs.from_scf(mf, str(path := tmp_path / "in"))
    path.write_text(re.sub("ORBSYM=.*", labels, path.read_text()))
    assert fcidump.read(path).norb == 7
    with pytest.raises(InputError, match=cause):
        Optimizer.from_fcidump(path, wfnsym=wfnsym).run()


def test_other_refusals(mf, no_worker):
    model = lattice.hubbard(2, 2, 4)
    with pytest.raises(InputError, match="contradict"):
        Optimizer(Hamiltonian(model.h1, model.eri, 4, orbsym=[0, 1, 0, 1]), point_group=True).run()
    with pytest.raises(InputError, match="symmetry=True"):
        Optimizer(mean_field(water()), wfnsym="A1").run()
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    with pytest.raises(InputError, match="start mixes"):
        Optimizer(mf, point_group=True, start=mixing).run()
