"""The shorter commands. The first line of a docstring is that command's help."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import checkpoint
from ..benchmark import results
from ..benchmark.cases import CASES
from ..errors import InputError
from ..files import atomic_output
from ..hamiltonian.hamiltonian import Hamiltonian, interaction_of
from ..hamiltonian.interaction import ProductInteraction
from ..method.problem import plan
from ..method.records import Ensemble, RunState, count_cycles, lowest
from ..optimizer import GradBEAOrbitalOptimizer
from ..settings import natural_symmetry
from ..state import DMRGState
from .common import (
    check_outputs,
    given_options,
    load_rotation,
    print_fields,
    read_input,
    write_output,
)
from .optimize import running_to_the_end


def rotate(arguments: Namespace) -> None:
    """Apply a saved rotation, or a text matrix, to an FCIDUMP file."""
    inputs = {"the input": arguments.input, "the rotation": arguments.rotation}
    check_outputs(inputs, {"the output": arguments.output})
    u = load_rotation(arguments.rotation)
    write_output(arguments, read_input(arguments).hamiltonian.rotated(u))


def _state_fields(saved: RunState, arguments: Namespace) -> dict[str, Any]:
    """Of the lowest root, which may be one that `dmrg` has left."""
    best = saved.best
    climbed = (Ensemble.found(best.u, x.found, best.weights) for x in saved.ladder if x.finished)
    held = lowest(best, *climbed).singles()[0]
    zeros = np.zeros(held.u.shape[1:])  # a checkpoint holds no integrals, and none are needed
    blank = Hamiltonian(zeros, ProductInteraction.from_couplings(zeros), held.mps.sector.nelec)
    state = DMRGState(blank, held, 0.0)
    found: dict[str, Any] = {"state_energy": state.energy, "state_bond_dim": state.bond_dim}
    if arguments.orbitals:
        density = state.make_rdm1s() if held.mps.symmetry == "sz" else state.make_rdm1()
        found["natural_occupations"] = np.linalg.eigvalsh(density)[..., ::-1].round(8).tolist()
        found["orbital_entropies"] = state.orbital_entropies().round(8).tolist()
    if arguments.rdm:
        dm1, dm2 = state.make_rdm12()
        with atomic_output(arguments.rdm) as file:
            np.savez(file, dm1=dm1, dm2=dm2, dm1s=state.make_rdm1s())
    return found


def _checkpoint_fields(arguments: Namespace) -> dict[str, Any]:
    saved = checkpoint.load(arguments.input)
    options = saved.options | (
        {} if isinstance(saved.options["start"], str) else {"start": "matrix"}
    )
    found = {
        "kind": "checkpoint",
        "norb": saved.sector.norb,
        "nelec": saved.sector.nelec,
        "e_tot": saved.state.best.energy,
        "e_states": saved.state.best.energies,
        "cycles": count_cycles(saved.state.history),
        "stop_reason": saved.state.stop_reason,
        "seconds": round(saved.state.history[-1].seconds, 2),
    } | options
    found["bond_dim"] = saved.state.history[-1].bond_dim if found["accuracy"] else found["bond_dim"]
    return found | (
        _state_fields(saved.state, arguments) if arguments.orbitals or arguments.rdm else {}
    )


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
    if not saved and (arguments.orbitals or arguments.rdm):
        raise InputError(f"--orbitals and --rdm need a checkpoint, and {arguments.input} is none")
    if arguments.rdm == "-":
        raise InputError("--rdm needs a file name, not -")
    check_outputs({"the checkpoint": arguments.input}, {"--rdm": arguments.rdm})
    print_fields((_checkpoint_fields if saved else _fcidump_fields)(arguments), arguments.json)


def plot(arguments: Namespace) -> None:
    """Draw a summary figure of a checkpoint."""
    from ..plot import save_summary

    output = arguments.output or f"{arguments.chkfile}.png"
    check_outputs({"the checkpoint": arguments.chkfile}, {"the output": output})
    save_summary(arguments.chkfile, output)
    print(output)


def benchmark(arguments: Namespace) -> None:
    """Run a published benchmark, or verify a record."""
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
