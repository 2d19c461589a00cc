"""The orbitals and orders that the start tries."""

import numpy as np
import pytest
from pyscf import gto
from systems import hydrogen_chain, mean_field, shared

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump, lattice
from pyscf_gradbea.descent.bases import Bases
from pyscf_gradbea.descent.mean_field import mean_fields
from pyscf_gradbea.descent.ordering import compact_order, reseated_order
from pyscf_gradbea.hamiltonian.source import from_pyscf


def open_shell_orbitals(mol, unrestricted=False):
    rng, hamiltonian = np.random.default_rng(0), from_pyscf(mean_field(mol))[0]
    lowest = mean_fields(hamiltonian, rng)[0]
    return Bases(hamiltonian, unrestricted, rng).open_shell(lowest), lowest


@pytest.mark.parametrize("unrestricted", [False, True])
def test_a_stretched_bond_gets_an_open_orbital_on_each_atom(unrestricted):
    mol = gto.M(atom="H 0 0 0; H 0 0 3; H 0 5 0; H 0 5 0.7", basis="sto-3g", verbose=0)
    u, lowest = open_shell_orbitals(mol, unrestricted)
    assert u.shape == (1 + unrestricted, 4, 4)
    occupations = np.sum(u * (lowest.density @ u), axis=1)
    expected = [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert np.array(
        sorted(occupations.T.tolist(), key=lambda x: list(np.round(x)))
    ) == pytest.approx(np.array(expected), abs=0.01)


@pytest.mark.parametrize("spacing", [0.7, 3.0], ids=["all closed", "all open"])
def test_no_open_shell_trial_repeats_another(spacing):
    assert open_shell_orbitals(hydrogen_chain(4, spacing))[0] is None


def test_the_lowest_mean_field_of_fe4s4_has_two_delocalized_pairs_and_no_hole_on_sulfur():
    hamiltonian = fcidump.read(shared("data/fe4s4_standin.fcidump.gz"))
    irons = np.array([2, 7, 24, 29])[:, None] + np.arange(5)
    solutions = mean_fields(hamiltonian, np.random.default_rng(0))
    densities = np.diagonal([x.density for x in solutions], axis1=2, axis2=3)
    charges, moments = densities[0].sum(0), (densities[:, 0] - densities[:, 1])[:, irons].sum(2)
    assert np.delete(charges, irons).min() > 1.7  # 1.5 with a hole
    assert charges[irons].max() < 1.7  # 1.95 on a ferrous iron
    assert np.sort(moments[0]) == pytest.approx([-3.9, -3.9, 3.9, 3.9], abs=0.1)
    assert len({tuple(np.round(x * x[0] / 15)) for x in moments}) == len(solutions) > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_ring_is_cut_open_and_not_folded(seed):
    rng = np.random.default_rng(seed)
    sites = rng.permutation(16)
    ties = lattice.hubbard(16, 1, 4).h1[np.ix_(sites, sites)]
    order = compact_order(ties, rng)
    assert set(np.diff(sites[order]) % 16) in ({1}, {15})


def test_an_order_that_is_already_compact_is_not_tried_again():
    ties = lattice.hubbard(10, 1, 4, periodic=False).h1
    assert compact_order(ties, np.random.default_rng(0)) is None
    assert compact_order(0 * ties, np.random.default_rng(0)) is None


def test_a_weak_orbital_is_reseated_by_its_partner():
    ties = np.eye(8, k=1)
    ties[0, 1], ties[0, 5] = 0, 0.05
    ties += ties.T
    order = list(reseated_order(ties, 0.01))
    assert abs(order.index(0) - order.index(5)) == 1
    assert [orbital for orbital in order if orbital] == list(range(1, 8))
    assert reseated_order(ties[np.ix_(order, order)], 0.01) is None
    assert reseated_order(0 * ties, 0.01) is None


def test_natural_orbitals_come_from_the_best_trial_so_far_on_a_lattice():
    """That is the sites in a compact order. From the trial before it they give -13.11."""
    opt = GradBEAOrbitalOptimizer(lattice.hubbard(4, 4, 4), bond_dim=32, max_cycle=0, verbose=0)
    assert -13.6219 < opt.run().e_start < -13.17
