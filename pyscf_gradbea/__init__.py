"""Orbitals in which DMRG reaches a lower energy at the same bond dimension.

The names in `__all__` are the public interface. Every other module is internal.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plot
    from .dmrg.extrapolation import extrapolate
    from .errors import InputError, WorkerError
    from .hamiltonian import fcidump, lattice
    from .hamiltonian.hamiltonian import Hamiltonian
    from .optimizer import GradBEAOrbitalOptimizer
    from .solver import GradBEASolver
    from .state import DMRGState

__version__ = "0.1.0"

__all__ = [
    "DMRGState",
    "GradBEAOrbitalOptimizer",
    "GradBEASolver",
    "Hamiltonian",
    "InputError",
    "WorkerError",
    "extrapolate",
    "fcidump",
    "lattice",
]
if find_spec("matplotlib"):  # or `import *` would fail without the extra [plot]
    __all__ += ["plot"]

# Loaded on first use, so that the worker process starts without importing PySCF.
_MODULES = {"fcidump": ".hamiltonian.fcidump", "lattice": ".hamiltonian.lattice", "plot": ".plot"}
_MEMBERS = {
    "DMRGState": ".state",
    "GradBEAOrbitalOptimizer": ".optimizer",
    "GradBEASolver": ".solver",
    "Hamiltonian": ".hamiltonian.hamiltonian",
    "InputError": ".errors",
    "WorkerError": ".errors",
    "extrapolate": ".dmrg.extrapolation",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(_MODULES[name], __name__)
    if name in _MEMBERS:
        return getattr(import_module(_MEMBERS[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
