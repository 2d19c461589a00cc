"""The error that is measured from the two-site variance, against exact energies."""

import json

import numpy as np
import pytest
from pyscf import ao2mo, fci, mcscf
from systems import FIXTURES, engine_for, hydrogen_chain, mean_field, molecule, random_hamiltonian

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, lattice
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.messages import Measurement, Sweep
from pyscf_gradbea.dmrg.error import (
    after_gains,
    bound,
    measured_bond_dims,
    spans_a_line,
    truncation_errors,
)
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.observables.determinants import fci_vector
from pyscf_gradbea.mps.state import Sector


def on_a_line(exact, slope, *variances):
    return [[Measurement(e + slope * x, x) for e, x in zip(exact, row)] for row in variances]


@pytest.mark.fast
def test_a_line_leads_each_root_to_its_own_energy():
    errors = truncation_errors(on_a_line([-2, -1], 0.3, [0.01, 0.03], [0.06, 0.08]), 0, 1e-4)
    assert [x.energy for x in errors] == pytest.approx([-0.003, -0.009])


@pytest.mark.fast
@pytest.mark.parametrize(
    ("slope", "variances"), [(0.3, [[0.01]]), (-0.3, [[0.01], [0.02]]), (-0.3, [[0.02], [0.01]])]
)
def test_points_without_a_trend_give_no_estimate(slope, variances):
    assert truncation_errors(on_a_line([-2], slope, *variances), 0, 1e-4) == ()


@pytest.mark.fast
def test_a_state_that_is_still_falling_has_a_bar_however_small_its_variance():
    assert bound(truncation_errors(on_a_line([-2], 1, [1e-9], [1e-8]), 1e-3, 1e-4)) > 1e-3


@pytest.mark.fast
def test_a_lower_state_keeps_the_exact_energy_and_its_bar_until_it_passes_them():
    (first,) = errors = truncation_errors(on_a_line([-2], 1, [0.01], [0.03]), 0, 1e-4)
    assert after_gains(errors, [0.004])[0][:2] == pytest.approx((-0.006, first.error))
    assert after_gains(errors, [0.011]) is None


@pytest.mark.fast
def test_recorded_measurements_give_bars_that_are_neither_too_narrow_nor_too_wide():
    """Each is the last of a calibration's run, with the true error of every root."""
    shares, bounds, holds = [], [], []
    for run in json.loads((FIXTURES / "measurements.json").read_text()):
        points = [[Measurement(*root) for root in row] for row in run["points"]]
        errors, true = truncation_errors(points, run["lag"], 1e-5), run["errors"]
        shares.append(max(-x.energy for x in errors) / max(true))
        bounds.append(bound(errors) / max(true))
        holds.append(all(abs(x.energy + own) <= x.error + 2e-7 for x, own in zip(errors, true)))
    assert len(shares) > 30 and np.median(shares) == pytest.approx(1, abs=0.15)
    assert np.mean(holds) > 0.75 and 1.3 < np.median(bounds) < 2


@pytest.mark.parametrize("symmetry", ["su2", "sz"])
@pytest.mark.parametrize("kind", ["neighbours", "dense"])
def test_the_variance_against_fci(kind, symmetry):
    """With terms between neighbours alone, two sites hold the whole residual.

    block2's public paths give no diagonal, so all parts of the residual count alike there.
    """
    rng, sector = np.random.default_rng(0), Sector(symmetry, 6, (3, 3))
    chain = lattice.hubbard(6, 1, 4, periodic=False)
    model = chain if kind == "neighbours" else random_hamiltonian(rng, 6, (3, 3))
    plan = SweepPlan(model, [Sweep(2, 6, 1e-4, 1e-8)] * 4 + [Sweep(1, 6, 0, 1e-14)] * 30)
    with engine_for(model, sector, internals=False) as engine:
        swept = engine.sweep(spread_state(sector, 6, rng), plan)
        measured = engine.measure(swept.state, plan)
    vector, shape = fci_vector(swept.state), (6, (3, 3))
    operator = fci.direct_spin1.absorb_h1e(model.h1, ao2mo.restore(1, model.eri, 6), *shape, 0.5)
    image = fci.direct_spin1.contract_2e(operator, vector, *shape)
    energy = np.vdot(vector, image)
    share = measured.variance / np.sum((image - energy * vector) ** 2)
    assert measured.energy == pytest.approx(energy + model.ecore, abs=1e-9)
    assert share == pytest.approx(1, abs=1e-3) if kind == "neighbours" else 0.3 < share < 1.001


