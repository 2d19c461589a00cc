import copy
import gc
import io
import re
import subprocess
import sys

import numpy as np
import pytest
from oracles import exact_energy
from pyscf import ao2mo, fci, gto, mcscf, scf, solvent
from pyscf.pbc import gto as periodic
from systems import ROOT, hydrogen_chain, mean_field, random_hamiltonian, water, workers_of

from pyscf_gradbea import GradBEASolver, Hamiltonian, InputError, lattice


def molecule(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


@pytest.fixture(scope="module")
def n2():
    return mean_field(molecule("N 0 0 0; N 0 0 1.1"))


def with_solver(mc, **options):
    mc.fcisolver = GradBEASolver(mc.mol, **options)
    return mc


def pair(kind, mf, ncas, nelec, **options):
    """Ours and PySCF's own, both run."""
    ours, theirs = with_solver(kind(mf, ncas, nelec), **options), kind(mf, ncas, nelec)
    theirs.fcisolver.conv_tol = 1e-12
    return ours.run(), theirs.run()


def energy_from_densities(mc):
    h1, ecore = mc.get_h1eff()
    dm1, dm2 = mc.fcisolver.make_rdm12(mc.ci, mc.ncas, mc.nelecas)
    return ecore + np.vdot(h1, dm1) + np.vdot(ao2mo.restore(1, mc.get_h2eff(), mc.ncas), dm2) / 2


@pytest.mark.parametrize("natorb", [False, True])
@pytest.mark.parametrize(
    ("kind", "energy"), [(mcscf.CASCI, -108.9470106944), (mcscf.CASSCF, -109.0159439551)]
)
def test_n2(n2, kind, energy, natorb):
    mc = with_solver(kind(n2, 6, 6)).run(natorb=natorb)
    assert mc.converged
    assert mc.e_tot == pytest.approx(energy, abs=1e-6)
    assert energy_from_densities(mc) == pytest.approx(mc.e_tot, abs=1e-7)
    # In the same orbitals: PySCF's CASCI gradient depends on how natorb mixes degenerate ones.
    expected = kind(n2, 6, 6).run(mc.mo_coeff, canonicalization=False).nuc_grad_method().kernel()
    assert mc.nuc_grad_method().kernel() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("symmetry", ["su2", "sz"])
@pytest.mark.parametrize(
    ("mol", "nelec"),
    [
        (molecule("O 0 0 0; O 0 0 1.2", spin=2), (5, 3)),
        (molecule("C 0 0 0; N 0 0 1.17", spin=1), (4, 3)),
    ],
    ids=["triplet", "doublet"],
)
def test_open_shells(mol, nelec, symmetry):
    ours, theirs = pair(mcscf.CASCI, mean_field(mol), 6, nelec, symmetry=symmetry)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert np.array(ours.make_rdm1s()) == pytest.approx(np.array(theirs.make_rdm1s()), abs=1e-4)
    expected = mcscf.spin_square(theirs)
    assert ours.fcisolver.spin_square(ours.ci, 6, nelec) == pytest.approx(expected, abs=1e-6)
    assert mcscf.spin_square(ours) == pytest.approx(expected, abs=1e-6)
    assert np.array(ours.analyze(verbose=5)) == pytest.approx(np.array(theirs.analyze()), abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"unrestricted": True}])
@pytest.mark.parametrize("kind", [mcscf.CASCI, mcscf.CASSCF])
def test_densities_give_the_energy_of_a_truncated_state(n2, kind, options):
    mc = with_solver(kind(n2, 6, 6), bond_dim=8, max_cycle=2, **options).run(natorb=True)
    assert mc.ci.bond_dim == 8
    assert energy_from_densities(mc) == pytest.approx(mc.e_tot, abs=1e-7)
    assert mc.e_tot > mcscf.CASCI(n2, 6, 6).kernel(mc.mo_coeff)[0] + 1e-5
    density = mc.fcisolver.make_rdm1(mc.ci, 6, 6)
    assert density == pytest.approx(np.diag(mc.cas_natorb()[2][4:10]), abs=1e-7)
    assert mc.fcisolver.spin_square(mc.ci, 6, 6) == pytest.approx(mcscf.spin_square(mc), abs=1e-7)


@pytest.mark.parametrize("variant", ["density_fit", "x2c", "symmetry"])
def test_casscf_variants(variant):
    mf = scf.RHF(molecule("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", symmetry=variant == "symmetry"))
    mf = mf if variant == "symmetry" else getattr(mf, variant)()
    ours, theirs = pair(mcscf.CASSCF, mf.run(), 4, 4)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6)


