"""A run that is stopped anywhere and resumed ends where an unbroken one does, to the last bit."""

import io
from dataclasses import asdict, replace
from itertools import pairwise

import numpy as np
import pytest
from systems import ROOT, running, take_memory

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import checkpoint, fcidump, lattice
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.checkpoint.layout import from_arrays, to_arrays
from pyscf_gradbea.hamiltonian.origin import Origin
from pyscf_gradbea.method.identity import stored_options
from pyscf_gradbea.method.loop import optimize
from pyscf_gradbea.method.recipes import recipe_for
from pyscf_gradbea.method.recorder import Recorder
from pyscf_gradbea.method.records import RunState
from pyscf_gradbea.method.saved import SavedRun


def path_of(run):
    return [asdict(cycle) | {"seconds": 0} for cycle in run.history]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("h8", {"max_cycle": 22}),
        (lattice.hubbard(3, 2, 4), {"unrestricted": True, "max_cycle": 16}),
        (lattice.hubbard(3, 1, 4), {"bond_dim": 2, "max_cycle": 14}),
        (lattice.spinless_ttv(4, 3, 0.4, 0.8), {"method": "paper", "max_cycle": 3}),
        (lattice.hubbard(3, 2, 4), {"method": "swap", "max_cycle": 3}),
        (lattice.hubbard(3, 2, 4), {"method": "fiedler", "max_cycle": 3}),
    ],
    ids=["default", "unrestricted", "padded", "paper", "swap", "fiedler"],
)
def test_every_step_follows_from_the_checkpoint_before_it(model, options, h8_hamiltonian):
    options = {"bond_dim": 6, "conv_tol": 0, "verbose": 0} | options
    opt, states = Optimizer(h8_hamiltonian if model == "h8" else model, **options), []
    settings = opt._settings()
    recipe = recipe_for(settings)
    if settings.refine:
        # So that an ordering is tried.
        recipe["energy stage"] = replace(recipe["energy stage"], least_saving=-1.0)

    stored, origin = stored_options(settings), Origin.of(opt._run.hamiltonian)

    def stop(state):
        raise StopIteration(state)

    def contents(state):
        arrays = to_arrays(SavedRun(stored, origin.fingerprint, state._replace(seconds=0), origin))
        return arrays | {"history/seconds": np.zeros(len(state.history))}

    with running(opt) as (problem, runner):
        optimize(problem, runner, recipe, Recorder(RunState(), keep=states.append))
    with running(opt) as (problem, runner):
        for before, after in reversed(list(pairwise(x for x in states if x.progress))):
            arrays = {name: np.array(x, order="C") for name, x in contents(before).items()}
            with pytest.raises(StopIteration) as stopped:
                optimize(problem, runner, recipe, Recorder(from_arrays(arrays).state, keep=stop))
            np.testing.assert_equal(stopped.value.value.current.energy, after.current.energy)
            np.testing.assert_equal(path_of(stopped.value.value), path_of(after))
    assert len(states[-1].history) == options["max_cycle"] + 1
    assert any(getattr(state.memory, "trial", None) for state in states) == settings.refine
    assert model != "h8" or "above" in [cycle.stage for cycle in states[-1].history[:-1]]


@pytest.fixture(scope="module")
def h12():
    """Large enough for the MPO's template."""
    model = fcidump.read(ROOT / "data" / "h12.fcidump.gz")
    options = {"bond_dim": 6, "max_cycle": 4, "verbose": 0}
    return model, options, Optimizer(model, **options).run()


@pytest.mark.parametrize("stop", ["max_time", "max_cycle", "signal"])
def test_a_run_in_several_jobs(stop, h12, tmp_path, monkeypatch):
    (model, options, unbroken), chkfile = h12, tmp_path / "run.h5"
    first, runs, sweep = Optimizer(model, chkfile=chkfile, **options), [], Block2Engine.sweep

    def interrupting(*arguments):
        runs.append(None)
        if len(runs) == 3:
            raise KeyboardInterrupt
        return sweep(*arguments)

    if stop == "signal":
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Block2Engine, "sweep", interrupting)
            first.run()
    else:
        first.run(**{stop: 1e-6 if stop == "max_time" else 1})
    assert (first.history[-1].stage == "trial") == (stop != "max_cycle")
    assert checkpoint.load(chkfile).state.best.energy == first.e_tot > -6
    resumed = Optimizer(model, max_time=None, **options).restore(chkfile).run()
    np.testing.assert_equal(path_of(resumed), path_of(unbroken))
    assert np.array_equal(resumed.u, unbroken.u)


@pytest.mark.long
def test_the_result_does_not_depend_on_free_memory(h12, monkeypatch):
    (model, options, unbroken), log = h12, io.StringIO()
    take_memory(monkeypatch, environments=1000)
    short = Optimizer(model, **options | {"verbose": 3, "stdout": log, "max_memory": 800}).run()
    assert "for lack of memory, DMRG's environments go to scratch files" in log.getvalue()
    np.testing.assert_equal(path_of(short), path_of(unbroken))
