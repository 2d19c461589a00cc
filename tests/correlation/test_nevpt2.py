"""Against PySCF's NEVPT2 on its own CI vector."""

import re
import warnings

import numpy as np
import pytest
from pyscf import ao2mo, gto, mcscf, mrpt, scf
from systems import hydrogen_chain, mean_field, molecule

from pyscf_gradbea import NEVPT2, GradBEASolver, InputError
from pyscf_gradbea.interface import observables


@pytest.fixture
def no_vector(monkeypatch):
    monkeypatch.setattr(observables, "SMALL_VECTOR", 0)


def both(mf, ncas, nelec, root=0, **options):
    ours, theirs = mcscf.CASCI(mf, ncas, nelec), mcscf.CASCI(mf, ncas, nelec)
    ours.fcisolver = GradBEASolver(mf.mol, nroots=root + 1, **options)
    spin = (ours.nelecas[0] - ours.nelecas[1]) / 2
    theirs.fix_spin_(ss=spin * (spin + 1), shift=1).fcisolver.set(nroots=root + 1, conv_tol=1e-13)
    return [mrpt.NEVPT(mc.run(), root=root).kernel() for mc in (ours, theirs)]


@pytest.mark.parametrize("limit", [0, observables.SMALL_VECTOR])
@pytest.mark.long
def test_n2(limit, monkeypatch):
    monkeypatch.setattr(observables, "SMALL_VECTOR", limit)
    mf = mean_field(molecule("N 0 0 0; N 0 0 1.1", "6-31g"))
    mc = mcscf.CASCI(mf, 6, 6).set(fcisolver=GradBEASolver(mf.mol, start="given"))
    mc.kernel(mcscf.CASSCF(mf, 6, 6).run().mo_coeff)
    assert mrpt.NEVPT(mc).kernel() == pytest.approx(-0.067763, abs=1e-6)


@pytest.mark.parametrize(
    ("ncas", "nelec", "root", "options"),
    [(4, (3, 2), 1, {}), (4, (3, 1), 0, {"symmetry": "sz"}), (2, (1, 0), 0, {})],
)
def test_open_shells_and_excited_roots(ncas, nelec, root, options, no_vector):
    charge, spin = sum(nelec) % 2, nelec[0] - nelec[1]
    mol = molecule("O 0 0 0; H 0 0.8 0.6; H 0.1 -0.7 0.6", "6-31g", charge=charge, spin=spin)
    found, expected = both(mean_field(mol), ncas, nelec, root, **options)
    assert found == pytest.approx(expected, abs=1e-6)


def test_density_fitting_and_an_irrep(no_vector):
    mol = molecule("C 0 0 0; H 0 1 0.45; H 0 -1 0.45", "6-31g", symmetry=True)
    found, expected = both(scf.RHF(mol).density_fit().run(), 4, 4, point_group=True)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
