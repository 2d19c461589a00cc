from types import SimpleNamespace

import pytest

from pyscf_gradbea.descent.stopping import descent_stalled


@pytest.mark.parametrize(
    ("energies", "bea_falls", "stalled", "stalled_if_patient"),
    [
        ([0, 1], True, False, False),
        ([0, -1, -1.5], True, False, False),
        ([0, -1, -0.5], True, True, False),
        ([0, -1, -0.5], False, True, True),
        ([0, -1, -1.05], False, True, True),
        ([0, -1, -0.5, -0.8], True, True, True),
    ],
)
def test_when_a_descent_has_stalled(energies, bea_falls, stalled, stalled_if_patient):
    cycles = [SimpleNamespace(energy=e, bea=10 - i * bea_falls) for i, e in enumerate(energies)]
    assert descent_stalled(cycles) == stalled
    assert descent_stalled(cycles, patient=True) == stalled_if_patient
