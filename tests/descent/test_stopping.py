from dataclasses import replace
from types import SimpleNamespace

import pytest

from pyscf_gradbea.descent import loop
from pyscf_gradbea.descent.run import Run
from pyscf_gradbea.descent.stopping import converged, descent_stalled, squeeze_due
from pyscf_gradbea.settings import Settings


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


def run_with(energies, costs):
    """A first DMRG and then the energy stage, with what each cycle's truncation cost."""
    history = tuple(
        SimpleNamespace(
            stage="refine" if i else "start",
            energy=energy,
            sweep_energy=energy - cost,
            discarded_weight=1e-6,
            seconds=i,
        )
        for i, (energy, cost) in enumerate(zip(energies, costs, strict=True))
    )
    best = SimpleNamespace(energy=min(energies))
    progress = SimpleNamespace(history=history, best=best, stop_reason=None)
    return Run(None, Settings(bond_dim=8, refine=True), None, progress=progress)


@pytest.mark.parametrize(("gain", "done"), [(1e-5, False), (1e-6, True)])
@pytest.mark.parametrize("cost_of_last", [1e-3, 0.1])
def test_a_poor_last_cycle_does_not_loosen_the_tolerance(gain, done, cost_of_last):
    energies = [-gain * i for i in range(20)] + [0.1]
    run = run_with(energies, [1e-3] * 20 + [cost_of_last])
    assert run.tolerance() == pytest.approx(5e-6)
    assert converged(run, "refine") == done


@pytest.mark.parametrize(("cost", "attempts"), [(1e-3, 2), (1e-6, 1)])
def test_a_poor_last_cycle_does_not_earn_a_second_attempt(monkeypatch, cost, attempts):
    promoted = []
    monkeypatch.setattr(loop, "worth_a_race", lambda *_: True)
    monkeypatch.setattr(loop, "race", lambda *_: ["winner", "runner-up"])
    monkeypatch.setattr(loop, "promote", lambda _, finisher: promoted.append(finisher))
    monkeypatch.setattr(loop, "_attempt", lambda *_, **__: iter(()))
    assert loop.optimize(run_with([0, -1e-6, -2e-6, 0.1], [cost] * 3 + [0.1])) == "converged"
    assert len(promoted) == attempts


@pytest.mark.parametrize(
    ("gain", "max_cycle", "due"),
    [(1e-6, 200, True), (1e-5, 200, False), (1e-5, 22, True), (1e-5, 0, True), (1e-4, 22, False)],
)
def test_a_squeeze_waits_for_convergence_or_the_end_of_the_budget(gain, max_cycle, due):
    run = run_with([-gain * i for i in range(20)], [1e-3] * 20)
    run.settings = replace(run.settings, max_cycle=max_cycle)
    assert squeeze_due(run) == due
