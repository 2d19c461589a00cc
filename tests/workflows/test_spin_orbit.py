import numpy as np
import pytest
from pyscf import ao2mo, fci, mcscf, scf
from pyscf.data import nist
from scipy.linalg import block_diag
from systems import mean_field, molecule

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, InputError, SpinOrbit

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def dense(mc, density):
    """H with spin–orbit coupling, and the magnetic moment, in determinants of spin orbitals."""
    mol, n, count = mc.mol, mc.ncas, sum(mc.nelecas)
    core, active = np.hsplit(mc.mo_coeff, [mc.ncore, mc.ncore + n])[:2]
    density, two = 2 * core @ core.T + active @ density @ active.T, mol.intor("int2e_p1vxp1", 3)
    field = np.einsum("xijkl,lk->xij", two, density) + mol.intor_asymmetric("int1e_pnucxp", 3)
    field -= 1.5 * (
        np.einsum("xijkl,jk->xil", two, density) + np.einsum("xijkl,li->xkj", two, density)
    )
    field = 0.5j * nist.ALPHA**2 * active.T @ field @ active
    size, hops = (
        fci.cistring.num_strings(2 * n, count),
        fci.cistring.gen_linkstr_index(range(2 * n), count),
    )
    e = np.zeros((2 * n, 2 * n, size, size))
    for ket, row in enumerate(hops):
        e[row[:, 0], row[:, 1], row[:, 2], ket] = row[:, 3]
    summed, (h1, ecore) = e[:n, :n] + e[n:, n:], mc.get_h1eff()
    eri = ao2mo.restore(1, mc.get_h2eff(), n)
    matrix = np.tensordot(h1 - np.einsum("prrq->pq", eri) / 2, summed) + ecore * np.eye(size)
    matrix += np.einsum("pqab,pqbc->ac", summed, np.tensordot(eri, summed), optimize=True) / 2
    with mol.with_common_origin(mol.atom_charges() @ mol.atom_coords() / mol.atom_charges().sum()):
        orbital = -1j * active.T @ mol.intor("int1e_cg_irxp") @ active
    moments = [
        block_diag(x, x) + nist.G_ELECTRON * np.kron(s / 2, np.eye(n))
        for x, s in zip(orbital, PAULI)
    ]
    return matrix + np.tensordot(sum(map(np.kron, PAULI / 2, field)), e), np.tensordot(moments, e)


@pytest.mark.parametrize(
    ("charge", "nelec", "counts"), [(1, 3, {1: 8, 3: 1}), (0, 4, {0: 6, 2: 3})]
)
def test_all_states_give_the_dense_spectrum(charge, nelec, counts):
    mf = mean_field(molecule("S 0 0 0; H 0 1 0.9; F 0.2 -1.2 1.1", charge=charge, spin=charge))
    mc = mcscf.CASCI(mf, 3, nelec)
    first = Optimizer(mc, max_cycle=0)
    turns = [np.linalg.qr(np.random.default_rng(x).normal(size=(3, 3)))[0] for x in counts]
    runs = (first.for_spin(x, nroots=counts[x], start=u).run() for x, u in zip(counts, turns))
    so = SpinOrbit(mc, states := [state for run in runs for state in run.states]).run()
    matrix, moments = dense(mc, np.mean([x.make_rdm1() for x in states], axis=0))
    levels, vectors = np.linalg.eigh(matrix)
    assert so.energies == pytest.approx(levels, abs=1e-8)
    assert np.linalg.eigvalsh(so.matrix) == pytest.approx(levels, abs=1e-8)
    if not charge:
        with pytest.raises(InputError, match="odd number"):
            so.g_values()
        return
    doublet = vectors[:, :2].conj().T @ moments @ vectors[:, :2]
    expected = np.linalg.eigvalsh(2 * np.einsum("xab,yba->xy", doublet, doublet).real) ** 0.5
    assert so.g_values() == pytest.approx(expected, abs=1e-5) and np.ptp(expected) > 1e-3


# The measured splitting of the ground term, in cm⁻¹.
@pytest.mark.parametrize(
    ("atom", "nelec", "lower", "published"), [("F", 7, 4, 404.14), ("Al", 3, 2, 112.06)]
)
def test_the_fine_structure_of_atoms(atom, nelec, lower, published):
    mf = scf.RHF(molecule(atom, "cc-pvtz", spin=1)).run()
    orbitals = mcscf.CASSCF(mf, 4, nelec).state_average_([1 / 3] * 3).run(conv_tol=1e-10).mo_coeff
    mc = mcscf.CASCI(mf, 4, nelec).run(
        orbitals, fcisolver=GradBEASolver(mf.mol, nroots=3, start="given")
    )
    so = SpinOrbit(mc).run()
    levels = (so.energies - so.energies[0]) * nist.HARTREE2WAVENUMBER
    assert levels == pytest.approx([0] * lower + [published] * (6 - lower), rel=0.15, abs=0.5)
    if lower == 2:  # Landé's factor of ²P½
        assert so.g_values() == pytest.approx([0.666] * 3, abs=2e-3)


