"""An installation without the C kernels. `.ci/run` also installs one."""

import warnings

import pytest
from oracles import exact_energy

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump, lattice
from pyscf_gradbea.hamiltonian.fcidump import records
from pyscf_gradbea.system import native


def test_without_kernels_the_result_is_the_same_and_a_warning_comes_once(tmp_path, monkeypatch):
    fcidump.write(path := tmp_path / "FCIDUMP", model := lattice.hubbard(3, 2, 4))
    monkeypatch.setattr(native, "_path", lambda _: None)
    monkeypatch.setattr(records, "_scanner", records._scanner.__wrapped__)
    native.warn_if_not_built.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        energies = [GradBEAOrbitalOptimizer.from_fcidump(path, verbose=0).run().e_tot for _ in "ab"]
    assert energies == pytest.approx([exact_energy(model, True)] * 2, abs=1e-7)
    assert ["without a C compiler" in str(x.message) for x in caught] == [True]
