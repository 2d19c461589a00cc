"""A state is told from the next one, or else the run says that it has not converged."""

import io
import json

import numpy as np
import pytest
from pyscf import mcscf
from systems import FIXTURES, mean_field, molecule

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import lattice
from pyscf_gradbea.method.close_states import Levels, admixed_energy, are_lowest, are_resolved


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


def test_a_run_that_cannot_tell_two_states_apart_says_so():
    log, model = io.StringIO(), lattice.hubbard(5, 2, 40, nelec=(5, 4))
    opt = Optimizer(model, accuracy=3e-3, bond_dim=108, verbose=3, stdout=log).run()
    assert (opt.converged, opt.stop_reason) == (False, "max_bond_dim")
    assert "cannot be told from the next one" in log.getvalue()
