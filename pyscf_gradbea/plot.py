"""Pictures of a run. Each function draws on `ax`, or on new axes, and returns them.

They need matplotlib, the extra `plot`. `run` is an optimizer that has a result, or a checkpoint or
its path. "Before" is the state in your own orbitals if they were tried, at the D in its label.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data import nist

from .dmrg.ensemble import Ensemble
from .dmrg.extrapolation import extrapolate
from .errors import InputError
from .interface.results import DMRGResult, progress_of, results_of
from .interface.state import DMRGState
from .mps.entropy import Renyi, bond_entropies, significant_form
from .mps.observables import correlations
from .system.files import PathLike, atomic_output

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "pictures need matplotlib, the extra [plot]: pip install matplotlib"
    ) from error

__all__ = [
    "accuracy",
    "bea",
    "energy",
    "entropy_profile",
    "extrapolation",
    "mutual_information",
    "rotation",
    "save_summary",
    "selection",
    "spectrum",
    "spin_ladder",
    "summary",
]

ENERGY = r"energy / $E_\mathrm{h}$, or the model's unit"  # a checkpoint cannot tell which
_STAGES = {
    "trial": ("trial", "silver"),
    "start": ("first DMRG", "gray"),
    "descent": ("descent on the BEA", "C0"),
    "refine": ("energy stage", "C1"),
    "above": ("by way of twice the D", "C4"),
    "growth": ("larger D", "C2"),
}


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _by_cycle(run: Any, name: str, label: str, ax: Axes | None) -> Axes:
    history, ax = progress_of(run).history, _axes(ax)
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
    """Draw the energy in each cycle. For several states, draw their mean and each root's."""
    return _by_cycle(run, "energy", ENERGY, ax)


def bea(run: Any, ax: Axes | None = None) -> Axes:
    """Draw the block entropy area in each cycle."""
    return _by_cycle(run, "bea", "block entropy area / nat", ax)


def _states(run: Any) -> dict[str, Ensemble]:
    progress = progress_of(run)
    return {"before": progress.given or progress.first, "after": progress.best}


def _title(run: Any, when: str) -> str:
    """Return a state's label. A trial's D is smaller, which lowers its entropies."""
    first, best, *_, given = progress_of(run)
    # A benchmark's record keeps its best state in the place of the first.
    start = "starting orbitals" if first.energy > best.energy else "the final state"
    before = "given orbitals" if given else start
    orbitals = before if when == "before" else "optimized"
    return f"{when}: {orbitals}, D = {_states(run)[when].mps.bond_dim}"


def entropy_profile(run: Any, ax: Axes | None = None) -> Axes:
    """Draw the von Neumann entropy of each bond for each root, before and after the run."""
    states, ax = _states(run), _axes(ax)
    for (when, ensemble), colour in zip(states.items(), ("gray", "C1")):
        for number, (root, marker) in enumerate(zip(ensemble.roots, itertools.cycle("os^vD"))):
            entropies = bond_entropies(significant_form(root.mps), Renyi(1))
            label = _title(run, when) + (f", root {number}" if ensemble.roots[1:] else "")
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
    """Draw S_k + S_l − S_kl of one `root`, `"before"` or `"after"` the run, on a fixed scale."""
    if when not in ("before", "after"):
        raise InputError(f"when must be 'before' or 'after', got {when!r}")
    if root not in range(len(roots := _states(run)[when].roots)):
        raise InputError(f"root must be from 0 to {len(roots) - 1}, got {root!r}")
    matrix = np.maximum(correlations.mutual_information(roots[root].mps), 1e-3)
    title = _title(run, when) + (f", root {root}" if roots[1:] else "")
    labels, scale = {"xlabel": "site", "ylabel": "site", "title": title}, "mutual information / nat"
    return _matrix(_axes(ax), matrix, scale, labels, cmap="Blues", norm=LogNorm(1e-3, 2))


def rotation(run: Any, ax: Axes | None = None) -> Axes:
    """Draw the matrix `u`. If it is unrestricted, beta's stands to the right of alpha's."""
    u = progress_of(run).best.u
    columns = "new orbital" if len(u) == 1 else "new orbital (alpha, then beta)"
    labels = {"xlabel": columns, "ylabel": "given orbital", "title": "rotation"}
    return _matrix(
        _axes(ax), np.hstack(list(u)), "coefficient", labels, cmap="RdBu_r", vmin=-1, vmax=1
    )


