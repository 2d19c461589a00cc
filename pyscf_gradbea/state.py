"""Pickled states of versions 1 and 2 name their class in this module."""

from .interface.state import DMRGState

__all__ = ["DMRGState"]
