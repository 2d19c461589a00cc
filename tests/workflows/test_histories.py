"""Each feature against PySCF's FCI, for a molecule and a history that are drawn from a seed.

GRADBEA_DRAWS=0:1000 takes that range of seeds in place of the usual few.
"""

import os
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from oracles import energy_of_determinants, exact_levels, levels_by_irrep
from pyscf import fci, mcscf, mrpt, scf, symm
from systems import molecule

from pyscf_gradbea import (
    NEVPT2,
    GradBEASolver,
    Gradients,
    Hamiltonian,
    InputError,
    SpinLadder,
    SpinOrbit,
    select_active,
)
from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer

# Atoms, charge, 2S of the mean field, orbitals, electrons. No space splits a degenerate level.
MOLECULES = [
    ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0, 0, 5, 6),
    ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 1, 1, 4, 5),
    ("C 0 0 0; H 0 1 0.45; H 0 -1 0.45", 0, 0, 4, 4),
    ("C 0 0 0; H 0 1 0.45; H 0 -1 0.45", 0, 2, 5, 4),
    ("N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635", 0, 1, 5, 5),
    ("H 0 0 0; H 0 0 1; H 0 1.3 0; H 0 1.3 1", 0, 0, 4, 4),
    ("H 0 0 0; H 0 0 1; H 0 1.2 0.2; H 0.5 1.3 1.1; H 1.2 0 0", 0, 1, 5, 5),
    ("Li 0 0 0; H 0 0 1.6", 0, 0, 4, 2),
    ("B 0 0 0; H 0 0 1.23", 0, 0, 5, 4),
    ("N 0 0 0; H 0 0 1.04", 0, 2, 5, 6),
    ("O 0 0 0; H 0 0 0.97", 0, 1, 5, 7),
]
SEEDS = range(*map(int, os.environ.get("GRADBEA_DRAWS", "0:28").split(":")))
ENERGY = 2e-6


@dataclass
class History:
    rng: np.random.Generator
    mf: scf.hf.SCF
    ncas: int
    nelec: tuple[int, int]
    orbitals: np.ndarray
    wfnsym: str | None
    options: dict

    def maybe(self):
        return bool(self.rng.integers(2))

    def casci(self, nelec=None):
        mc = mcscf.CASCI(self.mf, self.ncas, nelec or self.nelec).set(mo_coeff=self.orbitals)
        mc.fcisolver.wfnsym, mc.canonicalization = self.wfnsym, False
        return mc

    def source(self):
        """A CASCI that may have run."""
        return self.casci().run() if self.maybe() and self.pyscf_can_run else self.casci()

    @property
    def pyscf_can_run(self):
        """Its guess fails for a Π state outside the SCF's own orbitals, and for a Σ⁻ doublet."""
        linear = self.mf.mol.groupname == "Coov" and self.mf.mol.spin == 1
        return not linear or self.wfnsym not in (None, "A2")

    def with_solver(self, **options):
        mc = self.casci()
        mc.fcisolver = GradBEASolver(mc.mol, wfnsym=self.wfnsym, **self.options | options)
        return mc

    def levels(self, irrep=None, nelec=None):
        """Those of one spin, and perhaps of the irrep with this name."""
        mc = self.casci(nelec)
        if irrep:
            return levels_by_irrep(mc).get(symm.irrep_name2id(mc.mol.groupname, irrep), [])
        h1, ecore = mc.get_h1eff()
        return exact_levels(Hamiltonian(h1, mc.get_h2eff(), mc.nelecas, ecore), total_spin=True)

    @property
    def irrep(self):
        """The one that the optimizer keeps to."""
        mol = self.mf.mol
        if self.wfnsym or not mol.symmetry or mol.groupname == "C1":
            return self.wfnsym
        return symm.irrep_id2name(mol.groupname, self.mf.get_wfnsym())


def shuffled(orbitals, first, count, rng):
    active, result = first + rng.permutation(count), np.array(orbitals)
    result[:, first : first + count] = result[:, active]
    return result


