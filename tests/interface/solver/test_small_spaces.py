"""The solver diagonalizes a small space. Dense linear algebra and PySCF's FCI are the judges."""

import numpy as np
import pytest
from oracles import dense_energy, exact_energy, exact_levels
from pyscf import fci, mcscf
from systems import (
    density_model,
    mean_field,
    molecule,
    random_hamiltonian,
    ring_with_potential,
    symmetric_hamiltonian,
)

from pyscf_gradbea import GradBEASolver, Hamiltonian, InputError, lattice
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.observables.determinants import fci_vector
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import Sector
from pyscf_gradbea.mps.vectors import SpinFunctions


@pytest.fixture(autouse=True)
def _no_sweeps(monkeypatch):
    monkeypatch.setattr(Block2Engine, "sweep", lambda *_: pytest.fail("block2 has swept"))


def solve(solver, model, **options):
    return solver.kernel(model.h1, model.eri, model.norb, model.nelec, ecore=model.ecore, **options)


def random_shape(rng):
    norb = int(rng.integers(1, 7))
    return norb, tuple(rng.integers(0, norb + 1, 2).tolist())


@pytest.mark.fast
@pytest.mark.parametrize("seed", range(20))
def test_a_state_is_its_vector(seed):
    sector = Sector("su2", *random_shape(rng := np.random.default_rng(seed)))
    functions, state = SpinFunctions(sector), schmidt_form(spread_state(sector, 9, rng)).state
    (vector,), expansion = functions.vectors(state), functions.expansion.toarray()
    assert expansion.T @ expansion == pytest.approx(np.eye(len(vector)))
    assert expansion @ vector == pytest.approx(fci_vector(state).ravel())
    roots = rng.normal(size=(3, len(vector)))
    assert functions.vectors(functions.state(roots)) == pytest.approx(roots)


@pytest.mark.parametrize("seed", range(24))
def test_random_spaces_against_dense_levels(seed):
    shape = random_shape(rng := np.random.default_rng(seed))
    model = (density_model if seed % 2 else random_hamiltonian)(rng, *shape)
    levels = exact_levels(model, total_spin=True)[: rng.integers(1, 5)]
    energies, states = solve(solver := GradBEASolver(nroots=len(levels), verbose=0), model)
    assert solver.converged and np.atleast_1d(energies) == pytest.approx(levels, abs=1e-9)
    state = states[-1] if len(levels) > 1 else states
    assert dense_energy(model, state._ensemble.mps) == pytest.approx(levels[-1], abs=1e-9)
    ours = *state.make_rdm1s(), state.make_rdm2()
    arguments = fci_vector(state._ensemble.mps), *shape
    theirs = *fci.direct_spin1.make_rdm1s(*arguments), fci.direct_spin1.make_rdm12(*arguments)[1]
    assert all(x == pytest.approx(y, abs=1e-9) for x, y in zip(ours, theirs))


@pytest.mark.parametrize("wfnsym", range(8))
def test_each_irrep(wfnsym):
    orbsym = 0, 1, 2, 0, 3, 1
    model = symmetric_hamiltonian(np.random.default_rng(wfnsym), orbsym, (3, 3 - wfnsym % 2))
    solver, options = GradBEASolver(nroots=2), {"orbsym": np.array(orbsym), "wfnsym": wfnsym}
    if wfnsym > 3:
        with pytest.raises(InputError, match="no states"):
            solve(solver, model, **options)
    else:
        levels = exact_levels(model, True, orbsym, wfnsym)[:2]
        assert solve(solver, model, **options)[0] == pytest.approx(levels, abs=1e-9)


def test_crossings_in_tiny_and_in_large_steps():
    for step in (2e-5, 2e-2):
        solver = GradBEASolver(verbose=0)
        for potential in step * np.arange(-2, 5):
            model = ring_with_potential(potential)
            assert solve(solver, model)[0] == pytest.approx(exact_energy(model, True), abs=1e-7)


def test_a_degenerate_level_keeps_its_state():
    model, solver = ring_with_potential(0.0), GradBEASolver(verbose=0)
    first = solve(solver, model)[1].make_rdm1()
    stretched = Hamiltonian(1.02 * model.h1, model.eri, model.nelec)
    assert solve(solver, stretched)[1].make_rdm1() == pytest.approx(first, abs=0.02)


def test_close_states_of_ten_orbitals():
    """The value is Lanczos's."""
    model = lattice.hubbard(5, 2, 40, nelec=(5, 4))
    h1 = np.sign(model.h1)  # single rungs
    energy = solve(solver := GradBEASolver(), Hamiltonian(h1, model.eri, model.nelec))[0]
    assert solver.converged and energy == pytest.approx(-3.259316, abs=1e-6)


def test_casscf_of_nine_orbitals_with_irreps():
    mf = mean_field(molecule("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "6-31g", symmetry=True))
    theirs, ours = mcscf.CASSCF(mf, 9, 8).run(), mcscf.CASSCF(mf, 9, 8)
    ours.run(fcisolver=GradBEASolver(mf.mol))
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)


def test_a_search_that_time_ends_has_not_converged_and_is_made_later(tmp_path):
    model, path = lattice.hubbard(4, 2, 8), tmp_path / "chk"
    stopped = GradBEASolver(max_time=1e-6, chkfile=path, verbose=0)
    rough = solve(stopped, model)[0]
    assert not stopped.converged and stopped.extrapolation is None
    stopped.close()
    energy = solve(solver := GradBEASolver(chkfile=path, verbose=0), model)[0]
    assert solver.converged and solver.extrapolation.energy == energy < rough + 1e-12
    assert energy == pytest.approx(fci.direct_spin0.kernel(model.h1, model.eri, 8, 8)[0], abs=1e-8)
