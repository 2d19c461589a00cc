"""With symmetry=True, the states are those of PySCF's own solver."""

import io
import pickle
from functools import cache

import numpy as np
import pytest
from oracles import energy_of_determinants, levels_by_irrep
from pyscf import mcscf, symm
from pyscf.tools import fcidump as pyscfs
from systems import in_process, mean_field, molecule, symmetric_hamiltonian, water

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, InputError, SpinLadder, fcidump

CH2 = "C 0 0 0; H 0 1 0.45; H 0 -1 0.45"
# Atoms, 2S of the mean field, orbitals, electrons. No active space splits a degenerate level.
MOLECULES = {
    "N2": ("N 0 0 0; N 0 0 1.1", 0, 6, 6),
    "O2": ("O 0 0 0; O 0 0 1.21", 2, 6, 8),
    "C2": ("C 0 0 0; C 0 0 1.25", 0, 6, 6),
    "CO": ("C 0 0 0; O 0 0 1.3", 0, 6, 6),
    "CH": ("C 0 0 0; H 0 0 1.12", 1, 5, 5),
    "water": ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0, 5, 6),
    "CH2": (CH2, 2, 6, 6),
    "H4": ("H 0 0 0; H 0 0 1; H 0 1.3 0; H 0 1.3 1", 0, 4, 4),
    "N2H2": ("N 0 0.62 0; N 0 -0.62 0; H 1 0.9 0; H -1 -0.9 0", 0, 5, 6),
}


@cache
def symmetric(name):
    atoms, spin, *_ = MOLECULES[name]
    return mean_field(molecule(atoms, spin=spin, symmetry=True))


def with_ours(mc, **options):
    mc.fcisolver = GradBEASolver(mc.mol, **options)
    return mc


@pytest.mark.parametrize("seed", range(18))
def test_molecules_irreps_spins_and_roots(seed):
    rng, name = np.random.default_rng(seed), list(MOLECULES)[seed % len(MOLECULES)]
    _, _, norb, count = MOLECULES[name]
    beta = count // 2 - rng.integers(2)
    mc = mcscf.CASCI(symmetric(name), norb, (count - beta, beta))
    irreps = levels_by_irrep(mc)
    irrep = rng.choice(list(irreps))
    levels = irreps[irrep][: rng.integers(1, 4)]
    wfnsym = symm.irrep_id2name(mc.mol.groupname, irrep) if rng.integers(2) else int(irrep)
    if seed < len(MOLECULES):
        mc.fcisolver.set(wfnsym=wfnsym, nroots=len(levels))
        found = Optimizer(mc, max_cycle=0, start="given").run().e_states
    else:
        found = with_ours(mc, wfnsym=wfnsym, nroots=len(levels)).kernel()[0]
    assert np.ravel(found) == pytest.approx(levels, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "nelec", "wfnsym", "energy"),
    [("O2", (4, 4), "A1g", -147.661999), ("N2", (4, 2), "A2u", -107.200825)],
)
def test_a_sigma_state_above_a_delta_state(name, nelec, wfnsym, energy, tmp_path):
    mc = mcscf.CASCI(symmetric(name), 6, nelec).set(wfnsym=wfnsym)
    options = {"accuracy": 1e-6, "chkfile": tmp_path / "chk"}
    for _ in range(2):  # the second from the checkpoint, which must hold the Δ state too
        opt = Optimizer(mc, **options).run()
        assert opt.converged and list(opt.e_states) == [pytest.approx(energy, abs=1e-6)]
    assert opt.dmrg(64)[0].energy == pytest.approx(energy, abs=1e-6)


def test_roots_of_the_mean_fields_irrep():
    mc = mcscf.CASCI(mean_field(water(basis="6-31g", symmetry=True)), 6, 6)
    expected = pytest.approx([-75.997433, -75.576403, -75.261446], abs=1e-6)
    assert with_ours(mc, nroots=3).kernel()[0] == expected
    assert Optimizer(mc, max_cycle=0).run().e_states == expected
    assert Optimizer(mc, max_cycle=0, point_group=False).run().e_states[1] < -75.6


