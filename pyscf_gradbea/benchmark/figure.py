"""Runs side by side, in the form of the paper's figures."""

from pathlib import Path

import numpy as np

from ..method.records import RunState
from ..plot import ENERGY, new_figure, save_figure


def save_comparison(path: Path, runs: dict[str, RunState], published: dict[str, float]) -> None:
    figure = new_figure(13, 4.2)
    by_cycle, by_time, profile = figure.subplots(1, 3)
    by_time.sharey(by_cycle)
    for name, state in runs.items():
        energies = [cycle.energy for cycle in state.history]
        by_cycle.plot(energies, ".-", label=name)
        by_time.plot([cycle.seconds / 60 for cycle in state.history], energies, ".-")
        entropies = state.history[int(np.argmin(energies))].von_neumann
        profile.plot(np.arange(len(entropies)) + 1, entropies, ".-")
    for (name, energy), style in zip(published.items(), ("--", "-.", ":")):
        by_cycle.axhline(energy, color="gray", linestyle=style, label=name)
        by_time.axhline(energy, color="gray", linestyle=style)
    first = next(iter(runs.values())).history[0].von_neumann
    profile.plot(np.arange(len(first)) + 1, first, color="gray", label="at the start")
    by_cycle.set(xlabel="cycle", ylabel=ENERGY)
    by_cycle.locator_params(axis="x", integer=True)
    by_time.set(xlabel="minutes")
    profile.set(xlabel="bond", ylabel="von Neumann entropy of the best state / nat")
    for axes in (by_cycle, by_time):
        axes.ticklabel_format(axis="y", useOffset=False)
    by_cycle.legend(fontsize="small")
    profile.legend(fontsize="small")
    save_figure(figure, path)
