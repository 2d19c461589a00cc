"""Spin Hamiltonians and χT, against perturbation theory, Curie's law and finite fields."""

import numpy as np
import pytest
from pyscf import mcscf
from pyscf.data import nist
from scipy.spatial.transform import Rotation
from scipy.stats import unitary_group
from systems import mean_field, molecule

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import InputError, SpinOrbit
from pyscf_gradbea.workflows.magnetism import fit_spin_hamiltonian

CM, KELVIN = nist.HARTREE2WAVENUMBER, 3.166811563e-6


def spin_matrices(size):
    m = (size - 1) / 2 - np.arange(size)
    up = np.diag(np.sqrt(m[0] * (m[0] + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


@pytest.mark.fast
@pytest.mark.parametrize("seed", range(20))
def test_a_model_in_any_frame_gives_back_its_parameters(seed):
    rng = np.random.default_rng(seed)
    size, d, g = rng.integers(3, 9), rng.normal(0, 10), rng.uniform(1.7, 2.9, 3)
    e, axes, spin = (
        d * rng.uniform(0.01, 0.33),
        Rotation.random(None, rng).as_matrix(),
        spin_matrices(size),
    )
    g = np.full(3, 2.0) if seed % 5 == 0 else g
    levels, states = np.linalg.eigh(
        d * spin[2] @ spin[2] + e * (spin[0] @ spin[0] - spin[1] @ spin[1])
    )
    states = states * np.diagonal(unitary_group.rvs(size, random_state=rng))
    states /= np.linalg.norm(states, axis=0)
    moments = states.conj().T @ np.tensordot(axes.T * g, spin, 1) @ states
    found = fit_spin_hamiltonian(levels / CM, moments)
    assert (found.D, found.E, *found.g) == pytest.approx((d, e, *g))
    assert abs(found.axes @ axes.T) == pytest.approx(np.eye(3), abs=1e-7)


@pytest.fixture(scope="module")
def methylene():
    """Triplet CH2 with its lowest excited triplets and singlets."""
    mc = mcscf.CASCI(mean_field(molecule("C 0 0 0; H 0 1 0.45; H 0 -1 0.45", spin=2)), 6, 6)
    triplets = Optimizer(mc, nroots=4, max_cycle=0, start="given").run()
    return mc, [*triplets.states, *triplets.for_spin(0, nroots=3).run().states]


def test_a_weak_coupling_against_second_order_perturbation_theory(methylene):
    so = SpinOrbit(*methylene).run()
    gaps, coupling = np.diagonal(so.matrix).real[3:] - so.matrix[0, 0].real, so.matrix[:3, 3:]
    second, spin = -coupling / gaps @ coupling.conj().T * CM, spin_matrices(3)
    orbital = so._moments()[:, 3:, :3]
    shift = -coupling / gaps @ orbital
    g = nist.G_ELECTRON + np.einsum("xab,xba->x", shift, spin).real
    d, e, found, axes = so.spin_hamiltonian(3)
    x, y, z = np.tensordot(axes, spin, 1)
    model = d * (z @ z - 2 / 3 * np.eye(3)) + e * (x @ x - y @ y)
    assert abs(d) > 1e-3 and 0 <= e / d <= 1 / 3
    assert model == pytest.approx(second - np.trace(second) / 3 * np.eye(3), abs=2e-3 * abs(d))
    assert found - nist.G_ELECTRON == pytest.approx(axes**2 @ g - nist.G_ELECTRON, abs=1e-5)


def test_other_energies_replace_the_diagonal(methylene):
    own = np.array([x.energy for x in methylene[1]])
    plain, wider = (SpinOrbit(*methylene, energies=x).run() for x in (None, 2 * own))
    assert pytest.approx(plain.spin_hamiltonian(3).D / 2, rel=2e-3) == wider.spin_hamiltonian(3).D
    assert wider.energies[0] == pytest.approx(2 * own[0], abs=1e-5)
    assert plain.run(energies=2 * own).energies == pytest.approx(wider.energies, abs=1e-10)
    for bad in own[1:], own * np.nan, "NEVPT2":
        with pytest.raises(InputError, match="energies must"):
            SpinOrbit(*methylene, energies=bad)


def test_curies_law(methylene):
    mc, states = methylene
    expected = 0.1250487 * nist.G_ELECTRON**2 * 2
    assert SpinOrbit(mc, states[:1]).run().susceptibility([2, 300]) == pytest.approx(
        expected, rel=1e-5
    )


@pytest.fixture(scope="module")
def hydroxyl():
    """Its ²Π term has an orbital moment, and two doublets 130 cm⁻¹ apart."""
    mc = mcscf.CASCI(mean_field(molecule("O 0 0 0; H 0 0 0.97", spin=1)), 4, 7)
    return SpinOrbit(mc, Optimizer(mc, nroots=2).run().states).run()


@pytest.mark.parametrize("kelvin", [5, 100, 1000])
def test_the_susceptibility_against_finite_fields(hydroxyl, kelvin):
    thermal, matrix = KELVIN * kelvin, hydroxyl.matrix - hydroxyl.energies[0] * np.eye(4)

    def log_sum(zeeman):
        return np.log(np.exp(-np.linalg.eigvalsh(matrix + 1e-3 * thermal * zeeman) / thermal).sum())

    curvatures = [(log_sum(x) + log_sum(-x) - 2 * log_sum(0)) / 1e-6 for x in hydroxyl._moments()]
    assert hydroxyl.susceptibility(kelvin) == pytest.approx(
        0.375148 * np.mean(curvatures), rel=1e-4
    )


def test_what_is_no_isolated_multiplet_is_refused(hydroxyl, methylene):
    so = SpinOrbit(*methylene).run()
    for work, cause in (
        (lambda: hydroxyl.spin_hamiltonian(4), "no multiplet of one spin"),
        (lambda: so.spin_hamiltonian(5), "not isolated"),
        (lambda: so.spin_hamiltonian(2), "an odd number of levels"),
        (lambda: so.spin_hamiltonian(99), "from 2 to 15"),
        (lambda: so.susceptibility([0, 300]), "above 0 K"),
        (lambda: SpinOrbit(*methylene).susceptibility(300), "no result yet"),
    ):
        with pytest.raises(InputError, match=cause):
            work()