@pytest.mark.parametrize(
    ("atom", "spin", "nelec"), [("N 0 0 0; N 0 0 1.1", 0, 6), ("N 0 0 0; O 0 0 1.15", 1, 7)]
)
def test_linear_symmetry(atom, spin, nelec):
    ours, theirs = pair(
        mcscf.CASCI, mean_field(molecule(atom, "sto-3g", spin=spin, symmetry=True)), 6, nelec
    )
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)


def test_the_mean_fields_irrep_above_a_lower_state():
    mol = molecule(
        "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "sto-3g", charge=1, spin=1, symmetry=True
    )
    excited = scf.RHF(mol).run(irrep_nelec={"A1": 5, "B1": 2, "B2": 2})
    ours, theirs = pair(mcscf.CASCI, excited, 5, 5)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert (
        with_solver(mcscf.CASCI(excited, 5, 5), point_group=False).run().e_tot < ours.e_tot - 0.01
    )


@pytest.mark.fast
def test_ucasci():
    ours, theirs = pair(mcscf.UCASCI, scf.UHF(hydrogen_chain(5, 1.6)).run(), 5, (3, 2))
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert np.array(ours.make_rdm1s()) == pytest.approx(np.array(theirs.make_rdm1s()), abs=1e-4)


@pytest.mark.parametrize("kind", [mcscf.CASCI, mcscf.CASSCF])
def test_scanners(kind):
    mf = mean_field(hydrogen_chain(6, 1.0))
    ours, theirs = (
        mc.nuc_grad_method().as_scanner() for mc in (with_solver(kind(mf, 4, 4)), kind(mf, 4, 4))
    )
    for spacing in (1.0, 1.1, 1.8):
        found, expected = ours(hydrogen_chain(6, spacing)), theirs(hydrogen_chain(6, spacing))
        assert found[0] == pytest.approx(expected[0], abs=1e-6)
        assert found[1] == pytest.approx(expected[1], abs=1e-4)


def test_direct_calls_and_separate_states():
    rng = np.random.default_rng(0)
    first, second = (random_hamiltonian(rng, 5, (3, 2)) for _ in "ab")
    a, b = GradBEASolver(), GradBEASolver()
    energy, ci = a.kernel(first.h1, first.eri, 5, 5)
    assert b.kernel(second.h1, second.eri, 5, 5, ecore=second.ecore)[0] == pytest.approx(
        exact_energy(second, True)
    )
    assert a.kernel(first.h1, first.eri, 5, 5, ecore=10)[0] - energy == pytest.approx(10, abs=1e-10)
    assert a.kernel(second.h1, second.eri, 5, 5, ecore=second.ecore)[0] == pytest.approx(
        exact_energy(second, True)
    )
    quartet = Hamiltonian(first.h1, first.eri, (4, 1))
    assert a.set(spin=3).kernel(first.h1, first.eri, 5, 5)[0] == pytest.approx(
        exact_energy(quartet, True)
    )
    dm1, dm2 = copy.deepcopy(a).make_rdm12(ci, 5, 5)  # an earlier state is still itself
    assert np.vdot(first.h1, dm1) + np.vdot(
        ao2mo.restore(1, first.eri, 5), dm2
    ) / 2 == pytest.approx(energy)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda mc: mc.fcisolver.set(nroots=2, weights=[1]), "1 weights"),
        (lambda mc: mc.set(wfnsym="B1g"), "no states of this spin and the irrep B1g"),
        (lambda mc: mc.fcisolver.set(wfnsym=5, point_group=False), "point_group=False"),
        (lambda mc: mc.fix_spin_(ss=2), "nelecas"),
    ],
)
def test_refusals(ask, cause, no_worker):
    mc = with_solver(mcscf.CASSCF(mean_field(hydrogen_chain(4, 1.0, symmetry="D2h")), 4, 4))
    ask(mc)
    with pytest.raises(InputError, match=cause):
        mc.kernel()


def test_fix_spin_agrees(n2):
    mc = with_solver(mcscf.CASCI(n2, 6, 6)).fix_spin_(ss=0).run()
    assert mc.e_tot == pytest.approx(-108.9470106944, abs=1e-6)


@pytest.mark.own_worker
def test_the_worker_ends_with_the_solver():
    model, others = lattice.hubbard(2, 2, 4), set(workers_of())
    solver = GradBEASolver(bond_dim=16, verbose=0)
    gc.disable()  # a cycle of references would keep the worker for as long as none is collected
    try:
        solver.kernel(model.h1, model.eri, 4, 4)
        assert set(workers_of()) - others
        del solver
        assert set(workers_of()) <= others
    finally:
        gc.enable()


def test_pcm_around_casci():
    mc = solvent.PCM(with_solver(mcscf.CASCI(mean_field(water()), 4, 4)))
    assert mc.kernel()[0] == pytest.approx(-74.9761135047, abs=1e-6)


