"""A benchmark's outputs: a table, JSON and plots, over all the runs in one folder."""

import hashlib
import json
import sys
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.lib.logger import Logger

from .. import checkpoint
from ..dmrg.schedules import cycle_sweeps
from ..dmrg.workers import Workers
from ..errors import WorkerError
from ..hamiltonian.hamiltonian import Hamiltonian
from ..hamiltonian.source import Source
from ..interface.optimizer import GradBEAOrbitalOptimizer
from ..interface.results import progress_of
from ..method.goal import FixedD
from ..method.records import Progress, count_cycles
from ..method.run import Run
from ..method.settings import Settings
from ..mps.observables.spin_square import spin_square
from ..system.files import PathLike, atomic_output
from .cases import CASES

AGREEMENT = 1e-6
# A run may go on under other budgets, but under no other value of these, or of those in its name.
TELLING = "start", "guess", "refine", "renyi", "conv_tol"


def run_name(settings: Settings) -> str:
    """Return the name of a run's files.

    Runs that differ in anything but their budgets have different names.
    """
    symmetry = "unrestricted" if settings.unrestricted else settings.symmetry
    parts = [settings.method, symmetry, f"D{settings.bond_dim}", f"seed{settings.seed}"]
    usual = Settings(method=settings.method).resolved(settings.symmetry, 0)
    for name in TELLING:
        if not np.array_equal(value := getattr(settings, name), getattr(usual, name)):
            digest = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()[:8]
            parts.append(f"{name}={digest if np.ndim(value) else value}")
    return "-".join(parts)


def _measure(hamiltonian: Hamiltonian, path: PathLike, options: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's energy, spin and next two-site eigenvalue, from its state alone."""
    saved = checkpoint.load(path)
    optimizer = GradBEAOrbitalOptimizer(hamiltonian, **options).restore(path)
    settings, best, history = optimizer.settings, progress_of(optimizer).best, optimizer.history
    u, state = best.u, best.mps
    goal = FixedD(history[-1].bond_dim)
    problem = Run(Source(hamiltonian), settings).problem.side_run(goal)
    with closing(Workers(Logger(sys.stderr, 0))) as workers, problem.running(workers) as runner:
        energy = runner.expectation(u, state)
        two_site = runner.sweep(u, state, cycle_sweeps(goal.bond_dim, 1e-7)).sweep_energy
    return {
        "run": run_name(settings),
        "bond_dim": state.bond_dim,
        "energy": energy,
        "two_site_energy": two_site,
        "spin_square": None if state.symmetry == "spinless" else spin_square(u, state),
        "cycles": count_cycles(history),
        "hours": history[-1].seconds / 3600,
        "stop_reason": saved.state.stop_reason,
        "stored_energy": saved.state.best.energy,
    }


def verify(hamiltonian: Hamiltonian, path: str, options: dict[str, Any]) -> dict[str, Any]:
    row = _measure(hamiltonian, path, options)
    if abs((energy := row["energy"]) - (stored := row["stored_energy"])) > AGREEMENT:
        raise WorkerError(f"{path} claims the energy {stored:.8f}, but has {energy:.8f}")
    return row


def save_record(chkfile: PathLike, record: PathLike) -> None:
    """Copy a checkpoint with its history, but with no state besides the best."""
    saved = checkpoint.load(chkfile)
    best, history = saved.state.best, saved.state.history
    state = saved.state._replace(
        progress=Progress(best, best, best, history), memory=None, schedule=(), fallback=None
    )
    checkpoint.save(record, saved._replace(state=state))


def table(summary: dict[str, Any]) -> str:
    lines = ["| run | energy | two-site | <S^2> | cycles | hours |", "|---|---|---|---|---|---|"]
    for row in summary["runs"]:
        spin = "" if row["spin_square"] is None else f"{row['spin_square']:.3f}"
        lines.append(
            f"| {row['run']} | {row['energy']:.6f} | {row['two_site_energy']:.6f} | {spin} | "
            f"{row['cycles']} | {row['hours']:.3f} |"
        )
    lines += [f"| {name} | {energy} | | | | |" for name, energy in summary["published"].items()]
    return "\n".join(lines)


def _write(path: Path, text: str) -> None:
    with atomic_output(path) as file:
        file.write(text.encode() + b"\n")


def write_results(
    chkfile: Path, name: str, hamiltonian: Hamiltonian, options: dict[str, Any]
) -> dict[str, Any]:
    """Add the run in `chkfile` to the table and the picture of its folder."""
    row, folder = _measure(hamiltonian, chkfile, options), chkfile.parent
    _write(folder / f"{row['run']}.json", json.dumps(row, indent=1))
    finished = [
        path for path in sorted(folder.glob("*-seed*.h5")) if path.with_suffix(".json").exists()
    ]
    rows = [json.loads(path.with_suffix(".json").read_text()) for path in finished]
    summary = {"benchmark": name, "runs": rows, "published": CASES[name].published}
    _write(folder / "results.json", json.dumps(summary, indent=1))
    _write(folder / "results.md", table(summary))
    runs = {path.stem: checkpoint.load(path).state for path in finished}
    try:
        from .figure import save_comparison
    except ImportError as error:
        warnings.warn(f"no plots: {error}", stacklevel=2)
    else:
        save_comparison(folder / "results.png", runs, CASES[name].published)
    return summary
