"""A run's state as named arrays, and back."""

import json
from typing import Any

import numpy as np

from ..dmrg.ensemble import Ensemble, Root
from ..dmrg.extrapolation import Extrapolation
from ..method.records import Cycle, Progress, RunState
from ..method.saved import SavedRun
from ..mps.state import MPS, Sector, Site
from .names import CYCLE, ENSEMBLES, RECORDS, RUN, own_names

FORMAT_VERSION = 6
_STORED_KINDS = {kind: name for name, (kind, _) in RECORDS.items()}

Arrays = dict[str, np.ndarray]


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
        if ensemble.other_roots:
            self.arrays[f"{name}/intruders"] = np.array([*map(self.mps, ensemble.other_roots)], "S")
        self.arrays[f"{name}/energy"] = np.array(energies)
        self.arrays[f"{name}/weight"] = np.array(weights)
        self.arrays[f"{name}/discarded_weight"] = np.array([ensemble.discarded_weight])
        if ensemble.errors is not None:
            self.arrays[f"{name}/errors"] = np.reshape(ensemble.errors, (-1, 3))

    def tree(self, value: Any) -> Any:
        """Return the value for JSON. An object has one key, which says what it is."""
        if isinstance(value, MPS):
            return {"MPS": self.mps(value)}
        if isinstance(value, np.ndarray):
            self.arrays[name := f"arrays/{len(self.arrays)}"] = value
            return {"array": name}
        if kind := _STORED_KINDS.get(type(value)):
            names = own_names(RECORDS[kind][1])
            return {kind: {key: self.tree(getattr(value, x)) for key, x in names.items()}}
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
        other_roots = (self.mps(x.decode()) for x in self.arrays.get(f"{name}/intruders", ()))
        errors = self.arrays.get(f"{name}/errors")
        return Ensemble(
            u=self.arrays[f"{name}/u"],
            roots=tuple(roots),
            other_roots=tuple(other_roots),
            discarded_weight=self.arrays[f"{name}/discarded_weight"].item(),
            errors=None if errors is None else tuple(Extrapolation(*x) for x in errors.tolist()),
        )

    def tree(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.tree, value))
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind in ("MPS", "array"):
            return self.mps(content) if kind == "MPS" else self.arrays[content]
        names = own_names(RECORDS[kind][1])
        return RECORDS[kind][0](**{names[key]: self.tree(x) for key, x in content.items()})


def as_text(value: str) -> np.ndarray:
    return np.array([value], "S")


def to_arrays(saved: SavedRun) -> Arrays:
    options, state, writer = dict(saved.options), saved.state, _Writer()
    if not isinstance(options["start"], str):
        options["start"] = np.asarray(options["start"], float).tolist()
    for name in ENSEMBLES:
        if ensemble := getattr(state.progress, name):
            writer.ensemble(name, ensemble)
    run = {stored: writer.tree(getattr(state, name)) for stored, name in own_names(RUN).items()}
    origin, pace = writer.tree(saved.origin), writer.tree(state.pace)
    for stored, name in own_names(CYCLE).items():
        column = [getattr(cycle, name) for cycle in state.history]
        writer.arrays[f"history/{stored}"] = np.array(column, "S" if stored == "stage" else None)
    return writer.arrays | {
        "settings": as_text(json.dumps(options)),
        "run": as_text(json.dumps(run)),
        "pace": as_text(json.dumps(pace)),
        "nelec": np.array(state.best.sector.nelec, np.int64),
        "fingerprint": saved.fingerprint,
        "origin": as_text(json.dumps(origin)),
        "stop_reason": as_text(state.stop_reason or ""),
    }


def from_arrays(arrays: Arrays) -> SavedRun:
    options = json.loads(arrays["settings"][0])
    if not isinstance(options["start"], str):
        options["start"] = np.array(options["start"])
    options["weights"] = tuple(options["weights"])
    alpha, beta = arrays["nelec"].tolist()
    reader = _Reader(arrays, Sector(options["symmetry"], arrays["best/u"].shape[-1], (alpha, beta)))
    names = own_names(CYCLE)
    columns = [arrays[f"history/{stored}"] for stored in names]
    columns = [x.astype(str) if x.dtype.kind == "S" else x for x in columns]
    history = tuple(
        Cycle(**{name: x if x.ndim else x.item() for name, x in zip(names.values(), row)})
        for row in zip(*columns)
    )
    ensembles = {x: reader.ensemble(x) for x in ENSEMBLES if f"{x}/u" in arrays}
    state = RunState(
        progress=Progress(
            history=history, pace=reader.tree(json.loads(arrays["pace"][0])), **ensembles
        ),
        stop_reason=arrays["stop_reason"][0].decode() or None,
        **{
            own_names(RUN)[name]: reader.tree(value)
            for name, value in json.loads(arrays["run"][0]).items()
        },
    )
    return SavedRun(
        options, arrays["fingerprint"], state, reader.tree(json.loads(arrays["origin"][0]))
    )
