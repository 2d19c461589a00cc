"""Inputs and helpers that several test files share."""

import json
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from pyscf import gto, scf
from scipy.linalg import block_diag, expm

from pyscf_gradbea import Hamiltonian, lattice
from pyscf_gradbea.backend.block2_engine import Block2Engine
from pyscf_gradbea.backend.memory_model import Footprint
from pyscf_gradbea.backend.resources import Demand, plan_resources
from pyscf_gradbea.dmrg.workers import Workers
from pyscf_gradbea.interface.results import DMRGResult
from pyscf_gradbea.method.run import Run
from pyscf_gradbea.mps.state import Sector

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = ROOT.parent / "shared"
GRADBEA = [sys.executable, "-m", "pyscf_gradbea"]

SECTORS = [
    Sector("su2", 5, (2, 2)),
    Sector("su2", 5, (3, 2)),
    Sector("su2", 5, (4, 2)),
    Sector("sz", 5, (3, 2)),
    Sector("spinless", 6, (3, 0)),
]
each_sector = pytest.mark.parametrize("sector", SECTORS, ids=lambda s: f"{s.symmetry}{s.nelec}")


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the repository")
    return SHARED / name


def hydrogen_chain(count, spacing, basis="sto-3g", **options):
    atoms = [("H", (0, 0, spacing * i)) for i in range(count)]
    return gto.M(atom=atoms, basis=basis, spin=count % 2, verbose=0, **options)


def molecule(atom, basis="sto-3g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


def water(**options):
    return molecule("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", **options)


def mean_field(mol):
    return scf.RHF(mol).run(conv_tol=1e-12)


def antisymmetric(rng, spins, norb):
    matrices = rng.normal(size=(spins, norb, norb))
    return matrices - matrices.swapaxes(1, 2)


def random_rotation(rng, spins, norb):
    return expm(antisymmetric(rng, spins, norb))


def random_integrals(rng, norb):
    h1, factors = rng.normal(size=(norb, norb)), rng.normal(size=(2 * norb, norb, norb))
    factors = factors + factors.swapaxes(1, 2)
    return h1 + h1.T, np.einsum("pij,pkl->ijkl", factors, factors) / (8 * norb)


def random_hamiltonian(rng, norb, nelec):
    return Hamiltonian(*random_integrals(rng, norb), nelec, rng.normal())


def symmetric_hamiltonian(rng, orbsym, nelec):
    h1, eri = random_integrals(rng, len(orbsym))
    pairs = np.bitwise_xor.outer(orbsym, orbsym)
    return Hamiltonian(h1 * (pairs == 0), eri * np.equal.outer(pairs, pairs), nelec, 0.5, orbsym)


def density_model(rng, norb, nelec):
    """Random hopping, with random interactions between densities."""
    couplings, eri = rng.normal(size=(norb, norb)), np.zeros((norb,) * 4)
    i, j = np.indices((norb, norb))
    eri[i, i, j, j] = (couplings + couplings.T) / 3
    return Hamiltonian(random_integrals(rng, norb)[0], eri, nelec, rng.normal())


def two_rings(hopping=0.0, sizes=(5, 6), repulsions=(6, 8), nelec=10):
    """Hubbard rings, with one hopping between them."""
    h1 = block_diag(*(lattice.hubbard(size, 1, 0).h1 for size in sizes))
    h1[sizes[0] - 1, sizes[0]] = h1[sizes[0], sizes[0] - 1] = -hopping
    eri = np.zeros((len(h1),) * 4)
    eri[np.diag_indices(len(h1), 4)] = np.repeat(repulsions, sizes)
    return Hamiltonian(h1, eri, nelec)


def ring_with_potential(potential, sites=6, nelec=(3, 2)):
    """A Hubbard ring, whose twofold ground state a potential on its first site splits."""
    ring = lattice.hubbard(sites, 1, 4)
    return Hamiltonian(ring.h1 + np.diag(potential * np.eye(sites)[0]), ring.eri, nelec)


def engine_for(hamiltonian, sector, **changes):
    resources = plan_resources(hamiltonian, sector, Demand(100, 100, 1, 1, None))
    return Block2Engine(sector, resources._replace(**changes))


def gradbea(*arguments, status=0, **options):
    done = subprocess.run([*GRADBEA, *map(str, arguments)], capture_output=True, **options)
    assert b"Traceback" not in done.stderr, done.stderr.decode()
    assert done.returncode == status, done.stderr.decode()
    return done


def in_process(capsys, *arguments, status=0):
    """The command line without a new interpreter. Returns its JSON, or else its error output."""
    from pyscf_gradbea.cli import main

    found = main([str(argument) for argument in arguments])
    output = capsys.readouterr()
    assert found == status, output.err
    return json.loads(output.out) if "--json" in arguments and not status else output.err


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def workers_of(pid=None):
    """The descendants of a process: for each engine its keeper, then block2's own process."""
    return [child for child in psutil.Process(pid).children(recursive=True) if not is_gone(child)]


@contextmanager
def running(opt):
    """The problem and a runner under an optimizer's settings."""
    problem = Run(opt._source, opt._settings()).problem
    with closing(Workers(opt._log())) as workers, problem.running(workers) as runner:
        yield problem, runner


def point(bond_dim, energy, discarded_weight):
    return DMRGResult(bond_dim, energy, energy, discarded_weight, None, [])


def take_memory(monkeypatch, working=0, environments=0):
    """Has sweeps take so many MB for each state of their D."""

    def footprint(engine, state, plan):
        size = max(sweep.bond_dim for sweep in plan.sweeps)
        return Footprint(0, 0, 0, working * size, environments * size, 0)

    monkeypatch.setattr(Block2Engine, "footprint", footprint)
