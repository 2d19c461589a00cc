"""Transition dipoles and Dyson orbitals, against PySCF's FCI vectors."""

import numpy as np
import pytest
from pyscf import fci, mcscf
from systems import mean_field, molecule, random_rotation, water

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, InputError, lattice, plot

PLAIN = {"max_cycle": 0, "start": "given"}


@pytest.fixture(autouse=True)
def _as_at_any_size(monkeypatch):
    monkeypatch.setattr("pyscf_gradbea.interface.observables.MAX_DETERMINANTS", 0)


def exact(mf, nelec, **options):
    mc = mcscf.CASCI(mf, 5, nelec, ncore=2)
    mc.check_sanity = lambda: None  # which refuses an ion in the molecule's orbitals
    spin = (mc.nelecas[0] - mc.nelecas[1]) / 2
    mc.fix_spin_(ss=spin * (spin + 1), shift=1).fcisolver.set(conv_tol=1e-13, **options)
    return mc.run()


def exact_dipole(mc, bra, ket):
    active = mc.mo_coeff[:, mc.ncore :][:, :5]
    density = fci.direct_spin1.trans_rdm1(bra, ket, 5, mc.nelecas)
    return np.tensordot(mc.mol.intor("int1e_r"), active @ density @ active.T)


def test_between_irreps():
    mf = mean_field(water(symmetry=True))
    ours = [Optimizer(mcscf.CASCI(mf, 5, 6), wfnsym=x).run().state for x in ("A1", "B2", "A2")]
    ground, bright = (exact(mf, 6, wfnsym=x) for x in ("A1", "B2"))
    expected = exact_dipole(ground, bright.ci, ground.ci)
    assert abs(ours[0].transition_dipole(ours[1])) == pytest.approx(abs(expected), abs=1e-5)
    strength = 2 / 3 * (bright.e_tot - ground.e_tot) * expected @ expected
    assert (
        ours[0].oscillator_strength(ours[1]) == pytest.approx(strength, abs=1e-5)
        and strength > 0.01
    )
    assert ours[1].oscillator_strength(ours[0]) == pytest.approx(-strength, abs=1e-5)
    assert ours[0].oscillator_strength(ours[2]) == pytest.approx(0, abs=1e-10)


def test_a_solvers_roots_and_their_picture():
    mf = mean_field(water())
    mc, theirs = mcscf.CASCI(mf, 5, 6), exact(mf, 6, nroots=3)
    ground, *excited = mc.run(fcisolver=GradBEASolver(nroots=3, **PLAIN)).ci
    dipoles = np.array([exact_dipole(theirs, x, theirs.ci[0]) for x in theirs.ci[1:]])
    expected = 2 / 3 * (theirs.e_tot[1:] - theirs.e_tot[0]) * np.sum(dipoles**2, 1)
    lines = np.array(plot.spectrum(mc).collections[0].get_segments())[:, 1]
    assert lines[:, 1] == pytest.approx(expected, abs=1e-5)
    assert lines[:, 0] == pytest.approx(27.211386 * (theirs.e_tot[1:] - theirs.e_tot[0]), abs=1e-4)
    for work, cause in (
        (lambda: ground.transition_dipole(excited[0]), "give mc"),
        (lambda: ground.transition_dipole(ground, mc), "two different states"),
        (lambda: ground.dyson(excited[0]), "5 orbitals and 5 electrons"),
        (lambda: plot.spectrum([ground]), "at least two"),
    ):
        with pytest.raises(InputError, match=cause):
            work()


def test_an_overlap_from_truncation_does_not_bring_in_the_origin():
    dipoles, overlaps, places = [], [], np.outer([0, 1.0, 2.3, 3.2, 4.7, 5.7], [0, 0, 1])
    orbitals = mean_field(molecule([("H", x) for x in places])).mo_coeff
    for shift in 0, 50:
        mf = mean_field(molecule([("H", x) for x in places + shift])).set(mo_coeff=orbitals)
        mc = mcscf.CASCI(mf, 6, 6)
        first = Optimizer(mc, bond_dim=4, **PLAIN).run().state
        second = Optimizer(mc, nroots=2, **PLAIN).run().states[1]
        dipoles.append(abs(first.transition_dipole(second)))
        overlaps.append(abs(np.trace(first.trans_rdm1(second))))
    assert min(overlaps) > 1e-3 and dipoles[0] == pytest.approx(dipoles[1], abs=1e-3)