def draw(seed, folder):
    rng = np.random.default_rng(seed)
    atoms, charge, spin, ncas, count = MOLECULES[rng.integers(len(MOLECULES))]
    mol = molecule(atoms, charge=charge, spin=spin)
    stretched = list(zip(mol.elements, mol.atom_coords("angstrom") * rng.uniform(0.9, 1.3)))
    mol = molecule(stretched, charge=charge, spin=spin, symmetry=bool(rng.integers(2)))
    mf = scf.RHF(mol).density_fit("weigend") if rng.integers(3) == 0 else scf.RHF(mol)
    orbitals, first = mf.run(conv_tol=1e-11).mo_coeff, (mol.nelectron - count) // 2
    if rng.integers(2):
        orbitals = shuffled(orbitals, first, ncas, rng)
    if rng.integers(2) and mol.groupname != "Coov":  # PySCF needs a π pair's signs alike
        orbitals = np.array(orbitals) * rng.choice([-1, 1], mol.nao)
    options = {"accuracy": 1e-6} if rng.integers(3) == 0 else {"max_cycle": int(rng.integers(2))}
    options |= {"chkfile": folder / "chk"} if rng.integers(3) == 0 else {}
    options |= {"seed": int(rng.integers(100)), "start": ["auto", "given"][rng.integers(2)]}
    nelec = (count + spin) // 2, (count - spin) // 2
    history = History(rng, mf, ncas, nelec, orbitals, None, options)
    if mol.symmetry and mol.groupname != "C1" and (rng.integers(2) or orbitals is not mf.mo_coeff):
        irreps = [x for x in levels_by_irrep(history.casci()) if x < 10]
        history.wfnsym = symm.irrep_id2name(mol.groupname, int(rng.choice(irreps)))
    return history


def the_optimizer(h):
    levels = h.levels(h.irrep)[: h.rng.integers(1, 3)]
    for _ in range(1 + ("chkfile" in h.options)):  # the second after a new SCF run
        opt = Optimizer(mc := h.source(), nroots=len(levels), **h.options).run()
        assert opt.e_states == pytest.approx(levels, abs=ENERGY)
        assert (opt.state.spin, opt.state.irrep) == (h.nelec[0] - h.nelec[1], h.irrep)
        if not h.mf.mol.symmetry:
            h.orbitals = shuffled(h.orbitals, mc.ncore, h.ncas, h.rng)
    if h.pyscf_can_run:
        expected, mc.ci = mc.kernel()[0], None  # which PySCF would take for a guess
        assert mc.kernel(opt.mo_coeff)[0] == pytest.approx(expected, abs=ENERGY)


def the_solver(h):
    mc = h.with_solver().run()
    assert mc.e_tot == pytest.approx(h.levels(h.irrep)[0], abs=ENERGY) and mc.converged
    solver, hcore, kinetic = mc.fcisolver, h.mf.get_hcore(), h.mf.mol.intor("int1e_kin")
    for size in 10.0 ** h.rng.integers(-6, 0, 2):
        h.mf.get_hcore = lambda *_, size=size: hcore + size * kinetic / 10
        if h.maybe() and h.irrep == h.wfnsym and h.mf.mol.groupname != "Coov":
            h.orbitals = shuffled(h.orbitals, mc.ncore, h.ncas, h.rng)
        mc = h.casci().set(fcisolver=solver).run()
        assert mc.e_tot == pytest.approx(h.levels(h.irrep)[0], abs=ENERGY)
        assert mc.ci.irrep == h.irrep


def the_ladder(h):
    alpha, beta = h.nelec
    sectors = [(alpha + k, beta - k) for k in (-1, 0, 1) if 0 <= beta - k <= alpha + k <= h.ncas]
    levels = {a - b: h.levels(h.wfnsym, (a, b)) for a, b in sectors}
    spins = [int(x) for x in h.rng.permutation([x for x in levels if len(levels[x])])]
    if len(spins) < 2:
        with pytest.raises(InputError, match="no state"):
            SpinLadder(h.source(), list(levels)).run()
        return
    options = h.options | {"accuracy": 1e-6, "max_cycle": None}
    ladder = SpinLadder(h.source(), spins, **{k: x for k, x in options.items() if x is not None})
    energies = np.array([levels[x][0] for x in spins])
    assert ladder.kernel() == pytest.approx(energies - energies[0], abs=ENERGY)
    assert [x.spin for x in ladder.states] == spins and ladder.converged.all()
    if h.mf.mol.groupname in ("C2v", "D2h"):
        for spin, irrep, energy in zip(spins, ladder.irreps, energies):
            nelec = (alpha + beta + spin) // 2, (alpha + beta - spin) // 2
            assert h.levels(irrep, nelec)[0] == pytest.approx(energy, abs=ENERGY)


def the_determinants(h):
    options = h.options | {"accuracy": None, "bond_dim": int(h.rng.integers(6, 12)), "max_cycle": 2}
    opt = Optimizer(mc := h.source(), **options).run()
    orbitals, state = opt.mo_coeff, pickle.loads(pickle.dumps(opt.state))
    if h.pyscf_can_run:
        mc.run()
    np.testing.assert_array_equal(opt.mo_coeff, orbitals)
    energy = energy_of_determinants(mc, orbitals, state.determinants(0))
    assert energy == pytest.approx(opt.e_tot, abs=1e-8) and energy > h.levels(h.irrep)[0] - 1e-8


