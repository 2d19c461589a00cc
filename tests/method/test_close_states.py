"""A state is told from the next one, or else the run says that it has not converged."""

import io
import json

import numpy as np
import pytest
from pyscf import mcscf
from systems import FIXTURES, hydrogen_chain, mean_field, molecule, running, shared

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import fcidump, lattice
from pyscf_gradbea.dmrg.random_states import occupations_of
from pyscf_gradbea.method.candidates import valence_isomer
from pyscf_gradbea.method.close_states import Levels, admixed_energy, are_lowest, are_resolved
from pyscf_gradbea.method.fragments import mixed_valence_centres


def two_levels(gap, error, admixture=0.0):
    """Two roots with the same truncation error, beside a best state that holds the second."""
    overlaps = np.sqrt([[1 - admixture], [admixture]])
    return Levels(np.array([0, gap]) + error, np.full(2, error), overlaps, admixture * gap)


@pytest.mark.fast
def test_a_mixture_is_as_high_as_its_share_of_the_gap():
    levels = two_levels(4e-3, 1e-5, admixture=0.25)
    assert admixed_energy(levels) == pytest.approx(1e-3)
    assert are_lowest(levels, 1e-2) and not are_lowest(levels, 1e-3)


@pytest.mark.fast
@pytest.mark.parametrize(
    ("gap", "error", "resolved"),
    [(0.1, 1e-2, True), (1e-3, 1e-2, False), (0, 1e-3, False), (0, 1e-5, True), (1e-3, 1e-4, True)],
)
def test_roots_are_resolved_once_their_errors_are_below_the_gap_or_the_accuracy(
    gap, error, resolved
):
    assert are_resolved(two_levels(gap, error), 1e-4) == resolved


@pytest.mark.fast
def test_recorded_levels_pass_a_right_state_at_once_and_never_a_wrong_one():
    """Each is one step of the spare roots, beside a best state whose true error is known."""
    verdicts = {"ordinary": [], "wrong": []}
    for step in json.loads((FIXTURES / "levels.json").read_text()):
        levels, accuracy = Levels(*map(np.array, step["levels"])), step["accuracy"]
        passes = are_resolved(levels, accuracy) and are_lowest(levels, accuracy)
        verdicts[step["kind"]].append(passes)
    assert len(verdicts["wrong"]) > 5 and not any(verdicts["wrong"])
    assert len(verdicts["ordinary"]) > 10 and all(verdicts["ordinary"])


@pytest.mark.fast
def test_a_gap_that_is_falling_fast_is_not_resolved():
    """Mixed-valence Fe2S2 at D = 216. The second root ends 0.4 mEh below the first."""
    errors, overlaps = np.array([1.47e-3, 2.15e-3, 2e-3]), np.array([[0.99], [0.0], [0.0]])
    levels = Levels(np.array([0, 1.69e-3, 0.025]), errors, overlaps, -errors[0])
    assert are_resolved(levels, 4.8e-4, 1.8e-3) and not are_resolved(levels, 4.8e-4, 3.11e-3)


@pytest.mark.long
def test_the_isomer_of_a_mixed_valence_state_is_found():
    """Fe(II) and Fe(III) trade places, which no spare root beside the state brings about."""
    model = fcidump.read(shared("data/fe2s2.fcidump.gz"), 31, 1)
    opt = Optimizer(model, accuracy=1e-4, bond_dim=72, max_cycle=0, verbose=0).run()
    with running(opt) as (problem, runner):
        isomer = valence_isomer(problem, runner, opt._best, np.random.default_rng(0))
        energy = runner.expectation(opt._best.u, isomer)
        irons = np.array(mixed_valence_centres(runner.rotated(opt._best.u), opt._best.mps))
    moved = irons @ (occupations_of(isomer) - occupations_of(opt._best.mps)).sum(0)
    assert abs(energy - opt.e_tot) < 0.02 and moved.min() < -0.2 < 0.2 < moved.max()


def stretched_c2():
    return mcscf.CASCI(mean_field(molecule("C 0 0 0; C 0 0 1.75", "6-31g")), 12, 8)


