"""FCIDUMP files in the dialects of many programs. docs/fcidump.md describes what is accepted."""

from .reader import describe, read
from .writer import DIALECTS, check_dialect, write

__all__ = ["DIALECTS", "check_dialect", "describe", "read", "write"]
