"""The rule by which states are compared."""

import pytest

from pyscf_gradbea.method.race import may_win

pytestmark = pytest.mark.fast


def test_at_one_bond_dim_only_a_lower_state_wins():
    assert may_win(-1e-6) and not may_win(0.0) and not may_win(-1e-6, slack=1e-5)


def test_the_coupling_of_fe4s4_that_ends_lowest_stays_where_the_accuracy_can_tell():
    """At D = 128 it lies 3.4 mEh above the leader, with an error of 27 mEh. It ends 1.2 below."""
    assert may_win(3.4e-3, 27e-3, slack=1e-3)
    assert not may_win(3.4e-3, 27e-3, slack=15e-3)


def test_a_candidate_is_dropped_once_its_error_cannot_make_up_the_gap():
    assert may_win(2.5e-3, 10e-3, slack=1e-3) and not may_win(2.5e-3, 6e-3, slack=1e-3)
