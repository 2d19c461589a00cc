"""A run's state as named arrays, and back."""

import json
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from ..backend.messages import Swept
from ..dmrg.schedules import Rounds
from ..hamiltonian.alignment import Outline
from ..method.records import Check, Climb, Cycle, Ensemble, Progress, Root, RunState
from ..method.stages.baselines import MidCycle
from ..method.stages.descent import DescentMemory
from ..method.stages.energy import EnergyMemory, Search, TrialOrdering
from ..mps.state import MPS, Sector, Site
from ..orbitals.direction import LBFGS, Direction
from ..orbitals.mean_field import MeanField
from ..settings import Settings
from .identity import Origin

FORMAT_VERSION = 4
# The others describe the machine or the script, not the calculation.
STORED_OPTIONS = (
    *("bond_dim", "symmetry", "unrestricted", "method", "start", "refine", "renyi"),
    *("max_cycle", "conv_tol", "max_time", "seed", "accuracy"),
    *("nroots", "weights", "point_group", "wfnsym"),
)
# What a stage's memory may hold. Their names and fields are part of the format.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Ensemble, Root, Swept, MeanField, Rounds, MidCycle, DescentMemory, Direction),
        *(
            EnergyMemory,
            Search,
            TrialOrdering,
            LBFGS,
            Climb,
            Check,
            Progress,
            Cycle,
            Origin,
            Outline,
        ),
    )
}
ENSEMBLES = "best", "current", "first", "given"  # the last may be absent
RUN_FIELDS = "stage", "steps", "memory", "mean_field", "first_dmrg_due", "seconds", "ladder"

Arrays = dict[str, np.ndarray]


class Checkpoint(NamedTuple):
    options: dict[str, Any]
    fingerprint: np.ndarray
    state: RunState
    origin: Origin

    @property
    def sector(self) -> Sector:
        return self.state.best.sector


def stored_options(settings: Settings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in STORED_OPTIONS}


class _Writer:
    def __init__(self) -> None:
        self.arrays: Arrays = {}
        self._groups: dict[int, str] = {}  # by the identity of a state, which is stored once

    def mps(self, mps: MPS) -> str:
        if id(mps) not in self._groups:
            group = self._groups[id(mps)] = f"states/{len(self._groups)}"
            blocks = [(i, key, m) for i, site in enumerate(mps.sites) for key, m in site.items()]
            # The 0 after each label is room for an irrep. A state needs none to have one.
            table = [(i, *a, 0, *b, 0, *c, 0, *matrix.shape) for i, (a, b, c), matrix in blocks]
            self.arrays[f"{group}/blocks"] = np.array(table, np.int32)
            self.arrays[f"{group}/values"] = np.concatenate([m.ravel() for *_, m in blocks])
        return self._groups[id(mps)]

    def ensemble(self, name: str, ensemble: Ensemble) -> None:
        states, energies, weights = zip(*ensemble.roots)
        self.arrays[f"{name}/states"] = np.array([self.mps(mps) for mps in states], "S")
        self.arrays[f"{name}/u"] = ensemble.u
        if ensemble.intruders:
            self.arrays[f"{name}/intruders"] = np.array([*map(self.mps, ensemble.intruders)], "S")
        self.arrays[f"{name}/energy"] = np.array(energies)
        self.arrays[f"{name}/weight"] = np.array(weights)

    def tree(self, value: Any) -> Any:
        """For JSON. An object has one key, which says what it is."""
        if isinstance(value, MPS):
            return {"MPS": self.mps(value)}
        if isinstance(value, np.ndarray):
            self.arrays[name := f"arrays/{len(self.arrays)}"] = value
            return {"array": name}
        if isinstance(value, Cycle):
            return {"Cycle": {key: self.tree(x) for key, x in vars(value).items()}}
        if isinstance(value, dict) or type(value) in RECORDS.values():
            entries = value if isinstance(value, dict) else value._asdict()
            return {type(value).__name__: {key: self.tree(x) for key, x in entries.items()}}
        if isinstance(value, tuple):
            return [self.tree(x) for x in value]
        return value.item() if isinstance(value, np.generic) else value


class _Reader:
    def __init__(self, arrays: Arrays, sector: Sector) -> None:
        self.arrays, self.sector = arrays, sector

    def mps(self, group: str) -> MPS:
        sites: list[Site] = [{} for _ in range(self.sector.norb)]
        values, end = self.arrays[f"{group}/values"], 0
        for i, a, b, _, c, d, _, e, f, _, rows, columns in self.arrays[f"{group}/blocks"].tolist():
            start, end = end, end + rows * columns
            sites[i][(a, b), (c, d), (e, f)] = values[start:end].reshape(rows, columns)
        return MPS(self.sector, sites)

    def ensemble(self, name: str) -> Ensemble:
        columns = (self.arrays[f"{name}/{x}"].tolist() for x in ("states", "energy", "weight"))
        roots = (Root(self.mps(group.decode()), *rest) for group, *rest in zip(*columns))
        intruders = (self.mps(x.decode()) for x in self.arrays.get(f"{name}/intruders", ()))
        return Ensemble(self.arrays[f"{name}/u"], tuple(roots), tuple(intruders))

    def tree(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.tree, value))
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind in ("MPS", "array"):
            return self.mps(content) if kind == "MPS" else self.arrays[content]
        return (RECORDS | {"dict": dict})[kind](**{k: self.tree(x) for k, x in content.items()})


