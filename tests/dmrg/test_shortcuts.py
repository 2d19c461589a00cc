"""Single precision and a point group that nobody asked for must change no reported number."""

import numpy as np
import pytest
from oracles import dense_energy, exact_energy
from pyscf import fci, gto, mcscf
from systems import density_model, random_hamiltonian

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import Hamiltonian, lattice
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.dmrg import shortcuts
from pyscf_gradbea.hamiltonian.centering import centered
from pyscf_gradbea.hamiltonian.detected_group import detected_group
from pyscf_gradbea.hamiltonian.hamiltonian import adapted, group_of, in_group
from pyscf_gradbea.hamiltonian.point_group import PointGroup
from pyscf_gradbea.method.stages import growth
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.irreps import own_irrep, with_irreps, without_irreps
from pyscf_gradbea.mps.state import Sector


@pytest.fixture
def calls(monkeypatch):
    """Whether each DMRG run had a point group, and single precision, which any D may have."""
    made, sweep = [], Block2Engine.sweep
    monkeypatch.setattr(shortcuts, "SINGLE_BOND_DIM", 0)
    monkeypatch.setattr(shortcuts, "SINGLE_BOND_DIM_IN_GROUP", 0)
    monkeypatch.setattr(growth, "GROUP_BOND_DIM", 0)

    def noted(engine, state, plan):
        made.append((bool(group_of(plan.hamiltonian)), plan.single))
        return sweep(engine, state, plan)

    monkeypatch.setattr(Block2Engine, "sweep", noted)
    return made


def diatomic_space(atom, ncas, nelec, **options):
    mol = gto.M(
        atom=f"{atom} 0 0 0; {atom} 0 0 1.25", basis="6-31g", symmetry="D2h", verbose=0, **options
    )
    return mcscf.CASCI(mol.RHF().run(), ncas, nelec)


def without_labels(mc):
    h1, ecore = mc.get_h1eff()
    return Hamiltonian(h1, mc.get_h2eff(), mc.nelecas, ecore)


@pytest.mark.parametrize("nelec", [(3, 2), (3, 0)])
@pytest.mark.parametrize("model", [random_hamiltonian, density_model])
def test_centering_changes_no_energy(model, nelec):
    given = model(np.random.default_rng(0), 5, nelec)
    assert exact_energy(centered(given), False) == pytest.approx(
        exact_energy(given, False), abs=1e-9
    )


def test_centering_takes_most_of_the_energy_off():
    given = without_labels(diatomic_space("N", 8, 14))
    energy = exact_energy(given, True)
    assert abs(energy - centered(given).ecore) < 0.01 * abs(energy - given.ecore)


@pytest.mark.parametrize(
    "options",
    [{}, {"symmetry": "sz"}, {"unrestricted": True}, {"nroots": 2}, {"point_group": True}],
    ids=str,
)
def test_single_precision_reports_the_energy_in_double(options, calls):
    mc = diatomic_space("N", 8, 10)
    options = {"bond_dim": 12, "max_cycle": 3, "start": "given", "point_group": False} | options
    opt = Optimizer(mc, **options).run()
    assert sum(single for _, single in calls) > 2
    rotated = without_labels(mc).rotated(opt.u)
    for root in opt._best.roots:
        assert dense_energy(rotated, root.mps) == pytest.approx(root.energy, abs=1e-9)


def test_a_tight_accuracy_ends_in_double_precision(calls):
    mc = diatomic_space("N", 8, 10)
    opt = Optimizer(mc, accuracy=1e-8, start="given").run()
    assert calls[0][1] and opt.converged
    assert opt.e_tot == pytest.approx(mc.kernel()[0], abs=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_the_zeros_of_the_integrals_give_the_point_group(seed):
    rng = np.random.default_rng(seed)
    orbsym = rng.permutation(np.arange(12) % 2 ** (1 + seed % 3))
    model = random_hamiltonian(rng, 12, (3, 3))
    assert detected_group(model) is None
    stated = PointGroup(tuple(orbsym.tolist()), 0, "")
    found = detected_group(in_group(adapted(model, stated), None))
    ones = np.ones((12, 12)), (np.ones(len(model.eri)),)
    for theirs, ours in zip(stated.allowed(*ones), found.allowed(*ones)):
        assert np.array_equal(theirs, ours)


@pytest.mark.parametrize("irrep", [0, 3, 6])
def test_a_state_has_an_irrep_only_if_it_is_pure(irrep):
    orbsym, rng = (0, 1, 2, 4, 7, 0), np.random.default_rng(irrep)
    mixed = spread_state(Sector("su2", 6, (3, 3)), 20, rng)
    assert own_irrep(mixed, orbsym) is None
    assert own_irrep(without_irreps(with_irreps(mixed, orbsym, irrep)), orbsym) == irrep


def test_a_point_group_that_is_found_leaves_the_lowest_state_of_any_irrep(calls):
    """The mean field of C2's triplet, and so every guess, may be of any irrep."""
    model = without_labels(diatomic_space("C", 11, 8, spin=2))
    opt = Optimizer(model, accuracy=3e-4).run()
    exact = fci.direct_spin1.kernel(model.h1, model.eri, 11, (5, 3), ecore=model.ecore, nroots=4)[0]
    assert any(grouped for grouped, _ in calls) and opt.converged
    assert 0 < opt.e_tot - exact[0] < 3e-4


def test_a_false_root_in_single_precision_is_swept_again_in_double(monkeypatch):
    sweep, failed = Block2Engine.sweep, []

    def false_in_single(engine, state, plan):
        swept = sweep(engine, state, plan)
        failed.append(plan.single)
        return swept._replace(energy=swept.energy - 900 * plan.single)

    monkeypatch.setattr(shortcuts, "SINGLE_BOND_DIM", 0)
    monkeypatch.setattr(Block2Engine, "sweep", false_in_single)
    model = lattice.hubbard(6, 1, 4)
    opt = Optimizer(model, bond_dim=8, max_cycle=0, start="given", verbose=0).run()
    assert any(failed) and opt.e_tot == pytest.approx(dense_energy(model, opt._best.mps))