@pytest.mark.parametrize("bond_dim", [12, 24])
def test_a_fixed_d_has_an_estimate_that_is_neither_too_near_nor_too_far(h8, bond_dim):
    opt = Optimizer(mc := mcscf.CASCI(h8, 8, 8), bond_dim=bond_dim, max_cycle=0).run()
    exact, fit = mc.kernel()[0], opt.extrapolation
    assert abs(fit.energy - exact) < fit.error < 2 * (opt.e_tot - exact)


def test_a_solver_at_a_fixed_d_has_an_estimate():
    mc = mcscf.CASCI(mean_field(hydrogen_chain(8, 1.2)), 8, 8)
    exact = mc.kernel()[0]
    solver = GradBEASolver(bond_dim=12, max_cycle=0, verbose=0)
    energy = mc.set(fcisolver=solver, ci=None).kernel()[0]
    assert (
        abs(solver.extrapolation.energy - exact) < solver.extrapolation.error < 2 * (energy - exact)
    )


def test_correlation_that_no_sweep_has_reached_leaves_no_estimate():
    """In canonical orbitals the two-site variance is next to nothing, 33 mEh above FCI."""
    atoms = [("H", (8 * i, 0, z)) for i in range(4) for z in (0, 1.3 + 0.1 * i)]
    mc = mcscf.CASCI(mean_field(molecule(atoms)), 8, 8)
    opt = Optimizer(mc, bond_dim=8, start="given", max_cycle=0).run()
    assert opt.e_tot > mc.kernel()[0] + 0.01 and opt.extrapolation is None


@pytest.mark.fast
@pytest.mark.parametrize(
    ("points", "fitted", "error"),
    [
        ([(17.17, 1.749), (32.70, 4.752)], 142 / 213, 20.9),
        ([(18.66, 1.747), (30.30, 3.611)], 108 / 243, 18.5),
        ([(11.72, 1.245), (19.23, 2.233)], 108 / 546, 10.8),
        ([(26.56, 1.897), (41.80, 4.587)], 108 / 162, 26.4),
        ([(47.85, 5.699), (77.57, 8.812)], 0, 47.7),
    ],
    ids=["Fe4S4 213", "Fe4S4 243", "Fe4S4 546", "FeMo cofactor 162", "FeMo cofactor 72"],
)
def test_the_bound_holds_on_large_clusters_near_the_d_of_their_orbital_steps(points, fitted, error):
    """These are measured, in mEh. Fe4S4's errors are within its own coupling."""
    errors = truncation_errors([[Measurement(*x)] for x in points], 0, 1e-5, fitted)
    assert error < bound(errors) < 3.5 * error


@pytest.mark.fast
def test_a_second_cut_is_made_only_where_the_first_is_too_near_and_d_is_large():
    assert measured_bond_dims(546, 1) == (546, 182, 60) and measured_bond_dims(243, 1) == (243, 81)
    assert spans_a_line(on_a_line([-2], 1, [1], [4])) and not spans_a_line(
        on_a_line([-2], 1, [1], [2])
    )
    near, far = (truncation_errors(on_a_line([-2], 1, [1], *x), 0, 1) for x in ([[2]], [[2], [4]]))
    assert far[0].energy == near[0].energy and far[0].error < near[0].error / 2