@pytest.mark.parametrize("model", [solvent.PCM, solvent.ddCOSMO])
@pytest.mark.long
def test_solvents_around_casscf(model):
    def without_the_lone_pair(*arguments):
        """With it, the start is a saddle, and rounding decides where either solver ends."""
        mc = model(mcscf.CASSCF(*arguments))
        return mc.set(mo_coeff=mc.sort_mo([3, 4, 6, 7]))

    ours, theirs = pair(without_the_lone_pair, mean_field(water()), 4, 4)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6)


def test_an_average_over_solvers_of_different_spin():
    mf = mean_field(hydrogen_chain(4, 1.5, basis="6-31g"))

    def averaged(singlet, triplet):
        solvers = [singlet.set(spin=0), triplet.set(spin=2)]
        return mcscf.state_average_mix_(mcscf.CASSCF(mf, 4, 4), solvers, (0.6, 0.4)).run()

    ours, theirs = (
        averaged(kind(mf.mol), kind(mf.mol)) for kind in (GradBEASolver, fci.direct_spin1.FCI)
    )
    assert ours.converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6)
    assert ours.e_states == pytest.approx(theirs.e_states, abs=1e-5)


def test_mc_pdft_gives_its_energy_and_refuses_gradients():
    mcpdft = pytest.importorskip("pyscf.mcpdft")
    mf = mean_field(hydrogen_chain(4, 1.5, basis="6-31g"))
    ours, theirs = pair(lambda mf, *x: mcpdft.CASSCF(mf, "tPBE", *x, grids_level=1), mf, 4, 4)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-5)
    with pytest.raises(NotImplementedError, match="MC-PDFT"):
        ours.nuc_grad_method().kernel()


def test_casci_at_the_gamma_point():
    cell = periodic.M(atom="H 0 0 0; H 0 0 1.2", a=3 * np.eye(3), basis="6-31g", verbose=0)
    ours, theirs = pair(mcscf.CASCI, cell.RHF().density_fit().run(), 4, 2)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)


def test_ucasci_on_restricted_orbitals_with_its_log():
    mf = mean_field(water()).to_uhf().set(verbose=3)
    ours, theirs = pair(mcscf.UCASCI, mf, 4, 4)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)


@pytest.mark.parametrize("reorder", [True, False])
@pytest.mark.parametrize(
    ("symmetry", "nelec"), [("su2", (3, 2)), ("su2", (1, 3)), ("sz", (3, 1)), ("spinless", (3, 0))]
)
def test_densities_are_those_of_the_ci_vector(symmetry, nelec, reorder):
    model, solver = random_hamiltonian(np.random.default_rng(1), 5, nelec), GradBEASolver()
    ci = solver.set(symmetry=symmetry).kernel(model.h1, model.eri, 5, nelec)[1]
    for name in ("make_rdm12", "make_rdm12s"):
        found = getattr(solver, name)(ci, 5, nelec, None, reorder)
        expected = getattr(fci.direct_spin1, name)(np.asarray(ci), 5, nelec, None, reorder)
        for ours, theirs in zip(found, expected):
            assert np.array(ours) == pytest.approx(np.array(theirs), abs=1e-9)


def test_pyscfs_helpers_take_the_state_or_are_refused_plainly():
    ours, theirs = pair(mcscf.CASCI, mean_field(water()), 4, 4)
    found, expected = (mc.fcisolver.large_ci(mc.ci, 4, (2, 2), tol=0.02) for mc in (ours, theirs))
    assert [x[1:] for x in found] == [x[1:] for x in expected]
    assert abs(fci.addons.overlap(ours.ci, theirs.ci, 4, (2, 2))) == pytest.approx(1)
    for name in ("contract_2e", "trans_rdm12s", "make_rdm1234"):
        assert not hasattr(ours.fcisolver, name)
        with pytest.raises(NotImplementedError, match=f"{name} is not supported"):
            getattr(ours.fcisolver, name)
    with pytest.raises(NotImplementedError, match="newton"):
        with_solver(mcscf.CASSCF(ours._scf, 4, 4)).newton().kernel()


def test_one_solver_in_two_active_spaces_of_a_symmetric_molecule():
    mf = mean_field(water(symmetry=True))
    first, second = (mcscf.CASCI(mf, *space) for space in ((4, 4), (5, 6)))
    expected = [mc.kernel()[0] for mc in (first, second)]
    mc = with_solver(mcscf.CASCI(mf, 4, 4))
    assert mc.state_specific_(0).kernel()[0] == pytest.approx(expected[0], abs=1e-7)
    solver = with_solver(mcscf.CASCI(mf, 4, 4)).run().fcisolver
    again = mcscf.CASCI(mf, 5, 6).set(fcisolver=solver)
    assert again.kernel()[0] == pytest.approx(expected[1], abs=1e-7)


