import copy
import io
import json
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from oracles import exact_energy
from pyscf import fci, gto, mcscf, scf
from systems import hydrogen_chain, mean_field, molecule, random_integrals, random_rotation
from threadpoolctl import threadpool_info, threadpool_limits

from pyscf_gradbea import GradBEAOrbitalOptimizer, Hamiltonian, InputError, extrapolate, lattice

Optimizer = GradBEAOrbitalOptimizer


@pytest.mark.parametrize(
    ("mol", "ncas", "nelec", "options"),
    [
        (molecule("N 0 0 0; N 0 0 1.3", symmetry=True), 6, 6, {}),
        (molecule("O 0 0 0; O 0 0 1.2", spin=2), 6, (5, 3), {}),
        (molecule("C 0 0 0; N 0 0 1.2", spin=1), 6, (4, 3), {"symmetry": "sz"}),
    ],
    ids=["singlet", "triplet", "doublet"],
)
def test_casci_at_full_bond_dimension(mol, ncas, nelec, options):
    mc = mcscf.CASCI(mean_field(mol), ncas, nelec)
    mc.fcisolver.conv_tol = 1e-12
    energy = mc.kernel()[0]
    before, orbitals = dict(vars(mc)), mc.mo_coeff.copy()
    opt = Optimizer(mc, **options).run()
    assert opt.e_tot == pytest.approx(energy, abs=1e-6)
    assert opt.converged
    assert vars(mc).keys() == before.keys()
    assert all(vars(mc)[name] is value for name, value in before.items())
    assert np.array_equal(mc.mo_coeff, orbitals)
    active = np.arange(mc.ncore, mc.ncore + ncas)
    assert np.array_equal(np.delete(opt.mo_coeff, active, 1), np.delete(orbitals, active, 1))
    assert opt.mo_coeff[:, active] == pytest.approx(orbitals[:, active] @ opt.u)
    assert not hasattr(opt.mo_coeff, "orbsym")
    plain = mcscf.casci.CASCI(mc._scf, ncas, nelec)
    plain.fcisolver.conv_tol = 1e-12
    assert plain.kernel(opt.mo_coeff)[0] == pytest.approx(energy, abs=1e-8)


@pytest.mark.parametrize("variant", ["x2c", "density_fit"])
def test_the_mean_fields_hamiltonian_comes_along(variant):
    mf = getattr(scf.RHF(molecule("Li 0 0 0; H 0 0 1.6")), variant)().run()
    energy = mcscf.CASCI(mf, 6, 4).kernel()[0]
    assert abs(energy - fci.FCI(mean_field(mf.mol)).kernel()[0]) > 1e-5
    assert Optimizer(mf, max_cycle=0, start="given").run().e_tot == pytest.approx(energy, abs=1e-7)


def test_a_custom_hamiltonian_comes_along():
    model, mol = lattice.hubbard(6, 1, 4), gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = 6, True
    mf = scf.RHF(mol)
    mf.get_hcore, mf.get_ovlp, mf._eri = lambda *_: model.h1, lambda *_: np.eye(6), model.eri
    for source in (mf.run(), mcscf.CASCI(mf, 6, 6)):
        opt = Optimizer(source, max_cycle=0, start="given").run()
        assert opt.e_tot == pytest.approx(exact_energy(model), abs=1e-7)


@pytest.mark.parametrize("unrestricted", [False, True])
def test_spin_dependent_integrals(unrestricted):
    mf = scf.UHF(hydrogen_chain(5, 1.6)).run()
    opt = Optimizer(mf, unrestricted=unrestricted).run()
    assert opt.symmetry == "sz"
    assert opt.u.shape == ((2, 5, 5) if unrestricted else (5, 5))
    assert opt.e_tot == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-6)
    assert mcscf.UCASCI(mf, 5, (3, 2)).kernel(opt.mo_coeff)[0] == pytest.approx(opt.e_tot, abs=1e-6)


