"""gradbea spins: the lowest state of each spin, with the gaps and their exchange coupling."""

import json
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from .. import InputError, SpinLadder
from .common import check_outputs, given_options, input_of
from .optimize import surviving


def _plain(values: Any) -> list[Any]:
    """JSON has no NaN and no infinity."""
    return [x if np.isfinite(x) else None for x in np.asarray(values).tolist()]


def spins(arguments: Namespace) -> None:
    """Compute the spin ladder of an FCIDUMP file, with its exchange coupling."""
    options, wanted = given_options(arguments), [x for group in arguments.spins for x in group]
    if "-" in (arguments.chkfile, arguments.plot):
        raise InputError("--chkfile and --plot need a file name, not -")
    check_outputs(
        {"the input": arguments.input}, {"the chkfile": arguments.chkfile, "--plot": arguments.plot}
    )
    if arguments.plot:
        from .. import plot

        plot.picture_format(arguments.plot)
    path, nelec, _, ecore = input_of(arguments)
    ladder = SpinLadder.from_fcidump(
        path, wanted, nelec=nelec, ecore=ecore, stdout=sys.stderr, **options
    )
    with surviving(ladder.kernel, lambda: any(ladder.states)):
        if arguments.json:
            numbers = "energies", "gaps", "errors", "gaps_cm", "errors_cm", "converged"
            summary: dict[str, Any] = {"spins": wanted} | {
                x: _plain(getattr(ladder, x)) for x in numbers
            }
            summary["bond_dims"] = [state and state.bond_dim for state in ladder.states]
            summary["irreps"] = ladder.irreps
            fit = ladder.heisenberg() if all(ladder.states) else None
            print(json.dumps(summary | {"heisenberg": fit and dict(zip(fit._fields, _plain(fit)))}))
        else:
            print(ladder.table())
        if arguments.plot:
            figure = plot.new_figure(6.4, 4.8)
            plot.spin_ladder(ladder, figure.subplots())
            plot.save_figure(figure, arguments.plot)
        if not ladder.converged.all():
            warnings.warn("the accuracy was not reached for every gap", stacklevel=2)