@pytest.mark.parametrize("kind", ["XMS", "CMS", "LIN"])
def test_multi_state_pdft(kind):
    mcpdft, mf = pytest.importorskip("pyscf.mcpdft"), mean_field(molecule("Li 0 0 0; H 0 0 1.6"))
    ours, theirs = (mcpdft.CASSCF(mf, "tPBE", 2, 2, grids_level=1) for _ in range(2))
    ours = with_solver(ours).multi_state([0.5, 0.5], kind)
    if kind == "LIN":
        expected = theirs.fix_spin_(ss=0).multi_state([0.5, 0.5], kind).run().e_states
        assert ours.run().e_states == pytest.approx(expected, abs=1e-6)
        return
    with pytest.raises(NotImplementedError, match=f"{kind}-PDFT"):
        ours.run()


def test_the_gradient_of_a_state_in_an_average_is_refused_by_name():
    mc = with_solver(mcscf.CASSCF(mean_field(molecule("Li 0 0 0; H 0 0 1.6")), 2, 2))
    mc.state_average_([0.5, 0.5]).run()
    with pytest.raises(NotImplementedError, match="pyscf_gradbea.Gradients"):
        mc.nuc_grad_method().kernel(state=1)


def test_large_ci_of_a_large_state_is_refused_but_the_analysis_goes_on(monkeypatch):
    mc = with_solver(mcscf.CASCI(mean_field(water()), 4, 4)).run()
    monkeypatch.setattr("pyscf_gradbea.interface.observables.MAX_DETERMINANTS", 10)
    mc.set(stdout=(log := io.StringIO())).analyze(verbose=4)
    assert "Mulliken" in log.getvalue()
    with pytest.raises(NotImplementedError, match="mc.ci.large_ci"):
        mc.fcisolver.large_ci(mc.ci, 4, (2, 2))


def test_one_solver_along_a_curve_on_which_the_irreps_change_places():
    solver, orders = GradBEASolver(verbose=0), set()
    for distance in (1.0, 1.6):
        mf = mean_field(molecule(f"N 0 0 0; N 0 0 {distance}", "sto-3g", symmetry=True))
        solver.mol, mc = mf.mol, mcscf.CASCI(mf, 6, 6)
        assert mc.run(fcisolver=solver).e_tot == pytest.approx(
            mcscf.CASCI(mf, 6, 6).kernel()[0], abs=1e-7
        )
        assert list(solver.orbsym) == list(mf.mo_coeff.orbsym[4:10]) and solver.wfnsym is None
        orders.add(tuple(solver.orbsym))
    assert len(orders) == 2


def test_an_irrep_that_is_set_after_the_labels_is_no_guess():
    solver = GradBEASolver()
    solver.orbsym, solver.wfnsym = [0, 1], 1
    assert solver.wfnsym == 1


GUEST = """
import sys
from pyscf import fci, gto, mcscf, mrpt, scf

def contents():
    modules = [x for name, x in sys.modules.items() if name.startswith("pyscf.")]
    classes = [x for m in modules for x in vars(m).values() if isinstance(x, type)]
    owners = modules + [x for x in classes if x.__module__.startswith("pyscf.")]
    return {(x, k): v for x in owners for k, v in vars(x).items() if not k.startswith("__warn")}

def work(solver):
    mc = mcscf.CASSCF(mf, 2, 2).set(fcisolver=solver)
    mc.state_average([0.5, 0.5]).run()
    mrpt.NEVPT(mc.run()).kernel()

mf = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 1.6", symmetry=True, verbose=0)).run()
work(fci.direct_spin1_symm.FCI(mf.mol))  # PySCF changes its own classes on the way
before = contents()
import pyscf_gradbea as ours
work(ours.GradBEASolver(mf.mol))
ours.GradBEAOrbitalOptimizer(mf, max_cycle=0).run()
owners = {owner for owner, _ in before}
for (owner, name), value in contents().items():
    new = owner in owners and before.get((owner, name), sys) is not value
    assert not new or isinstance(value, type(sys)), (owner, name)
"""


@pytest.mark.long
def test_nothing_in_pyscf_is_changed_and_no_frame_is_read():
    subprocess.run([sys.executable, "-c", GUEST], check=True)
    sources = (ROOT / "pyscf_gradbea").rglob("*.py")
    frames = re.compile(r"_getframe|currentframe|inspect\.stack|walk_stack|f_locals|f_back")
    assert [path.name for path in sources if frames.search(path.read_text())] == []
