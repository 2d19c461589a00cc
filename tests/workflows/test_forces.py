"""Gradients and couplings in a state average, against PySCF's with FCI and finite differences."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from systems import molecule

from pyscf_gradbea import GradBEASolver, Gradients, InputError, NonAdiabaticCouplings

WATER = "O 0 0 0; H 0 0.8 0.6; H 0.1 -0.7 0.65"
TIGHT = {"conv_tol": 1e-11, "conv_tol_grad": 1e-6}


def averaged(mf, ncas, nelec, weights, solver=None, orbitals=None):
    mc = mcscf.CASSCF(mf, ncas, nelec)
    if solver:
        mc.fcisolver = solver
    else:
        mc.fix_spin_(ss=mf.mol.spin * (mf.mol.spin + 2) / 4, shift=1).fcisolver.conv_tol = 1e-13
    return mc.state_average_(weights).run(orbitals, **TIGHT)


def both(mf, ncas, nelec, weights):
    theirs = averaged(mf, ncas, nelec, weights)
    return averaged(mf, ncas, nelec, weights, GradBEASolver(mf.mol), theirs.mo_coeff), theirs


@pytest.fixture(scope="module")
def water():
    return both(scf.RHF(molecule(WATER, "6-31g")).run(), 4, 4, [0.5, 0.5])


@pytest.fixture(autouse=True)
def _no_vector(monkeypatch):
    monkeypatch.setattr("pyscf_gradbea.DMRGState._vector", lambda *_: pytest.fail("expanded"))


def of_pyscf(method, **options):
    return method.set(max_cycle=200, conv_rtol=1e-9).kernel(**options)


def up_to_a_sign(found, expected):
    return found * np.sign(np.vdot(found, expected)) == pytest.approx(expected, abs=1e-5)


def test_each_gradient_and_their_mean(water):
    ours, theirs = water
    expected = [of_pyscf(theirs.nuc_grad_method(), state=k) for k in (0, 1)]
    assert Gradients(ours).kernel(state=0) == pytest.approx(expected[0], abs=1e-5)
    assert Gradients(ours, 1).kernel(atmlst=[2]) == pytest.approx(expected[1][2:], abs=1e-5)
    assert Gradients(ours).kernel() == pytest.approx(np.mean(expected, 0), abs=1e-5)


def test_couplings_with_each_option(water):
    ours, theirs = water
    options = [{"state": (0, 1)}, {"state": (1, 0), "mult_ediff": True, "use_etfs": True}]
    found = [NonAdiabaticCouplings(ours).kernel(**x) for x in options]
    expected = [of_pyscf(theirs.nac_method(), **x) for x in options]
    assert up_to_a_sign(np.array(found), np.array(expected))
    assert not NonAdiabaticCouplings(ours).kernel((1, 1)).any()


def slope_of_the_overlap(mc, direction, step=0.01):
    """⟨1|∂0⟩ along a direction, by finite differences of FCI vectors."""
    scanner, ncore, sides = mc.as_scanner(), mc.ncore, []
    bras, own = [x.copy() for x in mc.ci], mc.mo_coeff[:, : ncore + mc.ncas].copy()
    for x in step, -step:
        moved = mc.mol.set_geom_(mc.mol.atom_coords() + x * direction, "bohr", inplace=False)
        scanner(moved)
        s = own.T @ gto.intor_cross("int1e_ovlp", mc.mol, moved) @ scanner.mo_coeff
        s = s[:, : len(s)]
        active = s[ncore:, ncore:] - s[ncore:, :ncore] @ np.linalg.solve(
            s[:ncore, :ncore], s[:ncore, ncore:]
        )
        same, other = (
            fci.addons.overlap(y, scanner.ci[0], mc.ncas, mc.nelecas, active) for y in bras
        )
        sides.append(other / same)
    return (sides[0] - sides[1]) / (2 * step)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["fitted", "doublet", "irrep"])
def test_other_sources(kind):
    atoms = "O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6" if kind == "irrep" else WATER
    ion = int(kind == "doublet")
    mf = scf.RHF(molecule(atoms, "6-31g", charge=ion, spin=ion, symmetry=kind == "irrep"))
    ours, theirs = both((mf.density_fit() if kind == "fitted" else mf).run(), 5, 6 - ion, [0.5] * 2)
    expected = of_pyscf(theirs.nuc_grad_method(), state=1)
    assert Gradients(ours).kernel(state=1) == pytest.approx(expected, abs=1e-5)
    coupling = NonAdiabaticCouplings(ours, (0, 1), mult_ediff=True).kernel()
    if kind == "fitted":  # PySCF's couplings fit no integrals
        size, gap = np.linalg.norm(coupling), theirs.e_states[1] - theirs.e_states[0]
        slope = slope_of_the_overlap(theirs, coupling / size)
        assert abs(slope) * gap == pytest.approx(size, abs=1e-5)
    else:
        theirs._scf = theirs._scf.view(scf.hf.RHF)  # and they fail on an ROHF object
        expected = of_pyscf(theirs.nac_method(), state=(0, 1), mult_ediff=True)
        assert up_to_a_sign(coupling, expected)


@pytest.mark.long
def test_unequal_weights_and_a_scanner_against_finite_differences():
    mf = scf.RHF(molecule("Li 0 0 0; H 0 0 1.8")).run()
    scanner = Gradients(averaged(mf, 3, 2, [0.7, 0.3], GradBEASolver(mf.mol))).as_scanner(state=1)
    (low, _), (_, gradient), (high, _) = (
        scanner(f"Li 0 0 0; H 0 0 {x}") for x in (1.89, 1.9, 1.91)
    )
    assert gradient[1, 2] == pytest.approx((high - low) / 0.02 * 0.52917721, abs=1e-5)
    assert scanner.converged and high == scanner.base.e_states[1]


def test_pyscfs_own_route_names_ours(water, monkeypatch):
    monkeypatch.undo()
    with pytest.raises(InputError, match=r"pyscf_gradbea\.Gradients"):
        water[0].nuc_grad_method().kernel(state=1)
    with pytest.raises(InputError, match=r"pyscf_gradbea\.NonAdiabaticCouplings"):
        water[0].nac_method().kernel(state=(0, 1))


def test_refusals(water):
    ours, theirs = water
    moved = ours.copy().set(mo_coeff=ours._scf.mo_coeff)
    small = ours.copy().set(fcisolver=ours.fcisolver.copy().set(max_memory=0.01))
    for work, cause in (
        (lambda: Gradients(theirs), "one GradBEASolver"),
        (lambda: Gradients(ours.undo_state_average()), "state_average_"),
        (lambda: Gradients(ours.copy().set(frozen=1)), "frozen"),
        (lambda: Gradients(ours).kernel(2), "from 0 to 1"),
        (lambda: Gradients(moved).kernel(1), "not found in the orbitals"),
        (lambda: Gradients(small).kernel(1), "MB of memory"),
        (lambda: Gradients(ours).set(max_cycle=1).kernel(1), "residual"),
        (lambda: NonAdiabaticCouplings(ours).kernel(1), "two states"),
    ):
        with pytest.raises(InputError, match=cause):
            work()
