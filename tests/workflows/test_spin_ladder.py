"""Gaps, exchange couplings and local spins, against PySCF's FCI."""

import io
import re

import numpy as np
import pytest
from pyscf import fci, mcscf
from systems import hydrogen_chain, in_process, mean_field, molecule, shared

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, Hamiltonian, InputError, SpinLadder, fcidump, plot
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.orbitals.bases import Bases
from pyscf_gradbea.orbitals.mean_field import mean_fields_from
from pyscf_gradbea.orbitals.spin_patterns import guess_occupations, other_patterns


def centres(count, size, hoppings):
    """Half-filled orbitals, tied by Hund's rule within each centre, and by `hoppings` between."""
    norb = count * size
    same, (i, j) = np.kron(np.eye(count), np.ones((size, size))), np.indices((norb, norb))
    eri = np.zeros((norb,) * 4)
    eri[i, j, i, j] = eri[i, j, j, i] = 0.04 * same
    eri[i, i, j, j] = 0.6 * same + 0.2 * np.eye(norb)
    return Hamiltonian(-np.kron(hoppings, np.eye(size)), eri, norb)


DIMER = centres(2, 3, [[0, 0.02], [0.02, 0]])


def exact_ladder(model, spins):
    count = sum(model.nelec)
    nelecs = (((count + x) // 2, (count - x) // 2) for x in spins)
    solvers = (fci.addons.fix_spin(fci.direct_spin1.FCI(), 0.5, x * (x + 2) / 4) for x in spins)
    problems = ((model.h1, model.eri, model.norb, nelec) for nelec in nelecs)
    return (
        np.array([x.kernel(*y, tol=1e-13, pspace_size=400)[0] for x, y in zip(solvers, problems)])
        + model.ecore
    )


@pytest.fixture(scope="module")
def ladder():
    return SpinLadder(DIMER, [2, 0, 6, 4], accuracy=1e-6, stdout=io.StringIO()).run()


def test_gaps_and_coupling_of_a_heisenberg_dimer(ladder):
    exact = exact_ladder(DIMER, ladder.spins)
    assert ladder.converged.all() and ladder.errors[0] == 0 and ladder.errors.max() <= 1e-6
    assert ladder.energies == pytest.approx(exact, abs=1e-7)
    assert ladder.gaps_cm == pytest.approx((exact - exact[0]) * 219474.63, abs=0.1)
    slope, _ = np.polyfit([1, 0, 6, 3], exact * 219474.63, 1)
    coupling, error, residual = ladder.heisenberg()
    assert (
        coupling == pytest.approx(slope, abs=0.01) and error < 0.1 and 0 < residual < 0.02 * slope
    )
    assert "2S = 6, start" in ladder.stdout.getvalue() and f"J = {coupling:.1f}" in ladder.table()
    points = plot.spin_ladder(ladder).lines[0].get_xydata()
    assert points == pytest.approx(np.transpose([[1, 0, 3, 2], ladder.gaps_cm]))


def test_local_spins_follow_the_ladder(ladder):
    for spin, state in zip(ladder.spins, ladder.states):
        matrix, square = state.spin_correlation([range(3), [3, 4, 5]]), spin * (spin + 2) / 4
        assert matrix.sum() == pytest.approx(square, abs=1e-8)
        assert matrix[0] == pytest.approx([3.75, square / 2 - 3.75], abs=0.05)


def test_a_higher_spin_begins_next_to_its_exact_state(ladder):
    following = ladder.optimizers[1].for_spin(4).follow(ladder.optimizers[1])
    assert following.e_tot == pytest.approx(ladder.energies[3], abs=1e-5)
    with pytest.raises(InputError, match="another Hamiltonian"):
        ladder.optimizers[1].for_spin(0).follow(ladder.optimizers[3])


def test_truncated_gaps_and_going_on_from_the_checkpoint(h8_hamiltonian, tmp_path, monkeypatch):
    options = {"accuracy": 1e-4, "chkfile": tmp_path / "ladder.h5", "verbose": 0}
    cut = SpinLadder(h8_hamiltonian, [0, 2], max_time=1e-3, **options).run()
    assert not cut.converged.any() and np.isinf(cut.errors[1]) and cut.states[1] is None
    whole, exact = (
        SpinLadder(h8_hamiltonian, [0, 2], **options).run(),
        exact_ladder(h8_hamiltonian, [0, 2]),
    )
    assert whole.converged.all() and abs(whole.gaps[1] - np.diff(exact)) < whole.errors[1] + 1e-7
    monkeypatch.setattr(Block2Engine, "sweep", lambda *_: pytest.fail("the work was repeated"))
    assert list(SpinLadder(h8_hamiltonian, [0, 2], **options).kernel()) == list(whole.gaps)
    with pytest.raises(InputError, match="another calculation"):
        SpinLadder(DIMER, [0, 2], **options).run()
    assert list(tmp_path.iterdir()) == [tmp_path / "ladder.h5"]


def test_each_spin_is_the_lowest_of_any_irrep():
    mf = mean_field(molecule("C 0 0 0; H 0 1 0.45; H 0 -1 0.45", spin=2, symmetry=True))
    exact = [
        mcscf.casci.CASCI(mf, 6, x).fix_spin_(ss=ss).kernel()[0]
        for x, ss in (((4, 2), 2), ((3, 3), 0))
    ]
    assert SpinLadder(mcscf.CASCI(mf, 6, 6), [2, 0]).run().energies == pytest.approx(
        exact, abs=1e-6
    )


@pytest.mark.parametrize(
    ("spins", "options", "cause"),
    [
        ([0, 1], {}, "6 electrons"),
        ([0, 8], {}, "6 electrons|6 orbitals"),
        ([0, -2], {}, "0 or more"),
        ([0, 0], {}, "two different"),
        ([0, 2], {"symmetry": "sz"}, "su2"),
        ([0, 2], {"guess": "aaaaaa"}, "2S = 6"),
    ],
)
def test_bad_input_is_refused_before_any_work(spins, options, cause, no_worker):
    with pytest.raises(InputError, match=cause):
        SpinLadder(DIMER, spins, **options)


def test_the_command(tmp_path, capsys):
    fcidump.write(path := tmp_path / "in", DIMER)
    found = in_process(
        capsys, "spins", path, "--spins", 4, 6, "--plot", tmp_path / "p.svg", "--json"
    )
    gap = np.diff(exact_ladder(DIMER, [4, 6]))[0]
    assert found["gaps"] == pytest.approx([0, gap], abs=1e-7) and found["converged"] == [True] * 2
    assert found["heisenberg"]["J"] == pytest.approx(gap / 3 * 219474.63, abs=0.01)
    assert f"J = {found['heisenberg']['J']:.1f}" in (tmp_path / "p.svg").read_text()


def local_spin_products(vector, norb, nelec, groups):
    """S_A·S_B = S⁻_A S⁺_B + S^z_A S^z_B + δ_AB S^z_A, from PySCF's operators on the vector."""
    a, b = nelec
    raised = [
        sum(
            fci.addons.cre_a(fci.addons.des_b(vector, norb, nelec, p), norb, (a, b - 1), p)
            for p in x
        )
        for x in groups
    ]
    counts = [
        [np.isin(fci.cistring.gen_occslst(range(norb), n), x).sum(1) for n in nelec] for x in groups
    ]
    along = [np.subtract.outer(*x) / 2 * vector for x in counts]
    matrix = np.einsum("aij,bij->ab", raised, raised) + np.einsum("aij,bij->ab", along, along)
    return matrix + np.diag([np.vdot(vector, x) for x in along])


@pytest.mark.parametrize("options", [{}, {"unrestricted": True}])
def test_local_spins_of_a_truncated_state(options):
    opt = Optimizer(mean_field(hydrogen_chain(5, 1.5)), bond_dim=6, max_cycle=1, **options).run()
    groups = [[0, 3], [1], [2, 4]]
    expected = local_spin_products(np.asarray(opt.state), 5, (3, 2), groups)
    assert opt.state.spin_correlation(groups) == pytest.approx(expected, abs=1e-9)
    atoms = opt.state.spin_correlation(atoms=[0, 1, [2, 3], 4])
    assert atoms.sum() == pytest.approx(opt.state.spin_square()[0]) and atoms[0, 1] < -0.3
    with pytest.raises(InputError, match="from 0 to 4"):
        opt.state.spin_correlation([[0], [5]])


def test_atoms_of_a_solvers_state():
    mf = mean_field(molecule("N 0 0 0; N 0 0 4", "6-31g"))
    mc = mcscf.CASSCF(mf, 6, 6).run(fcisolver=GradBEASolver(mf.mol))
    found = mc.ci.spin_correlation(atoms=[0, 1], mc=mc)
    assert found == pytest.approx(3.75 * np.array([[1, -1], [-1, 1]]), abs=0.02)
    with pytest.raises(InputError, match="knows no molecule"):
        mc.ci.spin_correlation(atoms=[0, 1])


# Four centres, of which 0 and 1 and also 2 and 3 repel each other's spins most.
CLUSTER = centres(
    4, 3, 0.02 * np.array([[0, 2, 1.8, 1], [2, 0, 1, 1.8], [1.8, 1, 0, 2], [1, 1.8, 2, 0]])
)


@pytest.mark.long
def test_a_guess_keeps_its_spin_coupling_in_su2():
    """This is not Fe4S4's lowest pattern, in which the first iron goes with the fourth."""
    options = {"guess": "222aaaaaaaaa222222222222bbbb2bbbbb22", "bond_dim": 8, "start": "given"}
    opt = Optimizer.from_fcidump(
        shared("data/fe4s4_standin.fcidump.gz"), max_cycle=0, verbose=0, **options
    ).run()
    row = opt.state.spin_correlation([range(x, x + 5) for x in (2, 7, 24, 29)])[0]
    assert row[1] > 2 and max(row[2:]) < -2


def test_a_guess_keeps_its_spin_coupling_in_sz():
    options = {"symmetry": "sz", "bond_dim": 4, "max_cycle": 0, "verbose": 0}
    for guess, partner in ("aaabbbbbbaaa", 3), ("aaabbbaaabbb", 2):
        state = Optimizer(CLUSTER, guess=guess, **options).run().state
        row = state.spin_correlation(np.arange(12).reshape(4, 3))[0]
        assert list(np.flatnonzero(row > 0)) == [0, partner]


@pytest.mark.parametrize(
    ("guess", "cause"), [("aaabb", "5 letters"), ("aaaabb", "4 alpha"), ("aaaxxx", "letters 2, a")]
)
def test_a_bad_guess(guess, cause, no_worker):
    with pytest.raises(InputError, match=cause):
        Optimizer(DIMER, guess=guess).run()


def test_fe4s4s_mean_fields_are_pyscfs_and_flipping_irons_finds_the_lowest():
    model = fcidump.read(shared("data/fe4s4_standin.fcidump.gz"))
    filled = guess_occupations("222aaaaaaaaa222222222222bbbb2bbbbb22", model)
    field = mean_fields_from(model, [filled[:, :, None] * np.eye(36)])[0]
    assert field.energy == pytest.approx(-327.09040, abs=1e-5)
    bases = Bases(model, False, np.random.default_rng(0), lambda: None)
    patterns = list(other_patterns(model, field.density, lambda: bases.localized()[0]))
    assert len(patterns) == 2 and mean_fields_from(model, patterns)[0].energy < -327.095


def test_the_default_start_tries_the_other_spin_patterns():
    log, options = io.StringIO(), {"symmetry": "sz", "bond_dim": 4, "max_cycle": 0, "verbose": 4}
    Optimizer(CLUSTER, stdout=log, **options).run()
    assert re.search(r"trial at D = 4: E = \S+ from spin patterns", log.getvalue())


@pytest.mark.parametrize("distance", [1.1, 2.2, 3.0])
def test_a_ladder_up_to_the_highest_spin_in_delocalized_orbitals(distance):
    mf = mean_field(molecule(f"N 0 0 0; N 0 0 {distance}", "sto-3g"))
    ladder = SpinLadder(mcscf.CASCI(mf, 6, 6), [0, 2, 4, 6], 1e-4, verbose=0).run()
    (h1, ecore), eri = (mc := mcscf.CASCI(mf, 6, 6)).get_h1eff(), mc.get_h2eff()
    levels = [
        np.linalg.eigvalsh(fci.direct_spin1.pspace(h1, eri, 6, (3 + x, 3 - x), np=400)[1])
        for x in range(4)
    ]
    # A level of spin S is one of S_z = S that S_z = S + 1 lacks.
    exact = [
        next(e for e in own if not np.isclose(e, higher, 0, 1e-9).any())
        for own, higher in zip(levels, [*levels[1:], []])
    ]
    assert ladder.converged.all()
    assert ladder.energies == pytest.approx(np.add(exact, ecore), abs=1e-6)
