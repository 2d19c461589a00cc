"""A card that is short of memory moves environments away, and never changes a reported energy."""

import numpy as np
import pytest
from oracles import dense_energy
from systems import random_hamiltonian

from pyscf_gradbea.backend.engine import SweepPlan
from pyscf_gradbea.backend.gpu import memory
from pyscf_gradbea.backend.gpu.memory import Placement, Room, Shelf
from pyscf_gradbea.backend.messages import Sweep
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.state import Sector

FE4S4 = Sector("su2", 36, (27, 27))


@pytest.mark.parametrize(
    ("card", "host", "half", "shelves"),
    [(200, 0, False, "C"), (100, 0, True, "C"), (50, 200, True, "CH"), (50, 9, True, "CHD")],
)
def test_environments_go_to_half_precision_then_the_host_then_the_disk(card, host, half, shelves):
    sizes = memory.environment_sizes(FE4S4, 3000, 1.0)
    placement = memory.place(sizes, 4, Room(card * 1e9, host * 1e9, 1e12), may_halve=True)
    assert placement.half == half and {x.name[0] for x in placement.shelves} == set(shelves)


def test_no_plan_takes_more_than_there_is():
    rng, placed = np.random.default_rng(0), 0
    for _ in range(300):
        sizes, room = rng.random(12), Room(*rng.uniform(0, [80, 20, 20]))
        if placement := memory.place(sizes, 4, room, bool(rng.integers(2))):
            placed, needs = placed + 1, (2 if placement.half else 4) * sizes
            used = [needs[[x is shelf for x in placement.shelves]].sum() for shelf in Shelf]
            assert np.less_equal(
                np.add(used, [4 * memory.WORKING_COPIES * sizes.max(), 0, 0]), room
            ).all()
    assert 100 < placed < 300


def test_the_largest_d_fits_and_the_next_does_not():
    room = Room(24e9, 64e9, 0)
    largest = memory.largest_bond_dim(FE4S4, 1.0, room, 65535)
    fits = [
        memory.place(memory.environment_sizes(FE4S4, largest + x, 1.0), 4, room, False)
        for x in (0, 1)
    ]
    assert fits[0] and not fits[1]


@pytest.fixture
def swept(gpu_engine):
    rng, sector = np.random.default_rng(0), Sector("su2", 6, (3, 3))
    model, state = (
        random_hamiltonian(rng, 6, (3, 3)),
        schmidt_form(spread_state(sector, 8, rng), 8).state,
    )

    def run(single, threshold=1e-7):
        plan = SweepPlan(model, [Sweep(2, 8, 0, threshold)] * 2, single=single)
        result = gpu_engine(sector).sweep(state, plan)
        return result, dense_energy(model, result.state)

    return run


@pytest.mark.parametrize("shelf", [Shelf.HOST, Shelf.DISK])
def test_a_shelf_changes_nothing(swept, shelf, monkeypatch, tmp_path):
    expected = swept(False)[0].energy
    monkeypatch.setenv("GRADBEA_SCRATCH", str(tmp_path))
    monkeypatch.setattr(memory, "place", lambda *_: Placement((shelf,) * 7, False))
    assert swept(False)[0].energy == pytest.approx(expected, abs=1e-10)
    assert not list(tmp_path.iterdir())


def test_no_energy_comes_from_half_precision(swept, monkeypatch):
    whole = swept(True)[0]
    monkeypatch.setattr(memory, "place", lambda *_: Placement((Shelf.DISK,) * 7, True))
    result, exact = swept(True)
    assert 1e-7 < abs(result.energy - whole.energy) < 1e-2
    assert result.sweep_energy == result.energy == pytest.approx(exact, abs=1e-5)


def test_a_consumer_card_sweeps_in_single_precision_and_reports_in_double(
    swept, device, monkeypatch
):
    import torch

    from pyscf_gradbea.backend.gpu.environments import Local

    multiply, seen = Local.__call__, set()
    monkeypatch.setattr(
        Local, "__call__", lambda x, v: seen.add(x.sides[0].data.dtype) or multiply(x, v)
    )
    monkeypatch.setattr(device, "fast_double", False)
    result, exact = swept(False, threshold=1e-14)
    assert seen == {torch.float32} and result.energy == pytest.approx(exact, abs=1e-10)


def test_small_batches_give_the_same_products(swept, monkeypatch):
    expected = swept(False)[0].energy
    monkeypatch.setattr("pyscf_gradbea.backend.gpu.device.WORK_SHARE", 1e-6)
    assert swept(False)[0].energy == pytest.approx(expected, abs=1e-10)