def extrapolation(results: Sequence[DMRGResult], ax: Axes | None = None) -> Axes:
    """Draw the `results` of `dmrg` against the discarded weight, with their extrapolation."""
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


def accuracy(run: Any, ax: Axes | None = None, against: str = "seconds") -> Axes:
    """Draw how far each state lay above the extrapolated energy, with its bar and the goal.

    The run must have had an `accuracy`. `against` is `"seconds"` or `"bond_dim"`.
    """
    results, labels = results_of(run), {"seconds": "time / s", "bond_dim": "bond dimension D"}
    if against not in labels or (goal := results._accuracy) is None:
        raise InputError("this picture needs a run with accuracy, against 'seconds' or 'bond_dim'")
    history, fits, ax = results.history, results.extrapolations, _axes(ax)
    x, energies = (
        [getattr(c, against) for c in history],
        np.transpose([c.e_states for c in history]),
    )
    for root, own in enumerate(energies):
        limit, bar, _ = fits[root] if fits else (own.min(), None, 0)
        label = f"root {root}" if len(energies) > 1 else "state"
        ax.errorbar(
            x,
            np.maximum(own - limit, goal / 100),
            bar,
            fmt="o-",
            markersize=4,
            capsize=3,
            label=label,
        )
    ax.axhline(goal, color="black", linestyle="--", label=f"goal, {goal:g}")
    reference = "the extrapolation" if fits else "the lowest state (no estimate yet)"
    ax.set(xlabel=labels[against], ylabel=f"energy above {reference}", yscale="log")
    if against == "bond_dim":
        ax.set_xscale("log")
        ax.set_xticks(sorted(set(x)), map(str, sorted(set(x))))
        ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    return ax


def spin_ladder(ladder: Any, ax: Axes | None = None) -> Axes:
    """Draw the gaps of a `SpinLadder` in cm⁻¹, with their bars and the Heisenberg model's."""
    if not any(getattr(ladder, "states", None) or ()) or not hasattr(ladder, "gaps_cm"):
        raise InputError("expected a SpinLadder that has run")
    spins, gaps, ax = np.divide(ladder.spins, 2), ladder.gaps_cm, _axes(ax)
    for chosen, label, face in (
        (ladder.converged, "DMRG, extrapolated", "C0"),
        (~ladder.converged, "not converged", "white"),
    ):
        if chosen.any():
            bars = np.nan_to_num(ladder.errors_cm[chosen], posinf=0)
            ax.errorbar(
                spins[chosen],
                gaps[chosen],
                bars,
                fmt="o",
                color="C0",
                mfc=face,
                capsize=4,
                label=label,
            )
    if np.isfinite(gaps).all():
        coupling, error, _ = ladder.heisenberg()
        model = coupling * spins * (spins + 1) / 2
        label = f"Heisenberg, J = {coupling:.1f} ± {error:.1f} cm$^{{-1}}$"
        ax.hlines(model + np.mean(gaps - model), spins - 0.3, spins + 0.3, "gray", label=label)
    ax.set(xlabel="total spin S", ylabel="gap / cm$^{-1}$", xticks=spins)
    ax.legend()
    return ax


def _pole_strength(state: DMRGState, ion: DMRGState) -> float:
    """Return that of all the ion's S_z. Of a singlet's two spins, by custom one counts."""
    strength = float(np.square(state.dyson(ion)).sum())
    own, theirs = state._sector, ion._sector
    if theirs.symmetry == "su2" and 0 < own.twos < theirs.twos:
        return strength * (1 + 1 / theirs.twos)
    return strength


