"""Brings the arrays of each older format to the next."""

import json
from itertools import takewhile

import numpy as np

from ..dmrg.extrapolation import PlainPoint, extrapolate
from ..errors import InputError
from .layout import Arrays, as_text
from .names import ENSEMBLES


def from_format_1(old: Arrays) -> Arrays:
    """Migrate format 1.

    It names no row of the recipe, so the loop finds the place from the history.
    """
    arrays = dict(old)
    for name in ENSEMBLES[:3]:
        group = name if f"{name}/u" in old else "best"
        arrays[f"{name}/u"], arrays[f"{name}/energy"] = old[f"{group}/u"], old[f"{group}/energy"]
        arrays[f"{name}/states"], arrays[f"{name}/weight"] = as_text(group), np.ones(1)
        arrays[f"{group}/blocks"] = np.insert(old[f"{group}/blocks"], [3, 5, 7], 0, axis=1)
    arrays["history/two_site"] = old["history/sweep_energy"] != old["history/energy"]
    options = json.loads(old["settings"][0]) | {"accuracy": None}
    arrays["settings"] = as_text(json.dumps(options))
    arrays["history/bond_dim"] = np.full(len(old["history/stage"]), options["bond_dim"])
    due, seconds = old["history/stage"][-1] == b"trial", old["history/seconds"][-1]
    return arrays | {"run": as_text(json.dumps({"first_dmrg_due": bool(due), "seconds": seconds}))}


def from_format_2(old: Arrays) -> Arrays:
    one_root = {"nroots": 1, "weights": [1.0], "point_group": False, "wfnsym": None}
    settings = as_text(json.dumps(json.loads(old["settings"][0]) | one_root))
    return old | {"settings": settings, "history/e_states": old["history/energy"][:, None]}


def from_format_3(old: Arrays) -> Arrays:
    """Migrate format 3.

    It has no outline, so it is known only in the orbitals that it was written for.
    """
    origin = {"fingerprint": {"array": "fingerprint"}, "outline": None, "irrep": "", "molecule": ""}
    arrays = old | {"origin": as_text(json.dumps({"Origin": origin}))}
    arrays["settings"] = as_text(json.dumps(json.loads(old["settings"][0]) | {"guess": None}))
    for name in (x for x in ENSEMBLES if f"{x}/u" in old):
        energy = old[f"{name}/energy"] @ old[f"{name}/weight"]
        cycle = abs(old["history/energy"] - energy).argmin()
        arrays[f"{name}/discarded_weight"] = old["history/discarded_weight"][cycle : cycle + 1]
    return arrays


def _errors_of_growth(old: Arrays) -> Arrays:
    """Return the best states' errors, extrapolated from the last steps in D, if those allow it."""
    stages, weights = old["history/stage"], old["history/discarded_weight"]
    grown = np.flatnonzero((stages == b"growth") & old["history/two_site"])[-3:]
    rows = []
    for own, energies in zip(old["best/energy"], old["history/e_states"].T):
        points = (PlainPoint(old["history/bond_dim"][k], energies[k], weights[k]) for k in grown)
        try:
            energy, error, slope = extrapolate(list(points))
        except InputError:
            return {}
        rows.append((min(energy - own, 0.0), error, slope))
    return {"best/errors": np.array(rows)}


def from_format_5(old: Arrays) -> Arrays:
    """Migrate format 5.

    Its stages found their place in the history. Its runs to an accuracy stored no errors, so those
    are extrapolated here. A run that goes on measures them, and has yet to pass the check.
    """
    run, stages = json.loads(old["run"][0]), old["history/stage"].astype(str).tolist()
    last = {"refine", "above"} if stages[-1] in ("refine", "above") else {stages[-1]}
    own = list(takewhile(last.__contains__, reversed(stages)))[::-1]
    begun = run.get("steps", 0) > 0 and stages[-1] != "start"
    run |= {"own_cycles": len(own) * begun, "refined": "refine" in stages}
    kinds = run.get("memory") if isinstance(run.get("memory"), dict) else {}
    refuted = kinds.get("Check", {}).pop("refuted", False)
    if "Check" in kinds:
        kinds["Check"]["passed"] = False
    if "EnergyMemory" in kinds:
        above = [k + 1 for k, stage in enumerate(own) if stage == "above"]
        kinds["EnergyMemory"] |= {"last_above": max(above, default=0), "wait": 12 << len(above)}
    arrays = old | {"run": as_text(json.dumps(run)), "pace": as_text('{"Pace": {}}')}
    if json.loads(old["settings"][0])["accuracy"] and not refuted:
        arrays |= _errors_of_growth(old)
    return arrays


# Each leads to the next format. The fourth only lacks what the fifth may lack too.
MIGRATIONS = from_format_1, from_format_2, from_format_3, dict, from_format_5