def hydrogen_cation():
    atoms = [("H", (3 * x, 3 * y, 0)) for x in range(5) for y in range(2)]
    return mcscf.CASCI(mean_field(molecule(atoms, charge=1, spin=1)), 10, 9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("source", "accuracy", "exact"),
    [
        (stretched_c2, 1e-4, -75.483872),
        (lambda: lattice.hubbard(4, 3, 6, nelec=8), 4e-3, -13.245051),
        (lambda: lattice.hubbard(5, 2, 40, nelec=(5, 4)), 1e-3, -3.259316),
        (hydrogen_cation, 1e-4, -4.222897),
    ],
    ids=["C2", "doped", "one hole", "H10+"],
)
def test_the_lowest_of_close_states_is_found(source, accuracy, exact):
    opt = Optimizer(source(), accuracy=accuracy, verbose=0).run()
    assert opt.converged and -1e-6 < opt.e_tot - exact < accuracy


@pytest.mark.long
def test_a_run_that_cannot_tell_two_states_apart_says_so():
    log, model = io.StringIO(), lattice.hubbard(4, 3, 6, nelec=8)
    opt = Optimizer(model, accuracy=0.02, bond_dim=162, max_cycle=0, verbose=3, stdout=log).run()
    assert (opt.converged, opt.stop_reason) == (False, "max_bond_dim")
    assert "cannot be told from the next one" in log.getvalue()


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 2])
def test_many_levels_within_what_davidsons_method_usually_leaves(seed):
    """This chain has 14 singlets within 2e-5."""
    model = mcscf.CASCI(mean_field(hydrogen_chain(8, 4.4)), 8, 8)
    opt = Optimizer(model, accuracy=5e-7, start="given", max_cycle=0, seed=seed).run()
    assert opt.converged and -1e-8 < opt.e_tot + 3.732660377 < 5e-7


@pytest.mark.fast
def test_roots_are_not_resolved_by_sweeps_whose_residual_could_hide_a_lower_one():
    levels = two_levels(2e-6, 1e-8)
    assert are_resolved(levels, 5e-7) and not are_resolved(levels._replace(residual=4e-6), 5e-7)


@pytest.mark.fast
def test_roots_that_all_lie_within_the_errors_are_a_band_and_not_resolved():
    """H10+ at D = 48. It has seven levels within 1.2 mEh, and the lowest is none of these three."""
    energies, variances = np.array([-4.228796, -4.228319, -4.228082]), np.array([8.3, 5.8, 4.7])
    levels = Levels(energies, variances, np.array([[0.979], [0.005], [-0.001]]), -4.229613)
    assert not are_resolved(levels, 5e-4) and are_resolved(levels, 1e-3)


@pytest.mark.long
def test_the_lowest_of_a_band_is_found():
    atoms = [("H", (2.862 * x, 2.862 * y, 0)) for x in range(5) for y in range(2)]
    mc = mcscf.CASCI(mean_field(molecule(atoms, charge=1, spin=1)), 10, 9)
    opt = Optimizer(mc, accuracy=5e-4, seed=1, verbose=0).run()
    assert opt.converged and -1e-6 < opt.e_tot + 4.230451 < 5e-4


@pytest.mark.fast
def test_a_mixture_does_not_vouch_for_itself():
    """H10+ at D = 48, in mEh above the exact energy. The best state's estimate is far too high."""
    energies, overlaps = np.array([1.819, 2.358, 2.569]), np.array([[-0.44], [-0.42], [-0.6]])
    levels = Levels(1e-3 * energies, np.array([6.04, 4.69, 3.47]), overlaps, 1.87e-3)
    assert are_resolved(levels, 5e-4) and not are_resolved(levels.after(3.647e-3, True), 5e-4)


@pytest.mark.fast
def test_a_degenerate_level_is_resolved_where_nothing_is_truncated():
    """The best state's estimate overshoots, and the variances are Davidson's leavings."""
    levels = Levels(np.zeros(3), np.array([1, 2, 6.0]), np.array([[0.9], [0.4], [0.1]]), -7e-4)
    assert not are_resolved(levels, 3e-3) and are_resolved(levels.after(4.6e-4, False), 3e-3)
