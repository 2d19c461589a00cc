"""The optimizer solves the state that a PySCF object asks for, or refuses."""

import numpy as np
import pytest
from pyscf import ao2mo, fci, mcscf, scf
from systems import hydrogen_chain, mean_field, molecule, water

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, InputError

SINGLET, TRIPLET = -74.9705030743, -74.4542966308  # both of the mean field's irrep


@pytest.fixture(scope="module")
def symmetric():
    return mean_field(water(symmetry=True))


@pytest.mark.parametrize(
    ("ask", "energy"),
    [
        (lambda mc: mc.fcisolver.set(spin=2), TRIPLET),
        (lambda mc: mc.set(fcisolver=GradBEASolver().set(spin=2)), TRIPLET),
        (lambda mc: mc.fix_spin_(ss=2), TRIPLET),
        (lambda mc: mc.fix_spin_(), SINGLET),
        (lambda mc: mc.state_specific_(0), SINGLET),
        (lambda mc: mc.set(wfnsym="A1"), SINGLET),
        (lambda mc: mc.run(), SINGLET),  # which sets wfnsym
    ],
)
def test_the_state_that_is_asked_for(ask, energy, symmetric):
    ask(mc := mcscf.CASCI(symmetric, 4, 4))
    assert Optimizer(mc, max_cycle=0).run().e_tot == pytest.approx(energy, abs=1e-6)


@pytest.mark.parametrize(
    ("ask", "options", "cause"),
    [
        (lambda mc: mc.fcisolver.set(nroots=21), {"point_group": False}, "20 states"),
        (lambda mc: mc.state_average_([0.5, 0.5]), {"bond_dim": 3}, "at least 4"),
        (lambda mc: mc.set(wfnsym="B1u"), {}, "no irrep of C2v"),
        (lambda mc: mc.set(wfnsym=7), {}, "no irrep of C2v"),
        (lambda mc: mc.fix_spin_(ss=0), {"unrestricted": True}, "total spin"),
        (lambda mc: mc.fix_spin_(ss=1), {}, "no S"),
        (lambda mc: mc.fix_spin_(ss=0.75), {}, "parities"),
        (lambda mc: mc.fix_spin_(ss=0).fcisolver.set(spin=2), {}, "below"),
    ],
)
def test_what_cannot_be_given_is_refused(ask, options, cause, symmetric, no_worker):
    ask(mc := mcscf.CASCI(symmetric, 4, 4))
    with pytest.raises(InputError, match=cause):
        Optimizer(mc, **options).run()


def test_the_mean_fields_irrep_above_a_lower_state():
    mol = water(charge=1, spin=1, symmetry=True)
    mc = mcscf.CASCI(scf.RHF(mol).run(irrep_nelec={"A1": 5, "B1": 2, "B2": 2}), 5, 5).run()
    assert Optimizer(mc, max_cycle=0).run().e_tot == pytest.approx(mc.e_tot, abs=1e-7)
    assert Optimizer(mc, max_cycle=0, point_group=False).run().e_tot < mc.e_tot - 0.01


def test_ucasci_with_a_core():
    mc = mcscf.UCASCI(scf.UHF(water(charge=1, spin=1)).run(conv_tol=1e-12), 4, (2, 1))
    assert Optimizer(mc, max_cycle=0).run().e_tot == pytest.approx(-74.6590570209, abs=1e-6)


def test_a_density_fitted_uhf_object_gives_the_fitted_integrals():
    mf = scf.UHF(molecule("Li 0 0 0; H 0 0 1.6", charge=1, spin=1)).density_fit().run()
    orbitals, eri = mf.mo_coeff[0], mf.with_df.get_eri()
    integrals = orbitals.T @ mf.get_hcore() @ orbitals, ao2mo.full(eri, orbitals)
    fitted = fci.direct_spin1.kernel(*integrals, 6, (2, 1), ecore=mf.energy_nuc())[0]
    assert abs(fitted - fci.FCI(scf.UHF(mf.mol).run()).kernel()[0]) > 1e-5
    assert Optimizer(mf, max_cycle=0).run().e_tot == pytest.approx(fitted, abs=1e-7)


def test_a_nearly_dependent_basis():
    mf = scf.RHF(hydrogen_chain(6, 1.8, "aug-cc-pvdz", unit="bohr")).run()
    model = Optimizer(mf, max_memory=1e5)._run.hamiltonian
    occupied = np.diag(2.0 * (np.arange(model.norb) < 3))
    coulomb, exchange = scf.hf.dot_eri_dm(model.eri, occupied)
    energy = model.ecore + np.vdot(model.h1 + coulomb / 2 - exchange / 4, occupied)
    assert energy == pytest.approx(mf.e_tot, abs=1e-7)
