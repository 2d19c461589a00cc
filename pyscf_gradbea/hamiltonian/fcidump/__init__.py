"""FCIDUMP files in the dialects of many programs. docs/fcidump.md describes what is accepted."""

from .reader import read
from .writer import write

__all__ = ["read", "write"]
