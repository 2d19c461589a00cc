"""Several roots and irreps in CASCI and CASSCF, against PySCF's FCI solver at the same spin."""

import numpy as np
import pytest
from pyscf import fci, mcscf
from systems import hydrogen_chain, mean_field, molecule, water

from pyscf_gradbea import GradBEASolver, InputError


@pytest.fixture(scope="module")
def lih():
    return mean_field(molecule("Li 0 0 0; H 0 0 1.6"))


def ours(mc, **options):
    mc.fcisolver = GradBEASolver(mc.mol, **options)
    return mc


def theirs(mc):
    mc.fcisolver.conv_tol = 1e-12
    return mc.fix_spin_(ss=0, shift=1)


def test_roots_of_a_casci_and_their_transition_densities():
    mf = mean_field(water())
    found, expected = (kind(mcscf.CASCI(mf, 5, 6)) for kind in (ours, theirs))
    for mc in (found, expected):
        mc.fcisolver.nroots = 3
        mc.run(verbose=4).analyze()
    assert found.converged and found.e_tot == pytest.approx(expected.e_tot, abs=1e-7)
    for name in ("trans_rdm1", "trans_rdm1s"):
        a, b = (getattr(x.fcisolver, name)(x.ci[0], x.ci[2], 5, (3, 3)) for x in (found, expected))
        assert np.array(a) * np.sign(np.vdot(a, b)) == pytest.approx(np.array(b), abs=1e-5)
    gradients = [mc.nuc_grad_method().kernel(state=1) for mc in (found, expected)]
    assert gradients[0] == pytest.approx(gradients[1], abs=1e-5)


def test_a_solver_that_is_assigned_after_the_average_names_the_right_order(lih):
    mc = ours(mcscf.CASCI(lih, 5, 2).state_average_([0.5, 0.5]))
    for asked in (mc, mcscf.state_specific_(mc.copy(), 1)):
        with pytest.raises(InputError, match="assign the solver first"):
            asked.kernel()


@pytest.mark.parametrize("natorb", [True, False])
def test_a_state_averaged_casscf(natorb, lih):
    weights = [0.4, 0.3, 0.15, 0.15]
    mc = ours(mcscf.CASSCF(lih, 5, 2).set(natorb=natorb)).state_average_(weights)
    expected = theirs(mcscf.CASSCF(lih, 5, 2)).state_average_(weights).run()
    assert mc.run().converged and mc.e_tot == pytest.approx(expected.e_tot, abs=1e-7)
    assert mc.e_states == pytest.approx(expected.e_states, abs=1e-5)
    assert mc.make_rdm1() == pytest.approx(expected.make_rdm1(), abs=1e-4)
    mc.weights = [0.25] * 4  # PySCF itself refuses any others
    with pytest.raises(NotImplementedError, match="pyscf_gradbea.Gradients"):
        mc.nuc_grad_method().kernel(state=1)


@pytest.mark.long
def test_a_specific_state_and_its_gradient():
    mf = mean_field(water())
    found, expected = (x(mcscf.CASSCF(mf, 4, 4)).state_specific_(1) for x in (ours, theirs))
    expected.run(found.run().mo_coeff)  # there are several stationary points
    assert found.converged and found.e_tot == pytest.approx(expected.e_tot, abs=1e-6)
    gradients = [mc.nuc_grad_method().kernel() for mc in (found, expected)]
    assert gradients[0] == pytest.approx(gradients[1], abs=5e-4)


def test_a_mixture_of_spins_irreps_and_roots():
    mf = mean_field(water(symmetry=True))

    def averaged(kind):
        solvers = [kind(0).set(wfnsym="A1", nroots=2), kind(2).set(wfnsym="B1")]
        return mcscf.state_average_mix_(mcscf.CASSCF(mf, 4, 4), solvers, (0.5, 0.2, 0.3)).run()

    found = averaged(lambda spin: GradBEASolver(mf.mol).set(spin=spin))
    solver = fci.direct_spin1_symm.FCI
    expected = averaged(lambda spin: fci.addons.fix_spin(solver(mf.mol).set(spin=spin), 1, spin))
    assert found.converged and found.e_tot == pytest.approx(expected.e_tot, abs=1e-6)
    assert found.e_states == pytest.approx(expected.e_states, abs=1e-4)


@pytest.mark.long
def test_an_average_converges_at_a_truncating_d():
    mf = mean_field(hydrogen_chain(6, 1.4, basis="6-31g"))
    found = ours(mcscf.CASSCF(mf, 6, 6), bond_dim=16).state_average_([0.5, 0.5]).run()
    expected = theirs(mcscf.CASSCF(mf, 6, 6)).state_average_([0.5, 0.5]).run()
    assert found.converged and 1e-7 < found.e_tot - expected.e_tot < 2e-3


def test_roots_of_a_symmetric_molecule_have_its_irrep():
    mf = mean_field(water(symmetry=True))
    expected = theirs(mcscf.CASCI(mf, 4, 4))
    expected.fcisolver.nroots = 2
    anywhere = ours(mcscf.CASCI(mf, 4, 4), nroots=2, point_group=False).run()
    kept = ours(mcscf.CASCI(mf, 4, 4), nroots=2).run()
    assert kept.e_tot == pytest.approx(expected.kernel()[0], abs=1e-7)
    assert anywhere.e_tot[1] < kept.e_tot[1] - 0.01


def test_a_transition_between_irreps_and_a_saved_state(tmp_path):
    mf = mean_field(water(symmetry=True))
    found, expected = (
        [kind(mcscf.CASCI(mf, 4, 4)).set(wfnsym=x).run().ci for x in ("A1", "B1")]
        for kind in (ours, theirs)
    )
    density = fci.direct_spin1.trans_rdm1(*expected, 4, (2, 2))
    assert abs(found[0].trans_rdm1(found[1])) == pytest.approx(abs(density), abs=1e-5)
    first = ours(mcscf.CASCI(mf, 4, 4), nroots=2, wfnsym="B1", chkfile=tmp_path / "saved").run()
    again = ours(mcscf.CASCI(mf, 4, 4))
    again.fcisolver.restore(tmp_path / "saved")
    assert again.kernel()[0] == pytest.approx(first.e_tot, abs=1e-8)