def test_wfnsym_zero_is_an_irrep():
    mc = mcscf.CASCI(mean_field(water(symmetry=True)), 4, 4)
    mc.fcisolver.set(wfnsym=0, nroots=2)
    assert Optimizer(mc, max_cycle=0).run().e_states[1] == pytest.approx(-74.33632, abs=1e-5)


def test_an_atom():
    mf = mean_field(molecule("O 0 0 0", "6-31g", spin=2, symmetry=True))
    mc = mcscf.CASCI(mf, 7, (4, 2))
    opt = Optimizer(mc, max_cycle=2).run()
    assert opt.e_tot == pytest.approx(-74.811294, abs=1e-6)
    plain = mcscf.casci.CASCI(mf, 7, (4, 2))  # with symmetry, PySCF fails on an atom's own orbitals
    assert plain.kernel(opt.mo_coeff)[0] == pytest.approx(-74.811294, abs=1e-6)
    ours = with_ours(mcscf.CASCI(mf, 7, (4, 2)))
    assert ours.kernel()[0] == pytest.approx(-74.811294, abs=1e-6)


@pytest.mark.parametrize(("name", "wfnsym"), [("O2", "A1g"), ("O2", "E2gx")])
def test_casscf(name, wfnsym):
    count = MOLECULES[name][3]
    theirs, ours = (mcscf.CASSCF(symmetric(name), 6, (count // 2,) * 2) for _ in range(2))
    theirs.set(wfnsym=wfnsym).fix_spin_(ss=0).run()
    assert with_ours(ours, wfnsym=wfnsym).run().converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6)


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize(
    ("atoms", "spin", "ncas", "nelec"),
    [("N 0 0 0; N 0 0 1.3", 0, 8, 6), ("O 0 0 0; H 0 0 1", 1, 9, 7), (CH2, 2, 7, 6)],
    ids=["N2", "OH", "CH2"],
)
def test_the_orbitals_go_back_into_the_same_object(atoms, spin, ncas, nelec, used):
    mf = mean_field(molecule(atoms, "6-31g", spin=spin, symmetry=True))
    mc, expected = mcscf.CASCI(mf, ncas, nelec), mcscf.CASCI(mf, ncas, nelec).kernel()[0]
    mc.wfnsym = "E1x" if spin == 1 else None  # PySCF's own guess fails for E1y in new orbitals
    opt = Optimizer(mc.run() if used else mc, bond_dim=8, max_cycle=5).run()
    assert opt.e_tot < opt.e_start and abs(opt.u).max(0).min() < 0.99999
    assert mc.kernel(opt.mo_coeff)[0] == pytest.approx(expected, abs=1e-7)


def test_mo_coeff_is_one_array_and_holds_the_determinants():
    mol = molecule("N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635", "6-31g", spin=1, symmetry=True)
    mc = mcscf.CASCI(mean_field(mol), 6, 7)
    opt = Optimizer(mc, bond_dim=12, max_cycle=4).run()
    before, chain = opt.mo_coeff, np.array(mc.mo_coeff)
    chain[:, 1:7] = chain[:, 1:7] @ opt.u
    assert not np.allclose(before, chain)
    assert mc.kernel()[0] == pytest.approx(mc.kernel(opt.mo_coeff)[0], abs=1e-7)
    np.testing.assert_array_equal(opt.mo_coeff, before)
    for state in opt.state, pickle.loads(pickle.dumps(opt.state)), opt.dmrg(16)[0].state:
        for basis, orbitals in ("mo_coeff", before), ("u", chain):
            energy = energy_of_determinants(mc, orbitals, state.determinants(0, basis))
            assert energy == pytest.approx(state.energy, abs=1e-8)


def test_the_irrep_that_pyscfs_run_has_left_is_no_wish():
    mc, log = mcscf.CASSCF(mean_field(molecule(CH2, symmetry=True)), 6, 6).run(), io.StringIO()
    ladder = SpinLadder(mc, [0, 2], accuracy=1e-5, stdout=log, verbose=3).run()
    assert ladder.gaps[1] == pytest.approx(-0.071907, abs=1e-5)
    assert [(x.spin, x.irrep) for x in ladder.states] == [(0, "A1"), (2, "B1")]
    assert "B1" in log.getvalue() and "residual" not in log.getvalue()
    assert np.isnan(ladder.heisenberg().residual)
    triplet = Optimizer(mc, stdout=log, verbose=3, max_cycle=0).for_spin(2).run()
    assert triplet.e_tot == pytest.approx(ladder.energies[1], abs=1e-6)
    assert "2S = 2, any irrep" in log.getvalue() and "found to be: B1" in log.getvalue()
    wished = SpinLadder(mc.set(wfnsym="A1"), [0, 2], accuracy=1e-5).run()
    assert wished.gaps[1] == pytest.approx(0.377280, abs=1e-5) and wished.irreps == ["A1"] * 2


def test_a_state_that_the_active_space_lacks(no_worker):
    with pytest.raises(InputError, match="only σ orbitals"):
        Optimizer(mean_field(molecule("H 0 0 0; H 0 0 1", symmetry=True)), wfnsym="E2gx").run()


def test_the_state_of_state_specific():
    mc = mcscf.CASCI(mean_field(molecule(CH2, "6-31g")), 6, 6).state_specific_(1)
    opt = Optimizer(mc, max_cycle=0).run()
    assert opt.state.energy == opt.e_tot == pytest.approx(-38.827322, abs=1e-6)
    assert opt.dmrg(64)[0].state.energy == pytest.approx(opt.e_tot, abs=1e-8)


@pytest.mark.parametrize(
    ("symmetry", "number", "name"), [(False, 1, None), (True, 1, "A1"), (True, 2, "B1")]
)
def test_a_source_with_dmrgscfs_solver(symmetry, number, name):
    class DMRGCI:
        maxM, nroots, weights, wfnsym, spin = 500, 1, (), number, 0

    mc = mcscf.CASCI(mean_field(water(symmetry=symmetry)), 4, 4)
    mc.fcisolver.wfnsym = name
    expected, mc.fcisolver = mc.fix_spin_(ss=0).kernel()[0], DMRGCI()
    assert Optimizer(mc, max_cycle=0).run().e_tot == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("molpro", [False, True])
def test_pyscfs_file_of_an_open_shell_does_not_say_its_irrep(molpro, tmp_path, capsys):
    pyscfs.from_scf(symmetric("CH2"), str(path := tmp_path / "in"), molpro_orbsym=molpro)
    message = in_process(capsys, "energy", path, "--point-group", status=2)
    assert f"wfnsym={int(molpro)} for the first, or wfnsym=2 for the second" in message
    found = in_process(capsys, "energy", path, "--wfnsym", 2, "--json")
    assert found["e_tot"] == pytest.approx(-38.473869, abs=1e-6)


def test_labels_that_fit_two_numberings(tmp_path):
    model = symmetric_hamiltonian(np.random.default_rng(0), [6, 7, 2, 3], (2, 2))
    fcidump.write(path := tmp_path / "in", model)
    path.write_text(text := path.read_text().replace("1,1,1,1", "6,7,2,3"))
    with pytest.raises(InputError, match=r"Molpro's .* \[2, 6\].* PySCF's .* \[2, 7\].*ISYM=8"):
        Optimizer.from_fcidump(path, wfnsym=5).run()
    path.write_text(text.replace("ISYM=1", "ISYM=8"))
    found = Optimizer.from_fcidump(path, point_group=True, verbose=0).run().e_tot
    assert found == pytest.approx(Optimizer(model, wfnsym=5, verbose=0).run().e_tot)
