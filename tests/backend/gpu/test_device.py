"""Whole runs with `device="cuda"`, where the second engine takes over at a tiny D."""

import io
import re
import subprocess
import sys

import numpy as np
import pytest
from oracles import dense_energy, exact_energy
from pyscf import mcscf
from systems import hydrogen_chain, in_process, mean_field, molecule, water

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import GradBEASolver, InputError, SpinLadder, lattice, select_active
from pyscf_gradbea.backend import gpu

RING = lattice.hubbard(6, 1, 4)
PLAIN = {"start": "given", "max_cycle": 0, "verbose": 0}


@pytest.fixture
def sweeps(device, monkeypatch):
    """Makes `device` the one that "cuda" names, and lists the D of each of its DMRG runs."""
    from pyscf_gradbea.backend.gpu.engine import GpuEngine

    sizes, sweep = [], GpuEngine.sweep
    monkeypatch.setattr(gpu, "open_device", lambda _: device)
    monkeypatch.setattr(gpu, "LEAST_BOND_DIM", 8)
    monkeypatch.setattr(
        GpuEngine, "sweep", lambda *x: sizes.append(x[2].sweeps[-1].bond_dim) or sweep(*x)
    )
    return sizes


def test_orbitals_are_optimized_on_the_device_and_a_checkpoint_changes_sides(sweeps, tmp_path):
    options = {"bond_dim": 8, "start": "given", "chkfile": tmp_path / "chk", "verbose": 0}
    first = Optimizer(RING, max_cycle=1, **options).run()
    assert not sweeps
    second = Optimizer(RING, max_cycle=4, device="cuda", **options).run()
    assert second.cycles == 4 and len(sweeps) >= 3 and second.e_tot < first.e_tot
    own = dense_energy(RING.rotated(second.u), second._best.mps)
    assert second.e_tot == pytest.approx(own, abs=1e-9)
    count = len(sweeps)
    assert second.to_cpu().run(max_cycle=6).e_tot < own and len(sweeps) == count
    assert second.device == "cuda" and second.cycles == 4


@pytest.mark.long
def test_a_run_to_an_accuracy_uses_both_engines(sweeps, h8_hamiltonian, monkeypatch):
    monkeypatch.setattr(gpu, "LEAST_BOND_DIM", 40)
    opt = Optimizer(h8_hamiltonian, accuracy=1e-3, **PLAIN).to_gpu().run()
    assert opt.converged and 0 < opt.e_tot - exact_energy(h8_hamiltonian) < 1e-3
    assert max(sweeps) >= opt.state.bond_dim > 40 > opt.history[0].bond_dim


@pytest.mark.parametrize(
    "options",
    [{"symmetry": "sz", "unrestricted": True}, {"nroots": 2}],
    ids=["two rotations", "roots"],
)
def test_the_solver_and_its_density_matrices(sweeps, options, no_vectors):
    mf = mean_field(hydrogen_chain(5, 1.4))
    exact = mcscf.CASCI(mf, 5, 5).set(fcisolver=mcscf.CASCI(mf, 5, 5).fcisolver.set(nroots=2)).run()
    mc = mcscf.CASCI(mf, 5, 5)
    mc.fcisolver = GradBEASolver(bond_dim=40, **options, **PLAIN).to_gpu()
    energies = np.ravel(mc.kernel()[0])
    state = mc.ci[0] if "nroots" in options else mc.ci
    assert sweeps and energies == pytest.approx(exact.e_tot[: len(energies)], abs=1e-7)
    for found, right in zip(state.make_rdm12(), exact.fcisolver.make_rdm12(exact.ci[0], 5, (3, 2))):
        assert found == pytest.approx(right, abs=1e-5)


def test_an_irrep_on_the_command_line(sweeps, tmp_path, capsys):
    from pyscf.tools.fcidump import from_mcscf

    mc = mcscf.CASCI(mean_field(water(symmetry=True)), 5, 6)
    from_mcscf(mc.run(), str(tmp_path / "in"), molpro_orbsym=True)
    command = "energy", tmp_path / "in", "-D", 40, "--wfnsym", 2, "--json"
    expected = in_process(capsys, *command)["e_tot"]
    assert in_process(capsys, *command, "--device", "cuda")["e_tot"] == pytest.approx(
        expected, abs=1e-7
    )
    assert sweeps and expected > mc.e_tot + 0.1


