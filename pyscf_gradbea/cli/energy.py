"""gradbea energy: DMRG in fixed orbitals, at given bond dimensions or to an accuracy."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from .. import checkpoint
from ..dmrg.extrapolation import DMRGResult, Extrapolation, extrapolate
from ..errors import InputError
from ..method.problem import plan
from ..optimizer import GradBEAOrbitalOptimizer
from ..settings import DEFAULT_BOND_DIM, Settings
from .common import check_outputs, given_options, read_input, will_restore
from .optimize import irrep_number, surviving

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
    hamiltonian = read_input(arguments).hamiltonian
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
    sizes, verbose = sizes or [DEFAULT_BOND_DIM], optimizer.verbose
    if save and not (resume or arguments.overwrite) and checkpoint.holds_checkpoint(save):
        climbs = checkpoint.load(save).state.ladder
        if (done := [x.bond_dim for x in climbs]) != sizes[: len(done)]:
            raise checkpoint.other_calculation(save, f"D = {', '.join(map(str, done))}")
    if not source and not (resume and optimizer.history[-1].stage != "trial"):
        largest = optimizer.set(bond_dim=max(sizes), accuracy=None)._settings()
        plan(optimizer._hamiltonian_under(largest), largest)
        optimizer.set(bond_dim=min(sizes[0], largest.trial_bond_dim), **PLAIN)
        optimizer.run(verbose=verbose if verbose > 3 else 0).set(verbose=verbose)
    with surviving(lambda: optimizer.dmrg(sizes), lambda: optimizer.dmrg_results):
        found, fit = optimizer.dmrg_results, None
        if len({result.bond_dim for result in found}) > 1:
            try:
                fit = extrapolate(found)
            except InputError as error:
                warnings.warn(f"no extrapolation: {error}", stacklevel=2)
        summary = {"e_tot": found[-1].energy, "bond_dim": found[-1].bond_dim}
        _print(summary | _sector(optimizer, found[-1].e_states) | shape, found, fit, arguments.json)


def _sector(optimizer: GradBEAOrbitalOptimizer, e_states: Any) -> dict[str, Any]:
    settings = optimizer._held_settings()
    found: dict[str, Any] = {"symmetry": settings.symmetry}
    if settings.nroots > 1:
        found |= {"e_states": e_states.tolist(), "weights": settings.weights}
    return found | ({"wfnsym": irrep_number(optimizer)} if settings.point_group else {})


def _print_growth(optimizer: GradBEAOrbitalOptimizer, shape: dict[str, Any], as_json: bool) -> None:
    history, reason = optimizer.history, optimizer.stop_reason or "interrupted"
    summary: dict[str, Any] = {"e_tot": optimizer.e_tot, "bond_dim": history[-1].bond_dim}
    summary |= _sector(optimizer, optimizer.e_states) | shape
    summary |= {"converged": optimizer.converged, "stop_reason": reason}
    rungs = [cycle for cycle in history if cycle.stage == "growth"] or history[-1:]
    _print(summary, rungs, optimizer.extrapolation, as_json)
    if not optimizer.converged:
        warnings.warn(f"the accuracy was not reached: {reason}", stacklevel=2)


def _print(
    summary: dict[str, Any], records: Sequence[Any], fit: Extrapolation | None, as_json: bool
) -> None:
    if as_json:
        rows = [{x.name: getattr(record, x.name) for x in fields(DMRGResult)} for record in records]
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
