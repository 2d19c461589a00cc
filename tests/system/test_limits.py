"""A run is planned within what its job may take, and refused before any long work."""

import resource
import subprocess
from functools import partial

import numpy as np
import psutil
import pytest
from pyscf import mcscf, scf
from systems import GRADBEA, gradbea, hydrogen_chain

from pyscf_gradbea import GradBEAOrbitalOptimizer as Optimizer
from pyscf_gradbea import InputError, fcidump, lattice
from pyscf_gradbea.system import memory

GB = 10**9
# By version: the process's line, the folder of the hierarchy, and the names of the limit and use.
CGROUPS = {
    2: ("0::/slurm/job_7/step_0/task_0", "", "memory.max", "memory.current"),
    1: ("4:memory:/slurm/job_7/step_0", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
}


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Limits this process as Slurm does, or with `group=""` as Docker does."""

    def limit(version, limit, used, cached=0, group="slurm/job_7"):
        line, mount, *names = CGROUPS[version]
        (folder := tmp_path / mount / group).mkdir(parents=True, exist_ok=True)
        for name, value in zip(names, (limit, used)):
            (folder / name).write_text(f"{int(value)}\n")
        (folder / "memory.stat").write_text(
            f"inactive_file {cached}\ntotal_inactive_file {cached}\n"
        )
        (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/other\n{line}\n")

    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIPS", tmp_path / "cgroup")
    return limit


@pytest.mark.parametrize("group", ["slurm/job_7", ""], ids=["Slurm", "Docker"])
@pytest.mark.parametrize("version", CGROUPS)
def test_a_job_has_its_limit_less_what_it_uses(version, group, job, no_worker):
    job(version, GB, 0.9 * GB, GB // 5, group)
    assert memory.available_megabytes() == pytest.approx(300)
    with pytest.raises(InputError, match="300 MB is free to this job"):
        Optimizer(lattice.hubbard(4, 4, 4)).run()


def test_the_reader_keeps_to_the_jobs_limit(job, tmp_path):
    (tmp_path / "f").write_text(
        "&FCI NORB=200,NELEC=2 /\n1.0 2 1 2 1\n-1.0 200 200 0 0\n0 0 0 0 0\n"
    )
    job(2, GB, 0)
    with pytest.raises(InputError, match="active space"):
        fcidump.read(tmp_path / "f")


def test_too_many_orbitals_are_refused_before_any_integral_is_transformed(monkeypatch, no_worker):
    mf = scf.RHF(hydrogen_chain(96, 1.0, "6-31g")).set(mo_coeff=np.eye(192))
    for name in ("get_h1eff", "get_h2eff"):
        monkeypatch.setattr(mcscf.casci.CASCI, name, lambda *_: pytest.fail("it was transformed"))
    with pytest.raises(InputError, match="192 orbitals at any bond_dim.*active space"):
        Optimizer(mf, max_memory=6000).run()


def test_options_that_are_set_later_can_make_a_run_fit(h8):
    opt = Optimizer(h8, max_memory=1, max_cycle=0, start="given")
    with pytest.raises(InputError, match="1 MB is max_memory"):
        opt.run()
    assert opt.run(max_memory=None).e_tot == pytest.approx(mcscf.CASCI(h8, 8, 8).kernel()[0])


def test_the_advice_fits_the_cause(no_worker):
    with pytest.raises(InputError, match=r"at bond_dim=2000 need about \d+ MB.*Lower bond_dim"):
        Optimizer(lattice.hubbard(8, 8, 4), bond_dim=2000, max_memory=4000).run()


@pytest.mark.parametrize("norb", [120, 250])
def test_a_small_file_of_many_orbitals_under_ulimit(norb, tmp_path):
    records = f"1 1 1 1 1\n0.1 2 1 2 1\n-1 2 1 0 0\n-1 {norb} {norb} 0 0\n0 0 0 0 0\n"
    (tmp_path / "f").write_text(f"&FCI NORB={norb},NELEC={norb} /\n{records}")
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (6 * GB, 6 * GB))
    command = [*GRADBEA, "energy", tmp_path / "f", "-D", "1"]
    done = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True)
    assert done.returncode == 2
    assert "active space" in done.stderr


def test_a_cgroups_soft_limit(job, tmp_path):
    job(2, 10 * GB, GB)
    (tmp_path / "slurm/job_7/memory.high").write_text(f"{3 * GB // 2}\n")
    assert memory.available_megabytes() == pytest.approx(500)


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"MEM_PER_NODE": 4000, "TASKS_PER_NODE": 128, "NTASKS": 128}, 4000),
        ({"MEM_PER_CPU": 500, "CPUS_ON_NODE": 8, "NTASKS_PER_NODE": 8}, 4000),
        ({"MEM_PER_NODE": 4000, "TASKS_PER_NODE": 128, "STEP_TASKS_PER_NODE": 1}, 4000),
        ({"MEM_PER_NODE": 8000, "STEP_TASKS_PER_NODE": "4(x2),3"}, 2000),
    ],
    ids=["exclusive script", "script by cores", "a step of one task", "a step of four"],
)
def test_only_the_tasks_of_a_step_share_their_node(variables, mebibytes, monkeypatch):
    for name, value in (variables | {"JOB_ID": 1}).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    used = psutil.Process().memory_info().rss
    assert memory.available_megabytes() == pytest.approx(((mebibytes << 20) - used) / 1e6, abs=20)


@pytest.mark.parametrize(("megabytes", "status"), [(1100, 2), (1500, 0)])
def test_a_tight_ulimit_is_planned_for_or_refused(megabytes, status, h8_file):
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (megabytes * 10**6,) * 2)
    done = gradbea("energy", h8_file, "-D", 8, status=status, preexec_fn=limit, timeout=120)
    assert (b"ulimit" in done.stderr) == bool(status)


def test_a_lattice_beyond_the_limit():
    with pytest.raises(InputError, match="100 × 100 is beyond the limit of 1000 sites"):
        lattice.hubbard(100, 100, 4)
