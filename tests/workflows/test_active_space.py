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


def test_a_number_of_orbitals():
    mc = mcscf.CASCI(mean_field(molecule("N 0 0 0; N 0 0 1.1")), 8, 10)
    assert [select_active(mc, ncas=x, **QUICK)[:2] for x in (4, 6)] == [(4, 4), (6, 6)]
    with pytest.raises(InputError, match="cuts through a level of 2"):
        select_active(mc, ncas=3, **QUICK)


@pytest.mark.parametrize("symmetry", [False, "D2h"])
def test_a_double_shell_comes_from_outside_the_large_space(symmetry):
    mf = scf.RHF(molecule("Mn", "def2-svp", spin=5, charge=2, symmetry=symmetry)).run()
    mc = mcscf.CASCI(mf, 6, 5)
    selection = select_active(mc, double_shell=True, **QUICK)
    assert selection[:2] == (10, 5) and weight(mf, selection, "Mn .d") == pytest.approx(
        10, abs=0.02
    )
    assert select_active(mc, ncas=11, double_shell=True, **QUICK)[:2] == (11, 5)
    with pytest.raises(InputError, match="take 10 orbitals"):
        select_active(mc, ncas=8, double_shell=True, **QUICK)


def test_bad_counts_and_a_basis_with_no_second_shell(h8, no_worker):
    mc, iron = mcscf.CASCI(h8, 4, 4), scf.RHF(molecule("Mn", spin=5, charge=2)).run()
    for options, cause in (
        ({"ncas": 5}, "from 1 to 4"),
        ({"ncas": 2, "threshold": 0.1}, "either"),
        ({"double_shell": "yes"}, "True or False"),
    ):
        with pytest.raises(InputError, match=cause):
            select_active(mc, **options)
    with pytest.raises(InputError, match="double-zeta"):
        select_active(mcscf.CASCI(iron, 5, 5), double_shell=True)


@pytest.mark.long
def test_hexaaqua_iron():
    atoms = [("Fe", np.zeros(3))]
    for axis, side in ((x * sign, np.roll(x, 1)) for x in np.eye(3) for sign in (1, -1)):
        atoms += [("O", 2.12 * axis), *(("H", 2.71 * axis + x * side) for x in (0.77, -0.77))]
    mol = molecule(atoms, {"Fe": "def2-svp", "default": "3-21g"}, charge=2, spin=4)
    mf = scf.RHF(mol).run(conv_tol=1e-6)
    selection = select_active(mcscf.CASCI(mf, 10, 12), double_shell=True, **QUICK)
    assert selection[:2] == (12, 10) and weight(mf, selection, "Fe .d") > 9
    bonds = selection[2][:, (mol.nelectron - 10) // 2 :][:, :12]
    populations = np.sum(bonds * (mf.get_ovlp() @ bonds), 1)
    along = [f"{1 + 3 * k} O .p{'xyz'[k // 2]}" for k in range(6)]
    assert populations[mol.search_ao_label([f"^{x}" for x in along])].sum() > 0.9