@pytest.mark.long
def test_a_ladder_and_a_selection(sweeps):
    ladder = SpinLadder(RING, [0, 2], accuracy=1e-5, verbose=0)
    triplet = exact_energy(lattice.hubbard(6, 1, 4, nelec=(4, 2)))
    assert ladder.to_gpu().run().gaps[1] == pytest.approx(triplet - exact_energy(RING), abs=1e-5)
    assert sweeps and not any(ladder.states)
    sweeps.clear()
    mc = mcscf.CASCI(mean_field(molecule("Li 0 0 0; H 0 0 3")), 6, 4)
    assert select_active(mc, device="cuda")[:2] == select_active(mc)[:2] and sweeps


def test_a_card_that_runs_out_leaves_the_best_state_and_names_a_d(
    sweeps, h8_hamiltonian, monkeypatch
):
    import torch

    from pyscf_gradbea.backend.gpu.environments import Local

    def full(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(gpu, "LEAST_BOND_DIM", 40)
    options = PLAIN | {"verbose": 3, "stdout": io.StringIO()}
    options["callback"] = lambda _: monkeypatch.setattr(Local, "__call__", full)
    opt = Optimizer(h8_hamiltonian, accuracy=1e-6, device="cuda", **options).run()
    assert (opt.stop_reason, opt.state.bond_dim) == ("max_bond_dim", 32)
    tried, fitting = re.search(
        r"memory for D = (\d+),.* D = (\d+) fits", opt.stdout.getvalue()
    ).groups()
    assert 0 < int(fitting) < int(tried)


def test_a_d_that_cannot_fit_is_refused_before_any_work(sweeps, device, monkeypatch, no_worker):
    monkeypatch.setattr(device, "free_bytes", lambda: 1e9)
    with pytest.raises(InputError, match=r"too little memory for D = 5000.* D = \d{3} fits"):
        Optimizer(lattice.hubbard(6, 6, 4), bond_dim=5000, device="cuda").run()


@pytest.mark.parametrize(
    ("cuda", "count", "capability", "name", "cause"),
    [
        (None, 0, None, "cuda", "built without CUDA"),
        ("13.0", 0, None, "cuda", "no NVIDIA driver or no card"),
        ("13.0", 2, (9, 0), "cuda:2", "cuda:0 to cuda:1"),
        ("13.0", 1, (7, 0), "cuda:0", "compute capability 7.0"),
    ],
)
def test_what_is_missing_is_named(cuda, count, capability, name, cause, monkeypatch, no_worker):
    import torch

    pytest.importorskip("triton")
    monkeypatch.setattr(gpu, "open_device", gpu.open_device.__wrapped__)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(count))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "card")
    for start in (
        lambda: Optimizer(RING, device=name).run(),
        lambda: GradBEASolver(device=name).kernel(RING.h1, RING.eri, 6, 6),
        lambda: SpinLadder(RING, [0, 2], device=name),
    ):
        with pytest.raises(InputError, match=cause):
            start()


WITHOUT_THE_EXTRA = """
import sys
from pyscf_gradbea import GradBEAOrbitalOptimizer, InputError, lattice
opt = GradBEAOrbitalOptimizer(lattice.hubbard(4, 1, 4), max_cycle=0, start="given", verbose=0).run()
assert opt.state.make_rdm2().any() and not {"torch", "triton"} & sys.modules.keys()
sys.modules["torch"] = None
try:
    opt.to_gpu().run()
except InputError as error:
    print(error)
"""


def test_the_cpu_imports_nothing_of_the_extra_and_its_lack_is_named():
    done = subprocess.run([sys.executable, "-c", WITHOUT_THE_EXTRA], capture_output=True, text=True)
    assert "needs torch" in done.stdout and "[gpu]" in done.stdout, done.stderr


def test_a_mix_of_solvers_changes_its_device_as_a_whole():
    mc = mcscf.CASCI(mean_field(hydrogen_chain(4, 1.6)), 4, 4)
    mcscf.state_average_mix_(mc, [GradBEASolver(), GradBEASolver().set(spin=2)], [0.5, 0.5])
    moved = mc.fcisolver.to_gpu()
    for mix, device in (mc.fcisolver, "cpu"), (moved, "cuda"), (moved.to_cpu(), "cpu"):
        assert [(x.device, x.spin) for x in mix.fcisolvers] == [(device, None), (device, 2)]