@pytest.mark.parametrize(
    ("norb", "nelec", "symmetry"),
    [
        (1, (1, 0), "su2"),
        (1, (1, 1), "sz"),
        (2, (1, 1), "su2"),
        (3, (1, 2), "su2"),
        (3, (2, 1), "sz"),
        (3, (2, 0), "spinless"),
        (5, (0, 0), "su2"),
        (5, (5, 5), "sz"),
        (5, (5, 0), "spinless"),
        (4, (4, 0), "su2"),
    ],
)
def test_tiny_systems_and_empty_or_full_shells(norb, nelec, symmetry):
    hamiltonian = Hamiltonian(*random_integrals(np.random.default_rng(norb), norb), nelec, 0.5)
    opt = Optimizer(hamiltonian, symmetry=symmetry, verbose=0).run()
    assert opt.e_tot == pytest.approx(exact_energy(hamiltonian, symmetry == "su2"), abs=1e-7)
    assert opt.converged


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({}, lattice.hubbard(7, 1, 4)),
        ({"symmetry": "sz"}, lattice.hubbard(3, 2, 4)),
        ({"unrestricted": True}, lattice.hubbard(3, 2, 4)),
        ({}, lattice.spinless_ttv(4, 3, 0.4, 0.8)),
    ],
    ids=["su2", "sz", "unrestricted", "spinless"],
)
def test_plain_block2_recomputes_the_energy(options, model, tmp_path):
    opt = Optimizer(model, bond_dim=6, max_cycle=4, verbose=0, **options).run()
    opt.to_fcidump(tmp_path / "FCIDUMP")
    opt.save_mps(tmp_path / "mps", tag="BEST")
    script = f"""
        from pyblock2.driver.core import DMRGDriver, SymmetryTypes as S
        kind = dict(su2=S.SU2, sz=S.SZ, spinless=S.SGF)[{opt.symmetry!r}]
        driver = DMRGDriver(scratch="mps", symm_type=kind, n_threads=1)
        driver.read_fcidump("FCIDUMP", iprint=0)
        spin = 0 if kind == S.SGF else driver.spin
        driver.initialize_system(driver.n_sites, n_elec=driver.n_elec, spin=spin)
        mpo = driver.get_qc_mpo(driver.h1e, driver.g2e, ecore=driver.ecore, iprint=0)
        ket = driver.load_mps("BEST")
        size, energy = ket.info.get_max_bond_dimension(), driver.expectation(ket, mpo, ket)
        print([size, energy, driver.dmrg(mpo, ket, bond_dims=[100], n_sweeps=4)])
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    size, energy, lowest = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert size == 6
    assert energy == pytest.approx(opt.e_tot, abs=1e-6)
    assert lowest < opt.e_tot - 1e-4
    assert opt.e_tot < opt.e_start


@pytest.mark.fast
def test_results_describe_the_best_state(h8_run):
    history = h8_run.history
    best = min(history, key=lambda cycle: cycle.energy)
    assert [cycle.cycle for cycle in history] == list(range(7))
    assert (history[0].stage, history[1].stage, history[-1].stage) == ("start", "descent", "refine")
    assert (h8_run.e_start, h8_run.e_tot) == (history[0].energy, best.energy)
    assert h8_run.bea == pytest.approx(best.bea) == pytest.approx(best.entropies.sum())
    assert (best.von_neumann < best.entropies).all()
    assert (h8_run.stop_reason, h8_run.converged) == ("max_cycle", False)
    assert np.array_equal(h8_run.mo_coeff, h8_run.u)
    assert h8_run.u.T @ h8_run.u == pytest.approx(np.eye(8))


@pytest.mark.long
def test_one_seed_gives_one_result_beside_a_users_driver(h8_file, tmp_path):
    script = f"""
        from pyblock2.driver.core import DMRGDriver
        from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
        driver = DMRGDriver(scratch="mine", n_threads=1)
        driver.read_fcidump({str(h8_file)!r}, iprint=0)
        driver.initialize_system(8, n_elec=8)
        mpo = driver.get_qc_mpo(driver.h1e, driver.g2e, ecore=driver.ecore, iprint=0)
        ket = driver.get_random_mps("KET", bond_dim=10)
        before = driver.expectation(ket, mpo, ket)
        options = dict(bond_dim=8, max_cycle=3, seed=5, threads=1, verbose=0)
        a, b = (Optimizer.from_fcidump({str(h8_file)!r}, **options) for _ in "ab")
        a.run(callback=lambda envs: envs["cycle"] == 1 and b.run())
        drift = driver.expectation(ket, mpo, ket) - before
        print([a.e_tot - b.e_tot, float(abs(a.u - b.u).max()), drift])
    """
    output = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)], cwd=tmp_path)
    energy, rotation, drift = json.loads(output)
    assert (energy, rotation) == (0, 0)
    assert abs(drift) < 1e-10


def test_plain_dmrg_in_a_given_rotation_and_the_log(h8_hamiltonian):
    u, log = random_rotation(np.random.default_rng(0), 1, 8)[0], io.StringIO()
    opt = Optimizer(h8_hamiltonian, bond_dim=8, start=u, max_cycle=0, verbose=4, stdout=log).run()
    assert opt.u == pytest.approx(u)
    assert (len(opt.history), opt.e_tot) == (1, opt.e_start)
    opt.run(max_cycle=2)  # goes on
    lines = [
        line
        for line in log.getvalue().splitlines()
        if line.split()[1:2] in (["start"], ["descent"], ["refine"])
    ]
    assert len(lines) == len(opt.history) == 3
    assert len(set(map(len, lines))) == 1
    assert "bond_dim = 8" in log.getvalue()


@pytest.mark.parametrize("max_time", [1e-3, 4])
def test_max_time_ends_a_run_that_has_a_result(max_time):
    options = {"bond_dim": 24, "conv_tol": 0, "max_cycle": 10**6, "verbose": 0}
    opt = Optimizer(lattice.hubbard(4, 3, 4), max_time=max_time, **options).run()
    assert opt.stop_reason == "max_time"
    assert -10.31 < opt.e_tot < -8  # the first trial always ends; the exact energy is -10.309


def test_small_blocks_get_one_blas_thread_and_the_caller_gets_its_own_back():
    def blas_threads(_=None):
        seen.append({x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"})

    seen, options = [], {"bond_dim": 4, "threads": 2, "max_cycle": 0, "verbose": 0}
    with threadpool_limits(2):
        Optimizer(lattice.hubbard(4, 1, 4), callback=blas_threads, **options).run()
        blas_threads()
    assert [max(counts) for counts in seen] == [1, 2]


def test_dmrg_at_larger_bond_dimensions(h8_run, h8):
    before, exact = h8_run.e_tot, fci.FCI(h8).kernel()[0]
    results = h8_run.dmrg([8, 48, 64, 80, 200])
    energies = [result.energy for result in results]
    assert before >= energies[0] > energies[1] > energies[2] > energies[3] > exact
    assert energies[-1] == pytest.approx(exact, abs=1e-7)
    assert abs(extrapolate(results[1:4]).energy - exact) < energies[3] - exact
    assert extrapolate(results).error == 0
    assert (h8_run.e_tot, h8_run.dmrg_results) == (before, results)


def test_follow_matches_orbitals_by_overlap():
    first, second = (mean_field(hydrogen_chain(6, spacing)) for spacing in (1.5, 1.55))
    previous = Optimizer(first, bond_dim=6, max_cycle=4).run()
    shuffled = copy.copy(second)
    shuffled.mo_coeff = second.mo_coeff[:, [1, 2, 0, 5, 3, 4]] * [1, -1, -1, 1, -1, 1]
    plain, opt = (Optimizer(mf).follow(previous) for mf in (second, shuffled))
    assert opt.bond_dim == 6
    assert opt.e_tot == pytest.approx(plain.e_tot, abs=1e-9)
    assert 0 < opt.e_tot - fci.FCI(second).kernel()[0] < 0.01
    assert opt.run().e_tot < plain.e_tot


def _broken(array, index, value):
    array = array.astype(type(value))
    array[index] += value
    return array


H1, ERI = random_integrals(np.random.default_rng(0), 4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"h1": _broken(H1, (0, 0), np.nan)}, "not finite"),
        ({"eri": _broken(ERI, (0, 0, 0, 0), np.inf)}, "not finite"),
        ({"ecore": np.nan}, "not finite"),
        ({"h1": _broken(H1, (0, 1), 0.1)}, "not symmetric"),
        ({"eri": _broken(ERI, (0, 0, 1, 1), 0.1)}, "not symmetric"),
        ({"eri": ERI.transpose(0, 2, 1, 3)}, "chemists' order"),
        ({"h1": _broken(H1, (0, 1), 1j)}, "complex"),
        ({"h1": H1[:3, :3]}, "shape"),
        ({"h1": H1[:3]}, "shape"),
        ({"eri": None}, "numeric"),
        ({"nelec": 9}, "impossible electron count"),
        ({"nelec": (5, 0)}, "impossible electron count"),
        ({"nelec": -2}, "impossible electron count"),
        ({"nelec": 2.5}, "whole number"),
        ({"start": np.ones((4, 4))}, "not orthogonal"),
        ({"start": np.eye(3)}, "shape"),
        ({"start": np.array([np.eye(4)] * 2)}, "unrestricted"),
        ({"start": "best"}, "start must be"),
        ({"h1": np.array([H1, -H1]), "symmetry": "su2"}, "spin-free"),
        ({"nelec": (2, 2), "symmetry": "spinless"}, "fully polarized"),
        ({"unrestricted": True, "symmetry": "su2"}, "needs symmetry 'sz'"),
        ({"bond_dim": 0}, "bond_dim"),
        ({"bond_dim": 8.5}, "bond_dim"),
        ({"renyi": 0}, "renyi"),
        ({"method": "best"}, "method"),
        ({"max_time": -1}, "max_time"),
        ({"chkfile": "no/such/folder/x.h5"}, "cannot write"),
    ],
)
def test_bad_input(changes, cause, no_worker):
    with pytest.raises(InputError, match=cause):
        Optimizer.from_integrals(**{"h1": H1, "eri": ERI, "nelec": 4} | changes).run()


def test_misuse(no_worker, h8_run, h8_file, tmp_path):
    opt = Optimizer.from_integrals(H1, ERI, 4)
    with pytest.raises(TypeError, match="did you mean 'bond_dim'"):
        Optimizer.from_integrals(H1, ERI, 4, bonddim=4)
    with pytest.raises(AttributeError, match="did you mean 'max_cycle'"):
        opt.max_cycles = 4
    with pytest.raises(AttributeError, match="did you mean 'seed'"):
        opt.run(sead=4)
    with pytest.raises(AttributeError, match="dmrgscf or block2: use 'bond_dim'"):
        opt.maxM = 500
    with pytest.raises(TypeError, match=r"dmrg\(\[...\]\) takes a schedule"):
        Optimizer.from_integrals(H1, ERI, 4, scheduleMaxMs=[250, 500])
    with pytest.raises(InputError, match="no result yet"):
        opt.to_fcidump(tmp_path / "out")
    with pytest.raises(InputError, match="is the input"):
        h8_run.to_fcidump(h8_file)
    with pytest.raises(InputError, match="bond_dim"):
        h8_run.dmrg([16, -1])
    unused = scf.RHF(hydrogen_chain(4, 1.0))
    for source in (unused, mcscf.CASCI(unused, 4, 4)):
        with pytest.raises(InputError, match="never run"):
            Optimizer(source)
    with pytest.raises(InputError, match="not supported"):
        Optimizer(scf.GHF(unused.mol).run())


def test_save_mps_needs_four_orbitals(tmp_path):
    with pytest.raises(InputError, match="four orbitals"):
        Optimizer(lattice.hubbard(2, 1, 2), max_cycle=0, verbose=0).run().save_mps(tmp_path)


@pytest.mark.parametrize("hopping", [1e-6, 1e-2, 1e5])
def test_tolerances_follow_the_hamiltonians_scale(hopping):
    model = lattice.hubbard(6, 1, 4 * hopping, t=hopping, periodic=False)
    opt = Optimizer(model, verbose=0).run()
    assert opt.converged
    assert opt.e_tot / hopping == pytest.approx(-3.092565, abs=1e-6)


def test_a_truncated_run_is_the_same_at_any_small_scale():
    def reduced(t):
        model = lattice.hubbard(4, 2, 4 * t, t=t)
        opt = Optimizer(model, bond_dim=8, max_cycle=5, verbose=0).run()
        return [cycle.energy / t for cycle in opt.history]

    assert reduced(2.0**-10) == pytest.approx(reduced(2.0**-30), abs=1e-6)


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), BrokenPipeError(), ValueError()])
def test_a_log_that_fails_loses_nothing(failure):
    class Failing(io.StringIO):
        def write(self, *_):
            raise failure

        flush = write

    opt = Optimizer(lattice.hubbard(2, 1, 3), verbose=4, stdout=Failing()).run()
    assert (opt.converged, opt.dmrg(4)[0].energy) == (True, pytest.approx(-1))
