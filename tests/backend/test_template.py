import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pyscf import ao2mo
from systems import ROOT, engine_for, random_hamiltonian, random_rotation

from pyscf_gradbea import Hamiltonian
from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.messages import Integrals, Sweep
from pyscf_gradbea.backend.worker.template import (
    HEADER_BYTES,
    Layout,
    _differences,
    _numbers,
    learn_template,
)
from pyscf_gradbea.mps.gradient import one_particle_density
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.observables.pair_density import pair_density
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import Sector

DOUBLE = np.dtype(float)
NELEC = {"su2": (6, 5), "sz": (6, 5), "spinless": (6, 0)}


def toy_numbers(h1, blocks):
    eri = ao2mo.restore(1, blocks[0], h1.shape[-1])
    return [2 * eri - eri.transpose(0, 3, 2, 1), h1[0] / 3 - np.einsum("ijjj->ij", eri)]


def toy_file(numbers):
    """Unset bytes, then records of odd length in which a constant follows each number."""
    records = np.zeros(sum(x.size for x in numbers), "u1, f8, f8")
    records["f0"], records["f2"] = np.arange(len(records)), np.sqrt(3)
    records["f1"] = np.concatenate(numbers, axis=None)
    header = np.random.default_rng().integers(0, 256, HEADER_BYTES, np.uint8)
    return np.concatenate([header, records.view(np.uint8)])


def random_integrals(norb, symmetry):
    layout = Layout(norb, symmetry)
    return layout.integrals(np.random.default_rng(norb).normal(size=len(layout.sets)))


@pytest.mark.parametrize("norb", [5, 11])
def test_a_template_reproduces_a_file_whose_layout_it_does_not_know(norb):
    template = learn_template(lambda *x: toy_file(toy_numbers(*x)), norb, "su2", DOUBLE)
    integrals = random_integrals(norb, "su2")
    found, expected = (
        data[HEADER_BYTES:].view("u1, f8, f8")
        for data in (template.filled(*integrals), toy_file(toy_numbers(*integrals)))
    )
    assert found["f1"] == pytest.approx(expected["f1"], abs=1e-13)
    assert np.array_equal(found[["f0", "f2"]], expected[["f0", "f2"]])


@pytest.mark.parametrize(
    "extra",
    [
        lambda h1: h1[0, 0, :1] ** 2,
        lambda h1: h1[0, 0, :1] + h1[0, 1, 2],
        lambda h1: np.pi * h1[0, 9:, 0],
        lambda h1: np.ones(int(h1[0, 0, 0] > 100)),
    ],
    ids=["not linear", "two sets of orbitals", "absent at the small size", "varying length"],
)
def test_there_is_no_template_for_a_file_with_an_unexplained_number(extra):
    def save(h1, blocks):
        return toy_file([*toy_numbers(h1, blocks), extra(h1)])

    assert learn_template(save, 11, "su2", DOUBLE) is None


def largest_error_in_block2s_file(symmetry, norb, single, folder):
    from pyscf_gradbea.backend.worker.session import Session

    session = Session(folder, folder, 1, mpi=False)
    session.begin(Sector(symmetry, norb, NELEC[symmetry]), 10**8, True, True, True)
    session._use_precision(single)
    builder, integrals = session.builder, random_integrals(norb, symmetry)
    built, loaded = (builder.build(Integrals(*integrals, flag)) for flag in (False, True))
    assert (type(built).__name__, type(loaded).__name__) == ("SimplifiedMPO", "MPO")
    template = builder._template()
    found, expected = template.filled(*integrals), builder._save(*integrals)
    ours, theirs = (_numbers(x, template.dtype) for x in (found, expected))
    errors = (ours[template.blanks] - theirs[template.blanks]) / np.finfo(template.dtype).eps
    ours[template.blanks] = theirs[template.blanks]
    rest = _differences(found, expected)
    assert not theirs[rest - template.dtype.itemsize + 1].any()  # only the signs of zeros
    return abs(errors).max()


@pytest.mark.parametrize(("symmetry", "norb"), [("su2", 16), ("sz", 12), ("spinless", 13)])
@pytest.mark.parametrize("precision", ["single", "double"])
def test_block2s_own_files_have_a_template(symmetry, norb, precision, tmp_path):
    command = [sys.executable, __file__, symmetry, str(norb), precision, tmp_path]  # no block2 here
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(ROOT / "tests")})
    assert float(output) < 400  # units of the last place


def energy(model, state):
    """From density matrices, which block2 has no part in."""
    form = schmidt_form(state)
    h1 = np.broadcast_to(model.h1, (2, 12, 12))
    eri = [model.eri] * 3 if model.spin_free else model.eri
    one = sum(map(np.vdot, h1, one_particle_density(form)))
    pairs = zip((0.5, 1, 0.5), eri, pair_density(form))
    return model.ecore + one + sum(x * np.vdot(ao2mo.restore(1, v, 12), g) for x, v, g in pairs)


@pytest.mark.parametrize("symmetry", NELEC)
@pytest.mark.parametrize("in_memory", [True, False], ids=["memory", "files"])
def test_one_hamiltonian_after_another_gives_the_right_energy(symmetry, in_memory):
    """All come from the template, the last with many zeros."""
    rng, sector = np.random.default_rng(0), Sector(symmetry, 12, NELEC[symmetry])
    first, second = (random_hamiltonian(rng, 12, sector.nelec) for _ in range(2))
    packed = ao2mo.restore(8, second.eri, 12)
    holed = Hamiltonian(
        np.diag(np.arange(12.0)), packed * (rng.random(len(packed)) < 0.6), sector.nelec
    )
    turned = second.rotated(random_rotation(rng, 1 + (symmetry == "sz"), 12))
    state = spread_state(sector, 12, rng)
    sweeps = [Sweep(2, 12, 1e-4, 1e-6), Sweep(1, 12, 0, 1e-6)]
    with engine_for(first, sector, in_memory=in_memory) as engine:
        for model in (first, turned, holed):
            found = engine.sweep(state, SweepPlan(model, sweeps, template=True))
            assert found.energy == pytest.approx(energy(model, found.state), abs=1e-10)


if __name__ == "__main__":
    print(
        largest_error_in_block2s_file(
            sys.argv[1], int(sys.argv[2]), sys.argv[3] == "single", Path(sys.argv[4])
        )
    )