def test_a_slightly_truncated_state_is_close(no_vector):
    mf = mean_field(hydrogen_chain(8, 1.2, basis="6-31g"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found, expected = both(mf, 8, 8, bond_dim=32, max_cycle=0)
    assert 1e-9 < abs(found - expected) < 5e-5


def test_a_poor_state_is_refused_and_memory_is_estimated_first():
    mf = mean_field(hydrogen_chain(6, 1.2, basis="6-31g"))
    mc = mcscf.CASCI(mf, 6, 6).run(fcisolver=GradBEASolver(bond_dim=4, max_cycle=0))
    with pytest.raises(InputError, match="discarded a weight") as refusal:
        mrpt.NEVPT(mc).kernel()
    mc.fcisolver.bond_dim = int(re.search(r"bond_dim=(\d+)", str(refusal.value))[1])
    expected = mrpt.NEVPT(mcscf.CASCI(mf, 6, 6).run()).kernel()
    assert mrpt.NEVPT(mc.run()).kernel() == pytest.approx(expected, abs=1e-5)
    mc.fcisolver.max_memory = 100
    with pytest.raises(InputError, match=r"NEVPT2 on 6 orbitals needs about \d+ MB"):
        mrpt.NEVPT(mc).kernel()


def test_twice_for_one_root():
    mf = mean_field(hydrogen_chain(4, 1.2, basis="6-31g"))
    mc = mcscf.CASCI(mf, 4, 4).run(fcisolver=GradBEASolver(nroots=2))
    density, first = mc.make_rdm1(ci=mc.ci[1]), mrpt.NEVPT(mc, root=1)
    expected = pytest.approx(first.kernel(), abs=1e-8)
    assert mrpt.NEVPT(mc, root=1).kernel() == expected
    for root in (1, 0):  # its orbitals are no longer those of the roots
        with pytest.raises(InputError, match="Make a new one"):
            first.set(root=root).kernel()
    assert mc.make_rdm1(ci=mc.ci[1]) == pytest.approx(density)
    theirs = mcscf.CASCI(mf, 4, 4).fix_spin_(ss=0).run()
    assert mrpt.NEVPT(mc).kernel() == pytest.approx(mrpt.NEVPT(theirs).kernel(), abs=1e-6)


def test_frozen_core_orbitals_count_as_a_fixed_potential():
    """PySCF's own NEVPT2 gives the reference, in a model from which the core is projected out."""
    mf = mean_field(molecule("O 0 0 0; H 0 0.8 0.6; H 0.1 -0.7 0.6", "6-31g"))
    mc = mcscf.CASCI(mf, 4, 4).run(fcisolver=GradBEASolver(mf.mol))
    valence = mcscf.CASCI(mf, 12, 8)
    (h1, _), eri = valence.get_h1eff(mc.mo_coeff), valence.get_h2eff(mc.mo_coeff)
    model = scf.RHF(gto.M(verbose=0).set(nelectron=8, incore_anyway=True))
    model.get_hcore, model.get_ovlp, model._eri = (
        lambda *_: h1,
        lambda *_: np.eye(12),
        ao2mo.restore(8, eri, 12),
    )
    expected = mrpt.NEVPT(mcscf.CASCI(model, 4, 4).run(np.eye(12))).kernel()
    frozen, whole = NEVPT2(mc, frozen=1), mrpt.NEVPT(mc).kernel()
    assert [frozen.kernel(), frozen.kernel()] == pytest.approx([expected] * 2, abs=1e-7)
    assert frozen.e_tot == pytest.approx(mc.e_tot + expected, abs=1e-7)
    assert NEVPT2(mc).kernel() == pytest.approx(whole, abs=1e-9) and whole < expected - 5e-4
    for bad in ({"frozen": 4}, {"root": 1}):
        with pytest.raises(InputError, match="must be a whole number from 0 to"):
            NEVPT2(mc, **bad)


@pytest.mark.parametrize("limit", [0, 10**5], ids=["as an MPS", "as a vector"])
@pytest.mark.fast
def test_exact_integrals_after_a_density_fitted_casci(limit, monkeypatch):
    monkeypatch.setattr("pyscf_gradbea.interface.observables.SMALL_VECTOR", limit)
    mf = scf.RHF(molecule("N 0 0 0; N 0 0 1.3", "cc-pvdz")).density_fit().run()
    theirs, ours = mcscf.CASCI(mf, 6, 6), mcscf.CASCI(mf, 6, 6)
    ours.fcisolver = GradBEASolver(mf.mol, max_cycle=0, start="given")
    expected, found = (mrpt.NEVPT(x.run()).set(density_fit=False).kernel() for x in (theirs, ours))
    assert found == pytest.approx(expected, abs=1e-6)


def test_after_a_casscf_with_frozen_orbitals():
    mf = mean_field(molecule("N 0 0 0; N 0 0 1.1", "6-31g"))
    mc = mcscf.CASSCF(mf, 6, 6, frozen=2).set(fcisolver=GradBEASolver(mf.mol)).run()
    plain = mcscf.CASCI(mf, 6, 6).run(mc.mo_coeff)
    assert NEVPT2(mc).kernel() == pytest.approx(mrpt.NEVPT(plain).kernel(), abs=1e-6)
    expected = NEVPT2(plain, frozen=2).kernel()
    assert NEVPT2(mc, frozen=2).kernel() == pytest.approx(expected, abs=1e-6) and mc.frozen == 2