def spectrum(states: Any, ax: Axes | None = None, width: float = 0.3, mc: Any = None) -> Axes:
    """Draw the transitions from the first of some states to the others, as lines and as a curve.

    They are oscillator strengths, or pole strengths if the others have one electron fewer.

    Args:
        states: A list of `DMRGState`, an optimizer with several roots, or a CASCI or CASSCF object.
        ax: The axes to draw on.
        width: The full width at half height of each line's Gaussian, in eV.
        mc: For a list of a solver's states, their CASCI or CASSCF object.
    """
    mc = states if hasattr(states, "ci") else mc
    given = getattr(states, "ci", None) or getattr(states, "states", states)
    listed = list(given) if isinstance(given, (list, tuple)) else []
    if len(listed) < 2 or not all(isinstance(x, DMRGState) for x in listed):
        raise InputError("a spectrum needs at least two DMRGState objects, the initial one first")
    if not isinstance(width, Real) or not 0 < width < np.inf:
        raise InputError(f"width must be a positive number of eV, got {width!r}")
    first, *others = listed
    lost = {round(np.trace(first.make_rdm1()) - np.trace(x.make_rdm1())) for x in others}
    if lost not in ({0}, {1}):
        raise InputError("the final states must all have the first one's electrons, or one fewer")
    if ionized := lost == {1}:
        heights = np.array([_pole_strength(first, x) for x in others])
    else:
        heights = np.array([first.oscillator_strength(x, mc) for x in others])
    gaps, ax = np.array([x.energy - first.energy for x in others]) * nist.HARTREE2EV, _axes(ax)
    grid = np.linspace(gaps.min() - 3 * width, gaps.max() + 3 * width, 1000)
    ax.plot(grid, 0.5 ** (2 * np.subtract.outer(grid, gaps) / width) ** 2 @ heights)
    ax.vlines(gaps, 0, heights, "black")
    ax.plot(gaps, 0 * gaps, "k|")  # so that dark states show too
    ax.set(
        xlabel=f"{'ionization' if ionized else 'excitation'} energy / eV",
        ylabel="pole strength" if ionized else "oscillator strength",
    )
    return ax


def selection(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the entropies and the cut of what `select_active` has returned."""
    if not hasattr(result, "entropies"):
        raise InputError("expected the whole result of select_active, before it is unpacked")
    numbers, ax = np.arange(len(result.entropies)) + 1, _axes(ax)
    for own, label, colour in (
        (result.chosen, "chosen", "C1"),
        (~result.chosen, "left out", "silver"),
    ):
        ax.bar(numbers[own], result.entropies[own], color=colour, label=label)
    ax.axhline(
        result.threshold, color="black", linestyle="--", label=f"cut, {result.threshold:.3f}"
    )
    added = result[0] - result.chosen.sum()
    title = f"{result[1]} electrons in {result[0]} orbitals" + (
        f", with {added} for the metals' shells" if added else ""
    )
    ax.set(xlabel="natural orbital", ylabel="entropy / nat", title=title)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def picture_format(path: PathLike) -> str:
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise InputError(f"cannot write a picture of type {kind!r}; use png, pdf or svg")
    return kind


def save_figure(figure: Figure, path: PathLike) -> None:
    kind = picture_format(path)
    with atomic_output(path) as file:
        figure.savefig(file, format=kind, dpi=100)


def summary(run: Any) -> Figure:
    """Return a new figure of the energy, entropies, mutual information and rotation.

    For a run with `accuracy`, the error against time and D stands in the place of the energy.
    """
    run = results_of(run)
    first, best, _, history, _, _ = progress_of(run)
    figure = new_figure(14, 3.75 * (1 + len(best.roots)))
    top, *rows = figure.subplots(1 + len(best.roots), 3)
    course: Any = (
        (accuracy, partial(accuracy, against="bond_dim")) if run._accuracy else (energy, bea)
    )
    for draw, ax in zip((*course, entropy_profile, rotation), (*top, rows[0][2])):
        draw(run, ax)
    for root, (before, after, rest) in enumerate(rows):
        mutual_information(run, before, "before", root)
        mutual_information(run, after, "after", root)
        rest.set_visible(not root)
    figure.suptitle(
        f"{sum(best.sector.nelec)} electrons in {best.sector.norb} orbitals, "
        f"{best.sector.symmetry}, D = {history[-1].bond_dim}: "
        f"E = {first.energy:.6f} → {best.energy:.6f}"
    )
    return figure


def save_summary(run: Any, path: PathLike) -> None:
    """Write the figure of `summary` to `path`, whose ending is `.png`, `.pdf` or `.svg`."""
    save_figure(summary(run), path)
