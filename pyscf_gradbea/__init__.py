"""Orbitals in which DMRG reaches a lower energy at the same bond dimension.

The names in `__all__` are the public interface. Every other module is internal.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .correlation.nevpt2 import NEVPT2
    from .dmrg.extrapolation import Extrapolation, extrapolate
    from .errors import InputError, WorkerError
    from .hamiltonian import fcidump, lattice
    from .hamiltonian.hamiltonian import Hamiltonian
    from .hamiltonian.rotation_file import write_rotation
    from .interface.optimizer import GradBEAOrbitalOptimizer
    from .interface.results import Checkpoint, DMRGResult
    from .interface.rotations import read_rotation
    from .interface.solver import GradBEASolver
    from .interface.state import DMRGState
    from .method.records import Cycle
    from .method.settings import Settings
    from .workflows.active_space import select_active
    from .workflows.forces import Gradients, NonAdiabaticCouplings
    from .workflows.spin_ladder import SpinLadder
    from .workflows.spin_orbit import SpinOrbit

__version__ = "0.4.0"

# Loaded on first use, so that the worker process starts without importing PySCF.
_MODULES = {"fcidump": ".hamiltonian.fcidump", "lattice": ".hamiltonian.lattice", "plot": ".plot"}
_MEMBERS = {
    name: module
    for module, names in {
        ".dmrg.extrapolation": "Extrapolation extrapolate",
        ".errors": "InputError WorkerError",
        ".hamiltonian.hamiltonian": "Hamiltonian",
        ".hamiltonian.rotation_file": "write_rotation",
        ".interface.optimizer": "GradBEAOrbitalOptimizer",
        ".interface.results": "Checkpoint DMRGResult",
        ".interface.rotations": "read_rotation",
        ".interface.solver": "GradBEASolver",
        ".interface.state": "DMRGState",
        ".method.records": "Cycle",
        ".method.settings": "Settings",
        ".workflows.spin_ladder": "SpinLadder",
        ".workflows.spin_orbit": "SpinOrbit",
        ".workflows.forces": "Gradients NonAdiabaticCouplings",
        ".correlation.nevpt2": "NEVPT2",
        ".workflows.active_space": "select_active",
    }.items()
    for name in names.split()
}
__all__ = [*_MEMBERS, "fcidump", "lattice"]
if find_spec("matplotlib"):  # or `import *` would fail without the extra [plot]
    __all__ += ["plot"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(_MODULES[name], __name__)
    if name in _MEMBERS:
        return getattr(import_module(_MEMBERS[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
