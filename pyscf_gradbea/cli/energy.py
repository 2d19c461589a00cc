"""gradbea energy: DMRG in fixed orbitals, at given bond dimensions or to an accuracy."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from .. import (
    Checkpoint,
    Extrapolation,
    GradBEAOrbitalOptimizer,
    InputError,
    Settings,
    extrapolate,
    fcidump,
)
from .common import check_outputs, given_options, input_of, sector_fields, will_restore
from .optimize import surviving

COLUMNS = "bond_dim", "energy", "sweep_energy", "discarded_weight"
PLAIN = {"start": "given", "max_cycle": 0}


def energy(arguments: Namespace) -> None:
    """Run plain DMRG on an FCIDUMP file, at one or more bond dimensions or to an accuracy."""
    sizes = [size for group in arguments.bond_dims or [] for size in group]
    for size in sizes:
        Settings(bond_dim=size)
    options = given_options(arguments)
    if arguments.accuracy and len(sizes) > 1:
        raise InputError("with --accuracy, -D is the most that D may be; give one value or none")
    source, save = options.pop("chkfile", None), arguments.save
    check_outputs({"the input": arguments.input, "the chkfile": source}, {"--save": save})
    resume = will_restore(arguments, save, "--save")
    hamiltonian = fcidump.read(*input_of(arguments))
    optimizer = GradBEAOrbitalOptimizer(hamiltonian, stdout=sys.stderr, chkfile=save, **options)
    if resume or source:
        optimizer.restore(save if resume else source)
    shape = {"norb": hamiltonian.norb, "nelec": hamiltonian.nelec}
    if arguments.accuracy:
        optimizer.set(bond_dim=max(sizes, default=None), max_cycle=0, max_time=None)
        optimizer.set(**{"method": "gradbea", "start": optimizer.start} if source else PLAIN)
        with surviving(optimizer.kernel, lambda: optimizer.history):
            _print_growth(optimizer, shape, arguments.json)
        return
    sizes, verbose = sizes or [Settings.DEFAULT_BOND_DIM], optimizer.verbose
    going_on = save and not (resume or arguments.overwrite) and Checkpoint.exists(save)
    if going_on and (done := Checkpoint(save).bond_dims) != sizes[: len(done)]:
        raise InputError(
            f"{save} holds the checkpoint of another calculation, with D = "
            f"{', '.join(map(str, done))}. Choose another file, or replace it with --overwrite"
        )
    if not source and not (resume and optimizer.history[-1].stage != "trial"):
        optimizer.set(bond_dim=max(sizes), accuracy=None).check_sanity()
        trial = Settings(bond_dim=sizes[0], nroots=optimizer.nroots).trial_bond_dim
        optimizer.set(bond_dim=trial, **PLAIN)
        optimizer.run(verbose=verbose if verbose > 3 else 0).set(verbose=verbose)
    with surviving(lambda: optimizer.dmrg(sizes), lambda: optimizer.dmrg_results):
        results, fit = optimizer.dmrg_results, None
        if len({result.bond_dim for result in results}) > 1:
            try:
                fit = extrapolate(results)
            except InputError as error:
                warnings.warn(f"no extrapolation: {error}", stacklevel=2)
        summary = _summary(
            optimizer, results[-1].energy, results[-1].bond_dim, results[-1].e_states
        )
        _print(summary | shape, results, fit, arguments.json)


def _summary(
    optimizer: GradBEAOrbitalOptimizer, e_tot: Any, bond_dim: int, e_states: Any
) -> dict[str, Any]:
    summary = {"e_tot": e_tot, "bond_dim": bond_dim, "symmetry": optimizer.settings.symmetry}
    return summary | sector_fields(optimizer, e_states, extrapolated=bool(optimizer.accuracy))


def _print_growth(optimizer: GradBEAOrbitalOptimizer, shape: dict[str, Any], as_json: bool) -> None:
    history, reason = optimizer.history, optimizer.stop_reason or "interrupted"
    summary = _summary(optimizer, optimizer.e_tot, history[-1].bond_dim, optimizer.e_states) | shape
    summary |= {"converged": optimizer.converged, "stop_reason": reason}
    points = [cycle for cycle in history if cycle.stage == "growth"] or history[-1:]
    _print(summary, points, optimizer.extrapolation, as_json)
    if not optimizer.converged:
        warnings.warn(f"the accuracy was not reached: {reason}", stacklevel=2)


def _print(
    summary: dict[str, Any], records: Sequence[Any], fit: Extrapolation | None, as_json: bool
) -> None:
    if as_json:
        rows = [{name: getattr(record, name) for name in COLUMNS} for record in records]
        if "e_states" in summary:
            rows = [row | {"e_states": x.e_states.tolist()} for row, x in zip(rows, records)]
        print(json.dumps(summary | {"results": rows, "extrapolation": fit and fit._asdict()}))
        return
    title = f"D ({summary['symmetry']})"
    print(f"{title:>12} {'energy':>18} {'two-site':>18} {'discarded':>10}")
    for x in records:
        print(
            f"{x.bond_dim:12} {x.energy:18.10f} {x.sweep_energy:18.10f} {x.discarded_weight:10.2e}"
        )
        for root, energy in enumerate(x.e_states if "e_states" in summary else []):
            print(f"{f'root {root}':>12} {energy:18.10f}")
    if fit:
        print(f"extrapolated {fit.energy:18.10f} +- {fit.error:.1e}")
