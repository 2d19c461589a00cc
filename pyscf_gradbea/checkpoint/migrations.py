"""Brings the arrays of each older format to the next."""

import json

import numpy as np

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


def from_format_4(old: Arrays) -> Arrays:
    """Migrate format 4.

    Its check did not tell close states apart, so a run that goes on has yet to pass that part.
    """
    run = json.loads(old["run"][0])
    if isinstance(memory := run.get("memory"), dict) and "Check" in memory:
        memory["Check"]["passed"] = False
    return old | {"run": as_text(json.dumps(run))}


MIGRATIONS = from_format_1, from_format_2, from_format_3, from_format_4  # each to the next format
