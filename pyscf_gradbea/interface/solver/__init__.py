"""DMRG in optimized orbitals, as the `fcisolver` of PySCF's CASCI and CASSCF."""

from .solver import GradBEASolver

__all__ = ["GradBEASolver"]
