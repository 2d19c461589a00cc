"""Pictures of a run. Each function draws on `ax`, or on new axes, and returns them.

`run` is an optimizer that has a result, or the path of a checkpoint.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import checkpoint
from .dmrg.extrapolation import DMRGResult, extrapolate
from .errors import InputError
from .files import PathLike, atomic_output
from .method.records import Ensemble, Progress, RunState
from .mps import correlations
from .mps.entropy import Renyi, bond_entropies, significant_form

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "pictures need matplotlib, the extra [plot]: pip install matplotlib"
    ) from error

__all__ = ["bea", "energy", "entropy_profile", "extrapolation", "mutual_information", "rotation"]

_STAGES = {
    "trial": ("trial", "silver"),
    "start": ("first DMRG", "gray"),
    "descent": ("descent on the BEA", "C0"),
    "refine": ("energy stage", "C1"),
    "growth": ("larger D", "C2"),
}


def _progress(run: Any) -> Progress:
    if isinstance(run, Progress):
        return run
    saved = isinstance(run, (str, os.PathLike))
    found = (checkpoint.load(run).state if saved else getattr(run, "_state", RunState())).progress
    if found is None:
        raise InputError("expected an optimizer that has run, or the path of a checkpoint")
    return found


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _by_cycle(run: Any, name: str, label: str, ax: Axes | None) -> Axes:
    history, ax = _progress(run).history, _axes(ax)
    ax.plot([getattr(cycle, name) for cycle in history], color="lightgray", zorder=1)
    for stage, (title, colour) in _STAGES.items():
        if points := [(c.cycle, getattr(c, name)) for c in history if c.stage == stage]:
            ax.plot(*np.transpose(points), "o", markersize=4, color=colour, label=title)
    ax.set(xlabel="cycle", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend()
    return ax


def energy(run: Any, ax: Axes | None = None) -> Axes:
    """The state's energy in each cycle."""
    return _by_cycle(run, "energy", "energy", ax)


def bea(run: Any, ax: Axes | None = None) -> Axes:
    """The block entropy area in each cycle."""
    return _by_cycle(run, "bea", "block entropy area", ax)


def _states(run: Any) -> dict[str, Ensemble]:
    progress = _progress(run)
    return {"before": progress.first, "after": progress.best}


def entropy_profile(run: Any, ax: Axes | None = None) -> Axes:
    """The von Neumann entropy of each bond, in the starting orbitals and in the optimized ones."""
    states, ax = _states(run), _axes(ax)
    for (label, held), colour in zip(states.items(), ("gray", "C1")):
        entropies = bond_entropies(significant_form(held.mps), Renyi(1))
        ax.plot(
            np.arange(len(entropies)) + 1, entropies, "o-", markersize=4, color=colour, label=label
        )
    ax.set(xlabel="bond", ylabel="von Neumann entropy", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="lower center")
    return ax


def _matrix(ax: Axes, matrix: np.ndarray, labels: dict[str, str], **style: Any) -> Axes:
    ax.figure.colorbar(ax.imshow(matrix, **style), ax=ax, shrink=0.85)
    ax.set(**labels)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def mutual_information(run: Any, ax: Axes | None = None, when: str = "after") -> Axes:
    """Between each two orbitals, "before" or "after" the optimization, on one fixed scale."""
    if when not in ("before", "after"):
        raise InputError(f"when must be 'before' or 'after', got {when!r}")
    matrix = correlations.mutual_information(_states(run)[when].mps)
    labels = {"xlabel": "site", "ylabel": "site", "title": f"mutual information, {when}"}
    return _matrix(_axes(ax), np.maximum(matrix, 1e-3), labels, cmap="Blues", norm=LogNorm(1e-3, 2))


def rotation(run: Any, ax: Axes | None = None) -> Axes:
    """The matrix u; if unrestricted, alpha's with beta's to its right."""
    u = _progress(run).best.u
    columns = "new orbital" if len(u) == 1 else "new orbital (alpha, then beta)"
    labels = {"xlabel": columns, "ylabel": "given orbital", "title": "rotation"}
    return _matrix(_axes(ax), np.hstack(list(u)), labels, cmap="RdBu_r", vmin=-1, vmax=1)


def extrapolation(results: Sequence[DMRGResult], ax: Axes | None = None) -> Axes:
    """What `dmrg(bond_dims)` returned, with the fitted line and its error bar."""
    fit, ax = extrapolate(results), _axes(ax)
    weights = np.array([0, *(result.discarded_weight for result in results)])
    ax.plot(weights, fit.energy + fit.slope * weights, color="lightgray")
    ax.plot(weights[1:], [result.energy for result in results], "o", label="DMRG")
    for result in results:
        place = result.discarded_weight, result.energy
        ax.annotate(f"D = {result.bond_dim}", place, (6, -10), textcoords="offset points")
    label = f"{fit.energy:.6f} ± {fit.error:.1e}"
    ax.errorbar(0, fit.energy, fit.error, fmt="s", capsize=4, label=label)
    ax.set(xlabel="discarded weight", ylabel="energy")
    ax.margins(x=0.15, y=0.1)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.ticklabel_format(axis="x", scilimits=(-2, 2))
    ax.legend()
    return ax


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def save_figure(figure: Figure, path: PathLike) -> None:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise InputError(f"cannot write a picture of type {kind!r}; use png, pdf or svg")
    with atomic_output(path) as file:
        figure.savefig(file, format=kind, dpi=100)


def save_summary(chkfile: PathLike, path: PathLike) -> None:
    saved, figure = checkpoint.load(chkfile), new_figure(13, 7.5)
    progress, (top, bottom) = saved.state.progress, figure.subplots(2, 3)
    assert progress
    for draw, ax in zip((energy, bea, entropy_profile, rotation), (*top, bottom[2])):
        draw(progress, ax)
    for when, ax in zip(("before", "after"), bottom):
        mutual_information(progress, ax, when)
    figure.suptitle(
        f"{sum(saved.sector.nelec)} electrons in {saved.sector.norb} orbitals, "
        f"{saved.sector.symmetry}, D = {progress.history[-1].bond_dim}: "
        f"E = {progress.first.energy:.6f} → {progress.best.energy:.6f}"
    )
    save_figure(figure, path)
