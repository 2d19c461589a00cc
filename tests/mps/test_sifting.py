import numpy as np
import pytest
from oracles import dense_state, rotate_dense
from systems import each_sector

from pyscf_gradbea.errors import OutOfTime
from pyscf_gradbea.mps.gates import sweep_gates
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.schmidt import schmidt_form
from pyscf_gradbea.mps.sifting import Chain, sifted_order
from pyscf_gradbea.mps.state import MPS, Sector


def dense_loss(sector, vector, bond_dim):
    """In su2, equal Schmidt values are one multiplet."""
    size, cut = 2 if sector.symmetry == "spinless" else 4, vector
    for bond in range(sector.norb - 1, 0, -1):
        rows = len(vector) * size**bond
        basis, values, _ = np.linalg.svd(vector.reshape(rows, -1), full_matrices=False)
        ranks = np.cumsum(np.r_[0, values[1:] < values[:-1] * (1 - 1e-9)])
        kept = basis[:, np.isin(ranks, np.argsort(-np.bincount(ranks, values**2))[:bond_dim])]
        cut = kept @ (kept.T @ cut.reshape(rows, -1))
    return -np.log(np.vdot(vector, cut))


def dense_reordered(sector, vector, order):
    places = list(np.argsort(order))
    for i in list(range(sector.norb - 1)) * sector.norb:
        if places[i] > places[i + 1]:
            places[i], places[i + 1] = places[i + 1], places[i]
            swap = np.zeros((sector.norb, sector.norb))
            swap[i, i + 1] = np.pi / 2
            vector = rotate_dense(sector, vector, [swap - swap.T])
    return vector


def random_state(sector, seed=0):
    return spread_state(sector, 100, np.random.default_rng(seed))


def turned(state, angles):
    u = np.eye(state.sector.norb)[None]
    return sweep_gates(u, state, 100, lambda i, _: np.array([angles.get(i, 0.0)]))[1]


@each_sector
def test_the_loss_at_every_site(sector):
    state = random_state(sector)
    chain, vector = Chain(state, 5, 1000), dense_state(state)
    assert 1e-3 < chain.loss == pytest.approx(dense_loss(sector, vector, 5))
    for start in (0, 2, sector.norb - 1):
        rest = [mode for mode in range(sector.norb) if mode != start]
        places = list(chain.placements(start, np.inf))
        assert sorted(placement.place for placement in places) == rest
        for placement in places:
            moved = dense_reordered(sector, vector, np.insert(rest, placement.place, start))
            assert placement.loss == pytest.approx(dense_loss(sector, moved, 5))


@each_sector
@pytest.mark.parametrize("seed", range(2))
def test_the_order_saves_what_it_promises(sector, seed):
    narrow = schmidt_form(random_state(sector, seed), 5).state
    state = turned(narrow, dict.fromkeys(range(3), np.pi / 2))
    order, saving = sifted_order(state, 4)
    vector = dense_state(state)
    after = dense_loss(sector, dense_reordered(sector, vector, order), 4)
    assert 0 < saving == pytest.approx(1 - after / dense_loss(sector, vector, 4))


def bonded_pairs(angles):
    """A fermion in each pair of neighbours, shared by the pair's angle."""
    sector = Sector("spinless", 2 * len(angles), (len(angles), 0))
    counts = (np.arange(sector.norb + 1) + 1) // 2
    keys = [((a, 0), (b - a, 0), (b, 0)) for a, b in zip(counts.tolist(), counts.tolist()[1:])]
    state = MPS(sector, [{key: np.ones((1, 1))} for key in keys])
    return turned(state, {2 * k: angle for k, angle in enumerate(angles)})


def test_a_weak_mode_moves_next_to_its_partner():
    """Mode 1 is moved past two strong pairs. Their bonds then need four states instead of two."""
    state = turned(bonded_pairs([0.1, 0.7, 0.6]), dict.fromkeys(range(1, 5), np.pi / 2))
    assert Chain(state, 2, 100).loss == pytest.approx(-np.log(np.cos(0.1) ** 2))
    order, saving = sifted_order(state, 2)
    assert saving == pytest.approx(1)
    assert abs(list(order).index(0) - list(order).index(5)) == 1


def test_a_state_that_fits_keeps_its_order():
    order, saving = sifted_order(bonded_pairs([0.1, 0.7, 0.6]), 2)
    assert (list(order), saving) == (list(range(6)), 0)


def test_sifting_heeds_the_deadline():
    def too_late():
        raise OutOfTime

    with pytest.raises(OutOfTime):
        sifted_order(bonded_pairs([0.1, 0.7]), 1, too_late)