def test_bad_input():
    mc = mcscf.CASCI(mean_field(molecule("Li 0 0 0; H 0 0 1.6")), 3, 2)
    with pytest.raises(InputError, match="DMRGState"):
        SpinOrbit(mc.run())
    state = Optimizer(mc, max_cycle=0, start="given").run().state
    with pytest.raises(InputError, match="overlap by 1.00"):
        SpinOrbit(mc, [state, state]).run()
    with pytest.raises(InputError, match="not in the orbitals"):
        SpinOrbit(mc.set(mo_coeff=mc.sort_mo([3, 2, 4])), [state]).run()


@pytest.mark.parametrize("atom", ["F", "Cl"])
def test_a_fourfold_level_that_casscf_has_split_a_little(atom):
    mc = mcscf.CASSCF(scf.RHF(molecule(atom, "cc-pvdz", spin=1)).run(), 3, 5)
    mc.fcisolver = GradBEASolver(mc.mol)
    so = SpinOrbit(mc.state_average_([1 / 3] * 3).run()).run()
    with pytest.raises(InputError, match="more than a doublet"):
        so.g_values()


def test_a_small_zero_field_splitting_is_no_degeneracy():
    mol = molecule("N 0 0 0; He 0 0 1.6; He 0 1.7 0", "6-31g", spin=3)
    mc = mcscf.CASCI(mean_field(mol), 3, 3)
    quartet = Optimizer(mc, max_cycle=0).run()
    so = SpinOrbit(mc, [quartet.state, *quartet.for_spin(1, nroots=8).run().states]).run()
    assert so.energies[2] - so.energies[1] < 1e-7
    assert np.sum(so.g_values() ** 2) > 30  # 36 for a pure ±1/2 or ±3/2 doublet


def test_a_list_that_cuts_through_a_level():
    mc = mcscf.CASCI(mean_field(molecule("N", "6-31g", spin=3)), 4, 5)
    quartet = Optimizer(mc, max_cycle=0).run()
    doublets = quartet.for_spin(1, nroots=8).run().states
    for count in 3, 6, 7:
        with pytest.raises(InputError, match=f"the {count} states of 2S = 1 hold only a part"):
            SpinOrbit(mc, [quartet.state, *doublets[:count]]).run()
    for count in 5, 8:
        so = SpinOrbit(mc, [quartet.state, *doublets[:count]]).run()
        assert np.ptp(so.energies[:4]) < 1e-10
        with pytest.raises(InputError, match="more than a doublet"):
            so.g_values()


def test_the_operator_after_x2c_is_block2s():
    from pyblock2._pyscf.ao2mo.soc_integrals import get_somf_hsoao

    mf = scf.RHF(molecule("Br", "3-21g", spin=1)).x2c().run()
    mc = mcscf.CASSCF(mf, 3, 5)
    mc.fcisolver = GradBEASolver(mf.mol)
    so = SpinOrbit(mc.state_average_([1 / 3] * 3).run()).run()
    active = mc.mo_coeff[:, mc.ncore :][:, :3]
    field = active.T @ get_somf_hsoao(mf, mc.make_rdm1(), amfi=False, x2c2e=False) @ active
    splitting = np.ptp(np.linalg.eigvalsh(sum(map(np.kron, PAULI / 2, field))))
    assert np.ptp(so.energies) == pytest.approx(splitting, rel=1e-3)


def test_g_values_of_a_pi_level_that_truncation_has_split():
    mc = mcscf.CASSCF(mean_field(molecule("N 0 0 0; O 0 0 1.15", "6-31g", spin=1)), 6, 7)
    mc = mcscf.CASCI(mc._scf, 6, 7).set(mo_coeff=mc.state_average_([0.5] * 2).run().mo_coeff)
    opt = Optimizer(mc, nroots=2, start="given", max_cycle=0, bond_dim=24).run()
    with pytest.raises(InputError, match="truncation error|more than a doublet"):
        SpinOrbit(mc, opt.states).run().g_values()
    assert SpinOrbit(mc, opt.run(bond_dim=128).states).run().g_values().max() < 0.01
