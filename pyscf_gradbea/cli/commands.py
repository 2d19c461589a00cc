"""Every command but `optimize`. The first line of a docstring is that command's help."""

import json
import sys
import warnings
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py

from .. import checkpoint
from ..benchmark import results
from ..benchmark.cases import CASES
from ..dmrg.extrapolation import extrapolate
from ..errors import InputError
from ..hamiltonian.hamiltonian import Hamiltonian, interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..method.problem import plan
from ..method.records import count_cycles
from ..method.stages.start import TRIAL_BOND_DIM
from ..optimizer import GradBEAOrbitalOptimizer
from ..settings import Settings, natural_symmetry
from .common import (
    check_outputs,
    given_options,
    load_rotation,
    print_fields,
    read_input,
    write_output,
)
from .optimize import running_to_the_end, surviving


def energy(arguments: Namespace) -> None:
    """Run plain DMRG on an FCIDUMP file, at one or more bond dimensions."""
    sizes = [size for group in arguments.bond_dims or [[Settings.bond_dim]] for size in group]
    for size in sizes:
        Settings(bond_dim=size)
    options = given_options(arguments)
    saved, hamiltonian = options.pop("chkfile", None), read_input(arguments).hamiltonian
    optimizer = GradBEAOrbitalOptimizer(hamiltonian, stdout=sys.stderr, **options)
    if saved:
        optimizer.restore(saved)
    else:
        verbose = optimizer.verbose
        plan(hamiltonian, optimizer.set(bond_dim=max(sizes))._settings())
        first = {"bond_dim": min(sizes[0], TRIAL_BOND_DIM), "start": "given", "max_cycle": 0}
        optimizer.run(verbose=verbose if verbose > 3 else 0, **first).set(verbose=verbose)
    with surviving(lambda: optimizer.dmrg(sizes), lambda: optimizer.dmrg_results):
        _print_energies(optimizer, hamiltonian, arguments)


def _print_energies(
    optimizer: GradBEAOrbitalOptimizer, hamiltonian: Hamiltonian, arguments: Namespace
) -> None:
    found, fit, symmetry = optimizer.dmrg_results, None, optimizer.symmetry
    if len({result.bond_dim for result in found}) > 1:
        try:
            fit = extrapolate(found)
        except InputError as error:
            warnings.warn(f"no extrapolation: {error}", stacklevel=2)
    if arguments.json:
        summary = {"e_tot": found[-1].energy, "bond_dim": found[-1].bond_dim, "symmetry": symmetry}
        rows = {
            "results": [asdict(result) for result in found],
            "extrapolation": fit and fit._asdict(),
        }
        print(json.dumps(summary | {"norb": hamiltonian.norb, "nelec": hamiltonian.nelec} | rows))
        return
    print(f"{f'D ({symmetry})':>12} {'energy':>18} {'two-site':>18} {'discarded':>10}")
    for x in found:
        print(
            f"{x.bond_dim:12} {x.energy:18.10f} {x.sweep_energy:18.10f} {x.discarded_weight:10.2e}"
        )
    if fit:
        print(f"extrapolated {fit.energy:18.10f} +- {fit.error:.1e}")


def rotate(arguments: Namespace) -> None:
    """Apply a saved rotation, or a text matrix, to an FCIDUMP file."""
    inputs = {"the input": arguments.input, "the rotation": arguments.rotation}
    check_outputs(inputs, {"the output": arguments.output})
    u = load_rotation(arguments.rotation)
    write_output(arguments.output, read_input(arguments).hamiltonian.rotated(u))


def _checkpoint_fields(path: str) -> dict[str, Any]:
    saved = checkpoint.load(path)
    options = saved.options | (
        {} if isinstance(saved.options["start"], str) else {"start": "matrix"}
    )
    return {
        "kind": "checkpoint",
        "norb": saved.sector.norb,
        "nelec": saved.sector.nelec,
        "e_tot": saved.state.best.energy,
        "cycles": count_cycles(saved.state.history),
        "stop_reason": saved.state.stop_reason,
        "seconds": round(saved.state.history[-1].seconds, 2),
    } | options


def _fcidump_fields(arguments: Namespace) -> dict[str, Any]:
    hamiltonian, layout, records = read_input(arguments)
    products = isinstance(interaction_of(hamiltonian), ProductInteraction)
    return {
        "kind": "fcidump",
        "layout": layout,
        "records": records,
        "norb": hamiltonian.norb,
        "nelec": hamiltonian.nelec,
        "ecore": hamiltonian.ecore,
        "spin_free": hamiltonian.spin_free,
        "interaction": "density products" if products else "general",
        "symmetry": natural_symmetry(hamiltonian),
    }


def info(arguments: Namespace) -> None:
    """Show what an FCIDUMP file or a checkpoint holds, and how it is read."""
    saved = Path(arguments.input).is_file() and h5py.is_hdf5(arguments.input)
    print_fields(
        _checkpoint_fields(arguments.input) if saved else _fcidump_fields(arguments), arguments.json
    )


def plot(arguments: Namespace) -> None:
    """Draw a summary figure of a checkpoint."""
    from ..plot import save_summary

    output = arguments.output or f"{arguments.chkfile}.png"
    check_outputs({"the checkpoint": arguments.chkfile}, {"the output": output})
    save_summary(arguments.chkfile, output)
    print(output)


def benchmark(arguments: Namespace) -> None:
    """Run one of the paper's benchmarks, or verify a record."""
    case, options = CASES[arguments.name], given_options(arguments)
    hamiltonian = case.hamiltonian(arguments.fcidump)
    if arguments.verify:
        print_fields(results.verify(hamiltonian, arguments.verify, options), arguments.json)
        return
    folder, options = Path(arguments.output or f"benchmark-{arguments.name}"), case.options(options)
    optimizer = GradBEAOrbitalOptimizer(hamiltonian, **options)
    plan(hamiltonian, optimizer._settings())
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{results.run_name(optimizer._settings())}.h5"
    optimizer.set(chkfile=path)
    results.set_aside_other_run(path)
    if checkpoint.holds_checkpoint(path):
        optimizer.restore()
    with running_to_the_end(optimizer, plain=arguments.verbose is not None):
        summary = results.write_results(folder, arguments.name, optimizer)
        print(json.dumps(summary) if arguments.json else results.table(summary))
