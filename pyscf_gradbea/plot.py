"""Pictures of a run. Each function draws on `ax`, or on new axes, and returns them.

`run` is an optimizer that has a result, or the path of a checkpoint.
"""

import itertools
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

ENERGY = r"energy / $E_\mathrm{h}$, or the model's unit"  # a checkpoint cannot tell which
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
    if name == "energy" and len(history[0].e_states) > 1:
        for root, energies in enumerate(np.transpose([cycle.e_states for cycle in history])):
            ax.plot(energies, linewidth=1, color=f"C{3 + root % 7}", label=f"root {root}")
    ax.set(xlabel="cycle", ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(fontsize="small")
    return ax


def energy(run: Any, ax: Axes | None = None) -> Axes:
    """The state's energy in each cycle; for several, their mean and each root's."""
    return _by_cycle(run, "energy", ENERGY, ax)


def bea(run: Any, ax: Axes | None = None) -> Axes:
    """The block entropy area in each cycle."""
    return _by_cycle(run, "bea", "block entropy area / nat", ax)


def _states(run: Any) -> dict[str, Ensemble]:
    progress = _progress(run)
    return {"before": progress.given or progress.first, "after": progress.best}


def _title(run: Any, when: str) -> str:
    """A trial's D is smaller, which lowers its entropies."""
    before = "given orbitals" if _progress(run).given else "starting orbitals"
    orbitals = before if when == "before" else "optimized"
    return f"{when}: {orbitals}, D = {_states(run)[when].mps.bond_dim}"


def entropy_profile(run: Any, ax: Axes | None = None) -> Axes:
    """The von Neumann entropy of each bond for each root, before and after."""
    states, ax = _states(run), _axes(ax)
    for (when, held), colour in zip(states.items(), ("gray", "C1")):
        for number, (root, marker) in enumerate(zip(held.roots, itertools.cycle("os^vD"))):
            entropies = bond_entropies(significant_form(root.mps), Renyi(1))
            label = _title(run, when) + (f", root {number}" if held.roots[1:] else "")
            bonds = np.arange(len(entropies)) + 1
            ax.plot(bonds, entropies, marker=marker, markersize=4, color=colour, label=label)
    ax.margins(y=0.1 * len(ax.lines))  # room for the legend
    ax.set(xlabel="bond", ylabel="von Neumann entropy / nat", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="upper center", fontsize="x-small")
    return ax


def _matrix(ax: Axes, matrix: np.ndarray, scale: str, labels: dict[str, str], **style: Any) -> Axes:
    ax.figure.colorbar(ax.imshow(matrix, **style), ax=ax, shrink=0.85, label=scale)
    ax.set(**labels)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax


def mutual_information(
    run: Any, ax: Axes | None = None, when: str = "after", root: int = 0
) -> Axes:
    """Between each two orbitals, "before" or "after" the optimization, on one fixed scale."""
    if when not in ("before", "after"):
        raise InputError(f"when must be 'before' or 'after', got {when!r}")
    if root not in range(len(roots := _states(run)[when].roots)):
        raise InputError(f"root must be from 0 to {len(roots) - 1}, got {root!r}")
    matrix = np.maximum(correlations.mutual_information(roots[root].mps), 1e-3)
    title = _title(run, when) + (f", root {root}" if roots[1:] else "")
    labels, scale = {"xlabel": "site", "ylabel": "site", "title": title}, "mutual information / nat"
    return _matrix(_axes(ax), matrix, scale, labels, cmap="Blues", norm=LogNorm(1e-3, 2))


def rotation(run: Any, ax: Axes | None = None) -> Axes:
    """The matrix u; if unrestricted, alpha's with beta's to its right."""
    u = _progress(run).best.u
    columns = "new orbital" if len(u) == 1 else "new orbital (alpha, then beta)"
    labels = {"xlabel": columns, "ylabel": "given orbital", "title": "rotation"}
    return _matrix(
        _axes(ax), np.hstack(list(u)), "coefficient", labels, cmap="RdBu_r", vmin=-1, vmax=1
    )


def extrapolation(results: Sequence[DMRGResult], ax: Axes | None = None) -> Axes:
    """What `dmrg(bond_dims)` returned, with the fitted line and its error bar."""
    fit, ax = extrapolate(results), _axes(ax)
    weights = np.array([0, *(result.discarded_weight for result in results)])
    ax.plot(weights, fit.energy + fit.slope * weights, color="lightgray")
    for x in results:  # named in the legend, since the last points lie close together
        ax.plot(x.discarded_weight, x.energy, "o", label=f"D = {x.bond_dim}")
    label = f"{fit.energy:.6f} ± {fit.error:.1e}"
    ax.errorbar(0, fit.energy, fit.error, fmt="ks", capsize=4, label=label)
    ax.set(xlabel="discarded weight", ylabel=ENERGY)
    ax.locator_params(axis="x", nbins=6)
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
    saved = checkpoint.load(chkfile)
    progress, nroots = saved.state.progress, len(saved.state.best.roots)
    assert progress
    figure = new_figure(14, 3.75 * (1 + nroots))
    top, *rows = figure.subplots(1 + nroots, 3)
    for draw, ax in zip((energy, bea, entropy_profile, rotation), (*top, rows[0][2])):
        draw(progress, ax)
    for root, (before, after, rest) in enumerate(rows):
        mutual_information(progress, before, "before", root)
        mutual_information(progress, after, "after", root)
        rest.set_visible(not root)
    figure.suptitle(
        f"{sum(saved.sector.nelec)} electrons in {saved.sector.norb} orbitals, "
        f"{saved.sector.symmetry}, D = {progress.history[-1].bond_dim}: "
        f"E = {progress.first.energy:.6f} → {progress.best.energy:.6f}"
    )
    save_figure(figure, path)
