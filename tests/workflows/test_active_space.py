import numpy as np
import pytest
from pyscf import mcscf, scf
from systems import mean_field, molecule

from pyscf_gradbea import InputError, plot, select_active

QUICK = {"bond_dim": 32, "start": "given"}


def weight(mf, selection, label):
    """How many of the chosen orbitals are of this kind, by Mulliken's populations."""
    (ncas, nelecas, mo_coeff), overlap = selection, mf.get_ovlp()
    assert mo_coeff.T @ overlap @ mo_coeff == pytest.approx(np.eye(len(overlap)), abs=1e-8)
    active = mo_coeff[:, (mf.mol.nelectron - nelecas) // 2 :][:, :ncas]
    return np.sum((active * (overlap @ active))[mf.mol.search_ao_label(label)])


@pytest.mark.parametrize("symmetry", [False, True])
def test_n2(symmetry):
    mf = mean_field(molecule("N 0 0 0; N 0 0 1.5", "6-31g", symmetry=symmetry))
    ncas, nelecas, mo_coeff = selection = select_active(mcscf.CASCI(mf, 14, 10), **QUICK)
    assert (ncas, nelecas) == (6, 6)
    best = mcscf.CASSCF(mf, 6, 6).kernel(mo_coeff)[0]
    assert 0 < mcscf.CASCI(mf, 6, 6).kernel(mo_coeff)[0] - best < 0.01
    ax = plot.selection(selection)
    assert [x.get_height() for x in ax.patches] == list(selection.entropies)
    assert selection.entropies[5] > ax.lines[0].get_ydata()[0] > selection.entropies[6]


def test_a_cut_within_a_level_takes_all_of_it():
    mc = mcscf.CASCI(mean_field(molecule("N 0 0 0; N 0 0 1.1")), 8, 10)
    highest = select_active(mc, **QUICK).entropies[0]
    assert select_active(mc, highest - 1e-9, **QUICK)[0] in (2, 4)
    with pytest.raises(InputError, match="no orbital"):
        select_active(mc, 1.0, **QUICK)


@pytest.mark.long
def test_benzenes_pi_system():
    corners = np.exp(1j * np.pi * np.arange(6) / 3)
    atoms = [
        (x, (r * z.real, r * z.imag, 0)) for x, r in (("C", 1.39), ("H", 2.48)) for z in corners
    ]
    mf = mean_field(molecule(atoms))
    selection = select_active(mcscf.CASCI(mf, 16, 16), bond_dim=32)
    assert selection[:2] == (6, 6) and weight(mf, selection, "C 2pz") == pytest.approx(6, abs=0.01)


def test_a_d_shell_is_completed_by_its_full_orbital():
    mf = scf.RHF(molecule("Fe", "def2-svp", spin=4, charge=2)).run()
    selection = select_active(mcscf.CASCI(mf, 12, 12), **QUICK)
    assert selection[:2] == (5, 6) and weight(mf, selection, "Fe .d") == pytest.approx(5, abs=0.02)


def test_bad_input(h8, no_worker):
    with pytest.raises(InputError, match="CASCI or CASSCF"):
        select_active(h8)
    with pytest.raises(InputError, match="threshold"):
        select_active(mcscf.CASCI(h8, 4, 4), 2.0)


def test_a_spin_that_is_not_the_molecules_is_kept():
    mf = mean_field(molecule("C 0 0 0; H 0 1 0.45; H 0 -1 0.45", "6-31g"))
    ncas, nelecas, mo_coeff = select_active(mcscf.CASCI(mf, 8, (4, 2)), bond_dim=16)
    following = mcscf.CASCI(mf, ncas, nelecas).run(mo_coeff)
    assert following.fcisolver.spin_square(following.ci, ncas, nelecas)[0] == pytest.approx(2)


@pytest.mark.parametrize(("atom", "count"), [("Be", 2), ("Mg", 2), ("B", 3)])
def test_an_s_shell_keeps_the_p_shell_that_correlates_it(atom, count):
    mf = mean_field(molecule(atom, "6-31g", spin=count - 2))
    assert select_active(mcscf.CASCI(mf, 4, count))[:2] == (4, count)


@pytest.mark.parametrize(
    ("metal", "charge", "ncas", "count"),
    [("V", 2, 6, 3), ("Nb", 2, 6, 3), ("Ta", 2, 6, 3), ("Ti", 3, 5, 1), ("Cu", 2, 6, 9)],
)
def test_the_d_shell_of_early_and_late_metals(metal, charge, ncas, count):
    ecp = {"ecp": "def2-svp"} if metal in ("Nb", "Ta") else {}
    mol = molecule(metal, "def2-svp", charge=charge, spin=min(count, 10 - count), **ecp)
    assert select_active(mcscf.CASCI(scf.RHF(mol).run(), ncas, count))[:2] == (5, count)