def the_transitions(h):
    nroots = min(len(h.levels(h.irrep)), 2)
    bra = Optimizer(h.source(), nroots=nroots, **h.options).run().states[-1]
    h.options.pop("chkfile", None)
    ket = h.with_solver().run().ci if h.maybe() else Optimizer(h.source(), **h.options).run().state
    vectors = np.asarray(bra), np.asarray(ket)
    mc, expected = h.casci(), fci.direct_spin1.trans_rdm12(*vectors, h.ncas, h.nelec)
    (h1, ecore), eri = mc.get_h1eff(), mc.get_h2eff()
    for vector, level in zip(vectors, h.levels(h.irrep)[[nroots - 1, 0]]):
        energy = fci.direct_spin1.energy(h1, eri, vector, h.ncas, h.nelec) + ecore
        assert energy == pytest.approx(level, abs=ENERGY)
    assert bra.trans_rdm1(ket) == pytest.approx(expected[0], abs=1e-7)
    assert bra.trans_rdm12(ket)[1] == pytest.approx(expected[1], abs=1e-7)
    h.orbitals = np.array(h.orbitals)
    h.orbitals[:, mc.ncore] *= -1
    with pytest.raises(InputError, match="sources whose"):
        bra.trans_rdm1(Optimizer(h.casci(), max_cycle=0, start="given").run().state)


def the_selection(h):
    if h.nelec[0] == h.nelec[1] and not h.mf.mol.symmetry and h.maybe():
        h.nelec = h.nelec[0] + 1, h.nelec[1] - 1
    selection = select_active(mc := h.source(), **h.options)
    ncas, nelecas, orbitals = selection
    following = mcscf.casci.CASCI(h.mf, ncas, nelecas)
    (alpha, beta), overlap = following.nelecas, h.mf.get_ovlp()
    assert alpha - beta == h.nelec[0] - h.nelec[1] and 0 < alpha + beta < 2 * ncas
    assert orbitals.T @ overlap @ orbitals == pytest.approx(np.eye(len(overlap)), abs=1e-8)
    core = orbitals[:, : following.ncore].T @ overlap @ h.orbitals[:, : mc.ncore]
    assert np.sum(core**2) == pytest.approx(mc.ncore)
    state = Optimizer(h.casci(), max_cycle=0, start="given").run().state
    if np.all(np.diff(h.levels(h.irrep)[:2]) > 1e-4):
        assert sorted(selection.occupations)[::-1] == pytest.approx(
            state.natural_occupations(), abs=2e-3 + 1.0 * (h.mf.mol.groupname == "Coov")
        )


def the_nevpt2(h):
    mc = h.with_solver().run()
    twin = h.casci().set(ci=np.asarray(mc.ci), e_tot=mc.e_tot)
    assert mc.e_tot == pytest.approx(h.levels(h.irrep)[0], abs=ENERGY)
    options = {"density_fit": h.maybe()}
    ours = (NEVPT2 if h.maybe() else mrpt.NEVPT)(mc).set(**options)
    if mc.ncore + mc.ncas < h.mf.mol.nao or mc.ncore:
        assert ours.kernel() == pytest.approx(mrpt.NEVPT(twin).set(**options).kernel(), abs=ENERGY)


def the_forces(h):
    mc = mcscf.CASSCF(h.mf, h.ncas, h.nelec)
    if (
        h.mf.mol.groupname == "Coov" or h.mf.mol.natm < 3
    ):  # whose degenerate states have no gradient
        h.mf = scf.RHF(molecule("O 0 0 0; H 0 0.8 0.6; H 0.1 -0.7 0.6")).run()
        mc, h.orbitals, h.wfnsym = mcscf.CASSCF(h.mf, 4, 4), h.mf.mo_coeff, None
    spin, theirs = (mc.nelecas[0] - mc.nelecas[1]) / 2, mc.copy().set(fcisolver=mc.fcisolver.copy())
    theirs.fix_spin_(ss=spin * (spin + 1), shift=1).fcisolver.set(wfnsym=h.wfnsym, conv_tol=1e-13)
    theirs.state_average_([0.5, 0.5]).run(h.orbitals, conv_tol=1e-11, conv_tol_grad=1e-6)
    mc.fcisolver = GradBEASolver(h.mf.mol, wfnsym=theirs.fcisolver.wfnsym, **h.options)
    mc.state_average_([0.5, 0.5]).run(theirs.mo_coeff, conv_tol=1e-11, conv_tol_grad=1e-6)
    expected = theirs.nuc_grad_method().set(max_cycle=200).kernel(state=1)
    assert Gradients(mc).kernel(state=1) == pytest.approx(expected, abs=1e-5)