def _text(value: str) -> np.ndarray:
    return np.array([value], "S")


def to_arrays(saved: Checkpoint) -> Arrays:
    options, state, writer = dict(saved.options), saved.state, _Writer()
    if not isinstance(options["start"], str):
        options["start"] = np.asarray(options["start"], float).tolist()
    for name in ENSEMBLES:
        if ensemble := getattr(state.progress, name):
            writer.ensemble(name, ensemble)
    run = {name: writer.tree(getattr(state, name)) for name in RUN_FIELDS}
    origin = writer.tree(saved.origin)
    for field in fields(Cycle):
        column = np.array([getattr(cycle, field.name) for cycle in state.history])
        writer.arrays[f"history/{field.name}"] = column.astype(
            "S" if field.name == "stage" else column.dtype
        )
    return writer.arrays | {
        "settings": _text(json.dumps(options)),
        "run": _text(json.dumps(run)),
        "nelec": np.array(state.best.sector.nelec, np.int64),
        "fingerprint": saved.fingerprint,
        "origin": _text(json.dumps(origin)),
        "stop_reason": _text(state.stop_reason or ""),
    }


def from_arrays(arrays: Arrays) -> Checkpoint:
    options = json.loads(arrays["settings"][0])
    if not isinstance(options["start"], str):
        options["start"] = np.array(options["start"])
    options["weights"] = tuple(options["weights"])
    alpha, beta = arrays["nelec"].tolist()
    reader = _Reader(arrays, Sector(options["symmetry"], arrays["best/u"].shape[-1], (alpha, beta)))
    columns = [arrays[f"history/{field.name}"] for field in fields(Cycle)]
    columns = [x.astype(str) if x.dtype.kind == "S" else x for x in columns]
    history = tuple(Cycle(*(x if x.ndim else x.item() for x in row)) for row in zip(*columns))
    ensembles = {x: reader.ensemble(x) for x in ENSEMBLES if f"{x}/u" in arrays}
    state = RunState(
        progress=Progress(history=history, **ensembles),
        stop_reason=arrays["stop_reason"][0].decode() or None,
        **{name: reader.tree(value) for name, value in json.loads(arrays["run"][0]).items()},
    )
    return Checkpoint(
        options, arrays["fingerprint"], state, reader.tree(json.loads(arrays["origin"][0]))
    )


def from_format_1(old: Arrays) -> Arrays:
    """It names no row of the recipe, so the loop finds the place from the history."""
    arrays = dict(old)
    for name in ENSEMBLES[:3]:
        group = name if f"{name}/u" in old else "best"
        arrays[f"{name}/u"], arrays[f"{name}/energy"] = old[f"{group}/u"], old[f"{group}/energy"]
        arrays[f"{name}/states"], arrays[f"{name}/weight"] = _text(group), np.ones(1)
        arrays[f"{group}/blocks"] = np.insert(old[f"{group}/blocks"], [3, 5, 7], 0, axis=1)
    arrays["history/two_site"] = old["history/sweep_energy"] != old["history/energy"]
    options = json.loads(old["settings"][0]) | {"accuracy": None}
    arrays["settings"] = _text(json.dumps(options))
    arrays["history/bond_dim"] = np.full(len(old["history/stage"]), options["bond_dim"])
    due, seconds = old["history/stage"][-1] == b"trial", old["history/seconds"][-1]
    return arrays | {"run": _text(json.dumps({"first_dmrg_due": bool(due), "seconds": seconds}))}


def from_format_2(old: Arrays) -> Arrays:
    one_root = {"nroots": 1, "weights": [1.0], "point_group": False, "wfnsym": None}
    settings = _text(json.dumps(json.loads(old["settings"][0]) | one_root))
    return old | {"settings": settings, "history/e_states": old["history/energy"][:, None]}


def from_format_3(old: Arrays) -> Arrays:
    """It has no outline, so it is known only in the orbitals that it was written for."""
    origin = {"fingerprint": {"array": "fingerprint"}, "outline": None, "irrep": "", "molecule": ""}
    return old | {"origin": _text(json.dumps({"Origin": origin}))}


MIGRATIONS = from_format_1, from_format_2, from_format_3  # each to the next format
