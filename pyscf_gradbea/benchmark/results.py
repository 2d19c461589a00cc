"""A benchmark's outputs: a table, JSON and plots, over all the runs in one folder."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .. import checkpoint
from ..dmrg.schedules import cycle_sweeps
from ..errors import InputError, WorkerError
from ..files import atomic_output
from ..hamiltonian.hamiltonian import Hamiltonian
from ..method.records import count_cycles
from ..mps.spin_square import spin_square
from ..optimizer import GradBEAOrbitalOptimizer
from ..settings import Settings
from .cases import CASES

AGREEMENT = 1e-6
# A run may go on under other budgets, but under no other value of these, or of those in its name.
TELLING = "start", "refine", "renyi", "conv_tol"


def run_name(settings: Settings) -> str:
    """Runs that differ in anything but their budgets have different names."""
    symmetry = "unrestricted" if settings.unrestricted else settings.symmetry
    parts = [settings.method, symmetry, f"D{settings.bond_dim}", f"seed{settings.seed}"]
    usual = Settings(method=settings.method).resolved(settings.symmetry, 0)
    for name in TELLING:
        if not np.array_equal(value := getattr(settings, name), getattr(usual, name)):
            digest = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()[:8]
            parts.append(f"{name}={digest if np.ndim(value) else value}")
    return "-".join(parts)


def set_aside_other_run(path: Path) -> None:
    """An earlier release left some settings out of the name. Such a run gets its full one."""
    if not checkpoint.holds_checkpoint(path):
        return
    proper = path.with_name(f"{run_name(Settings(**checkpoint.load(path).options))}.h5")
    if proper != path:
        if proper.exists():
            raise InputError(f"{path} holds a run with other settings; move it out of the folder")
        warnings.warn(f"{path} has other settings; it is now {proper.name}", stacklevel=2)
        path.rename(proper)
        if (row := path.with_suffix(".json")).exists():
            renamed = json.loads(row.read_text()) | {"run": proper.stem}
            _write(proper.with_suffix(".json"), json.dumps(renamed, indent=1))
            row.unlink()


def _measure(optimizer: GradBEAOrbitalOptimizer) -> dict[str, Any]:
    """From the state alone: its energy, its spin, and one more two-site sweep's eigenvalue."""
    u, state, settings = optimizer._best().u, optimizer._best().mps, optimizer._held_settings()
    with optimizer._running(settings) as problem:
        energy = problem.engine.expectation(problem.rotated(u), state)
        two_site = problem.sweep(u, state, cycle_sweeps(settings.bond_dim, 1e-7)).sweep_energy
    return {
        "run": run_name(settings),
        "bond_dim": state.bond_dim,
        "energy": energy,
        "two_site_energy": two_site,
        "spin_square": None if state.symmetry == "spinless" else spin_square(u, state),
        "cycles": count_cycles(optimizer.history),
        "hours": optimizer.history[-1].seconds / 3600,
    }


def verify(hamiltonian: Hamiltonian, path: str, options: dict[str, Any]) -> dict[str, Any]:
    stored = checkpoint.load(path).state.best.energy  # restore may replace it with the true one
    found = _measure(GradBEAOrbitalOptimizer(hamiltonian, **options).restore(path))
    if abs(found["energy"] - stored) > AGREEMENT:
        raise WorkerError(f"{path} claims the energy {stored:.8f}, but has {found['energy']:.8f}")
    return found | {"stored_energy": stored}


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


def write_results(folder: Path, name: str, optimizer: GradBEAOrbitalOptimizer) -> dict[str, Any]:
    row = _measure(optimizer) | {"stop_reason": optimizer.stop_reason}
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
