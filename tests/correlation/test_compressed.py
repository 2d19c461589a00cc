"""NEVPT2 from compressed perturbers, and the error bar, against PySCF's on its own CI vector."""

import numpy as np
import pytest
from pyscf import mcscf, mrpt, scf
from systems import hydrogen_chain, mean_field, molecule

from pyscf_gradbea import NEVPT2, DMRGState, GradBEASolver, InputError

PLAIN = {"max_cycle": 0, "start": "given"}


def both(mf, ncas, nelec, **options):
    ours, theirs = mcscf.CASCI(mf, ncas, nelec), mcscf.CASCI(mf, ncas, nelec)
    ours.fcisolver = GradBEASolver(mf.mol, **options)
    spin = (ours.nelecas[0] - ours.nelecas[1]) / 2
    theirs.fix_spin_(ss=spin * (spin + 1), shift=1)
    theirs.fcisolver.set(nroots=options.get("nroots", 1), conv_tol=1e-13)
    return ours.run(), theirs.run()


@pytest.mark.parametrize("seed", range(4))
def test_any_small_space(seed, monkeypatch):
    rng, ion = np.random.default_rng(seed), seed % 2
    places = [(0, 0, 0), (0, 0.8, 0.6), (0, -0.8, 0.6)] + 0.1 * rng.normal(size=(3, 3))
    mf = scf.RHF(molecule(list(zip("OHH", places)), "6-31g", charge=ion, spin=ion))
    mf = (mf.density_fit() if seed == 1 else mf).run()
    options = [{}, {"nroots": 2}, {"symmetry": "sz"}, {"start": "auto"}][seed]
    ours, theirs = both(mf, int(rng.integers(3, 6)), 4 - ion, **PLAIN | options)
    place = {"root": int(seed == 1), "frozen": int(rng.integers(3))}
    expected = NEVPT2(theirs, **place).kernel()
    monkeypatch.setattr(DMRGState, "_excitation_products", lambda _: pytest.fail("an N⁶ array"))
    found = NEVPT2(ours, compress=True, **place).run()
    assert found.e_corr == pytest.approx(expected, abs=1e-6) and found.error < 1e-5


@pytest.mark.long
def test_with_no_core_and_with_symmetry():
    ours, theirs = both(mean_field(hydrogen_chain(4, 1.2, "6-31g", symmetry="D2h")), 4, 4)
    assert NEVPT2(ours, compress=True).kernel() == pytest.approx(
        mrpt.NEVPT(theirs).kernel(), abs=1e-6
    )


@pytest.mark.parametrize("compress", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_bar_holds_the_exact_correction_and_is_not_far_too_wide(compress):
    ours, theirs = both(mean_field(hydrogen_chain(8, 1.2, "6-31g")), 8, 8, bond_dim=24, max_cycle=0)
    found, exact = NEVPT2(ours, compress=compress).run(), NEVPT2(theirs).run()
    assert 1e-8 < abs(found.e_corr - exact.e_corr) < found.error < 10 * (ours.e_tot - theirs.e_tot)
    assert exact.error == 0


def test_perturbers_that_do_not_settle_are_refused(monkeypatch):
    ours, theirs = both(mean_field(hydrogen_chain(4, 1.2, "6-31g")), 4, 4, **PLAIN)
    whole = DMRGState.perturbers
    monkeypatch.setattr(
        DMRGState, "perturbers", lambda *x: np.multiply(whole(*x), [[1 - 10 / x[-1]], [1]])
    )
    with pytest.raises(InputError, match="have not converged at D = 256"):
        NEVPT2(ours, compress=True).run()
    with pytest.raises(InputError, match="needs the state of a GradBEASolver"):
        NEVPT2(theirs, compress=True)
    ours.ci._max_memory = 100
    with pytest.raises(InputError, match="MB of memory"):
        NEVPT2(ours, compress=True).run()