@pytest.mark.parametrize(
    ("before", "after", "symmetry"),
    [
        ((3, 3), (3, 2), "su2"),
        ((4, 2), (3, 2), "su2"),
        ((3, 2), (3, 1), "su2"),
        ((3, 3), (2, 3), "sz"),
    ],
)
def test_dyson_orbitals_between_any_orbitals(before, after, symmetry):
    mf, rng = mean_field(molecule("O 0 0 0; H 0 0.8 0.6; H 0.1 -0.7 0.7")), np.random.default_rng(0)
    options = {"symmetry": symmetry, "max_cycle": 0}
    runs = (Optimizer(mcscf.CASCI(mf, 5, x, ncore=2), **options) for x in (before, after))
    state, ion = (x.run(start=random_rotation(rng, 1, 5)[0]).state for x in runs)
    spin, ket, bra = int(before[0] == after[0]), exact(mf, before).ci, exact(mf, after).ci
    remove, expected = (fci.addons.des_a, fci.addons.des_b)[spin], np.zeros((2, 5))
    expected[spin] = [np.vdot(bra, remove(ket, 5, before, p)) for p in range(5)]
    found = state.dyson(ion)
    assert found * np.sign(np.vdot(found, expected)) == pytest.approx(expected, abs=1e-5)
    line = plot.spectrum([state, ion]).collections[0].get_segments()[0]
    if after == (3, 1):  # the triplet's component with S_z = 0 is reached too
        lowered = sum(
            fci.addons.cre_b(fci.addons.des_a(bra, 5, after, p), 5, (2, 1), p) for p in range(5)
        )
        removed = (fci.addons.des_a(ket, 5, before, p) for p in range(5))
        expected[0] = [np.vdot(lowered, x) / 2**0.5 for x in removed]
    assert line[1, 1] == pytest.approx(np.sum(expected**2), abs=1e-5)


def test_a_model_has_dyson_orbitals_but_no_dipoles():
    state, ion = (
        Optimizer(lattice.hubbard(3, 1, 0, nelec=n), verbose=0).run().state for n in (2, 1)
    )
    assert state.dyson(ion) ** 2 == pytest.approx(np.outer([0, 1], [1 / 3] * 3), abs=1e-6)
    with pytest.raises(InputError, match="no molecule"):
        state.transition_dipole(state)


def test_a_triplet_ion_has_three_times_the_strength_of_the_singlet():
    """The 1s ionization of lithium, in two orbitals."""
    mf, options = mean_field(molecule("Li 0 0 0", spin=1)), {"start": "given", "max_cycle": 0}
    atom, triplet, singlets = (
        Optimizer(mcscf.CASCI(mf, 2, nelec, ncore=0), nroots=count, **options).run().states
        for nelec, count in (((2, 1), 1), ((2, 0), 1), ((1, 1), 2))
    )
    lines = plot.spectrum([*atom, *triplet, singlets[1]]).collections[0].get_segments()
    assert [x[1, 1] for x in lines] == pytest.approx([1.5, 0.5], abs=0.01)
    with pytest.raises(InputError, match="one fewer"):
        plot.spectrum([*triplet, *atom])


def test_states_keep_their_geometry_when_the_molecule_is_moved():
    mc = mcscf.CASCI(mean_field(molecule("Li 0 0 0; H 0 0 2")), 2, 2)
    ground, excited = Optimizer(mc, nroots=2, start="given", max_cycle=0).run().states
    mc.mol.set_geom_("Li 0 0 0; H 0 0 3")
    assert ground.oscillator_strength(excited) == pytest.approx(0.09464, abs=1e-4)
    for source, cause in (mc, "orthonormal"), (mc._scf, "CASCI or CASSCF"):
        with pytest.raises(InputError, match=cause):
            ground.oscillator_strength(excited, source)