def the_intensities(h):
    levels = h.levels(h.irrep)[:2]
    mc = h.with_solver(nroots=2).run() if h.maybe() and len(levels) == 2 else None
    h.options.pop("chkfile", None)
    states = mc.ci if mc else Optimizer(h.source(), nroots=len(levels), **h.options).run().states
    active, ket = h.orbitals[:, h.casci().ncore :][:, : h.ncas], np.asarray(states[0])
    if len(states) == 2:
        density = fci.direct_spin1.trans_rdm1(np.asarray(states[1]), ket, h.ncas, h.nelec)
        dipole = -np.tensordot(h.mf.mol.intor("int1e_r"), active @ density @ active.T)
        assert states[0].transition_dipole(states[1], mc) == pytest.approx(dipole, abs=1e-6)
    ionized = mcscf.casci.CASCI(h.mf, h.ncas, (h.nelec[0], h.nelec[1] - 1), h.casci().ncore)
    ion = Optimizer(ionized.set(mo_coeff=h.orbitals), point_group=False, **h.options).run().state
    removed = [fci.addons.des_b(ket, h.ncas, h.nelec, p) for p in range(h.ncas)]
    expected = np.tensordot(removed, np.asarray(ion))
    assert abs(states[0].dyson(ion)[1]) == pytest.approx(abs(expected), abs=1e-6)


def the_magnetism(h):
    """With one state there is no orbital moment, so Curie's law holds."""
    mc, spin = h.with_solver().run(), (h.nelec[0] - h.nelec[1]) / 2
    try:
        so = SpinOrbit(mc, energies=[h.rng.normal()]).run()
    except InputError as refusal:
        assert "part of a degenerate level" in str(refusal) and h.mf.mol.natm == 2
        return
    assert so.susceptibility(77) == pytest.approx(0.5013553 * spin * (spin + 1), abs=1e-5)
    if spin:
        assert so.spin_hamiltonian(round(2 * spin + 1)).g == pytest.approx(2.002319, abs=1e-5)


def the_compressed_nevpt2(h):
    mc = h.with_solver().run()
    twin = h.casci().set(ci=np.asarray(mc.ci), e_tot=mc.e_tot)
    if mc.ncore + mc.ncas < h.mf.mol.nao or mc.ncore:
        found = NEVPT2(mc, compress=True).run()
        assert found.e_corr == pytest.approx(mrpt.NEVPT(twin).kernel(), abs=ENERGY)
        assert found.error < 1e-5


def the_selection_by_number(h):
    count = int(h.rng.integers(2, h.ncas))
    try:
        ncas, nelecas, orbitals = selection = select_active(h.source(), ncas=count, **h.options)
    except InputError as refusal:
        assert "degenerate" in str(refusal) or "open shells take" in str(refusal)
        return
    closed = abs(selection.occupations - 1) >= 0.5
    chosen, left = (selection.entropies[x & closed] for x in (selection.chosen, ~selection.chosen))
    assert ncas == count and chosen.min(initial=9) >= left.max()
    assert np.sum(nelecas) == pytest.approx(selection.occupations[selection.chosen].sum(), abs=0.5)
    assert orbitals.T @ h.mf.get_ovlp() @ orbitals == pytest.approx(np.eye(len(orbitals)), abs=1e-8)


FEATURES = (
    *(the_optimizer, the_solver, the_ladder, the_determinants),
    *(the_transitions, the_selection, the_nevpt2),
)
PROPERTIES = (
    the_forces,
    the_intensities,
    the_magnetism,
    the_compressed_nevpt2,
    the_selection_by_number,
)


@pytest.mark.parametrize("seed", SEEDS, ids=lambda x: f"{x}-{FEATURES[x % 7].__name__}")
@pytest.mark.fast
def test_a_feature_after_a_random_history(seed, tmp_path):
    FEATURES[seed % len(FEATURES)](draw(seed, tmp_path))


@pytest.mark.parametrize(
    "seed", SEEDS[: len(SEEDS) * 5 // 14], ids=lambda x: f"{x}-{PROPERTIES[x % 5].__name__}"
)
def test_a_property_after_a_random_history(seed, tmp_path):
    PROPERTIES[seed % len(PROPERTIES)](draw(seed, tmp_path))
