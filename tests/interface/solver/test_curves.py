"""A solver that follows a geometry, at a D that truncates."""

import numpy as np
import pytest
from pyscf import mcscf
from pyscf.data.nist import BOHR
from systems import mean_field, molecule

from pyscf_gradbea import GradBEASolver

STEP = 0.005


@pytest.mark.parametrize(
    ("atoms", "distance", "space", "bond_dim", "symmetry"),
    [
        ("C 0 0 0; S 0 0 {}", 1.56, (8, 10), 12, False),
        ("N 0 0 0; N 0 0 {}", 1.12, (8, 10), 12, True),
        ("O 0 0 0; H 0 0 {}; H 0 0.93 -0.24", 0.95, (6, 8), 8, False),
    ],
    ids=["CS", "N2", "water"],
)
@pytest.mark.long
def test_the_curve_is_smooth_and_the_gradient_is_its_slope(
    atoms, distance, space, bond_dim, symmetry
):
    solver, rng, ours, exact, slopes = (
        GradBEASolver(bond_dim=bond_dim),
        np.random.default_rng(0),
        [],
        [],
        [],
    )
    for step in range(-2, 3):
        mf = mean_field(molecule(atoms.format(distance + step * STEP), "6-31g", symmetry=symmetry))
        mf.mo_coeff *= rng.choice([-1, 1], len(mf.mo_coeff))
        solver.mol, mc = mf.mol, mcscf.CASCI(mf, *space)
        exact.append(mc.copy().kernel()[0])
        ours.append(mc.run(fcisolver=solver).e_tot)
        slopes.append(mc.Gradients().kernel()[1, 2] if not step else None)
    assert np.subtract(ours, exact).min() > 1e-5
    assert np.diff(ours, 2) == pytest.approx(np.diff(exact, 2), rel=0.05)
    assert slopes[2] == pytest.approx(
        np.dot([1, -8, 0, 8, -1], ours) / (12 * STEP / BOHR), abs=2e-4
    )


@pytest.mark.long
def test_geometric_finds_the_geometry_of_fci():
    optimize = pytest.importorskip(
        "pyscf.geomopt.geometric_solver", reason="needs geomeTRIC"
    ).optimize
    mf, lengths = mean_field(molecule("C 0 0 0; O 0 0 1.2", "6-31g")), []
    for options in ({}, {"fcisolver": GradBEASolver(mf.mol, bond_dim=12)}):
        mol = optimize(mcscf.CASCI(mf, 8, 10).set(**options), convergence_set="GAU_TIGHT")
        lengths.append(np.linalg.norm(np.subtract(*mol.atom_coords("Angstrom"))))
    assert lengths[1] == pytest.approx(lengths[0], abs=0.002)


@pytest.mark.long
def test_small_steps_still_find_the_lower_state_after_a_crossing():
    """The two halves of a heptagon's degenerate level cross where it is regular."""
    solver, angles = GradBEASolver(bond_dim=32, verbose=0), np.arange(7) * 2 * np.pi / 7
    for stretch in (-0.03, -0.005, 0.02, 0.045, 0.07):
        atoms = [
            ("H", ((1.4 + stretch) * np.cos(x), (1.4 - stretch) * np.sin(x), 0)) for x in angles
        ]
        mf = mean_field(molecule(atoms, spin=1))
        energy = mcscf.CASCI(mf, 7, 7).run(fcisolver=solver).e_tot
    exact = mcscf.CASCI(mf, 7, 7)
    exact.fcisolver.nroots = 2
    lower, upper = exact.kernel()[0]
    assert 1e-5 < energy - lower < (upper - lower) / 2
