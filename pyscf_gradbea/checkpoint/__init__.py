"""Checkpoints in HDF5. docs/formats.md gives the layout; a change needs a new version."""

from .file import check_chkfile, holds_checkpoint, load, save, save_or_warn
from .layout import STORED_OPTIONS, Checkpoint, stored_options

__all__ = [
    "STORED_OPTIONS",
    "Checkpoint",
    "check_chkfile",
    "holds_checkpoint",
    "load",
    "save",
    "save_or_warn",
    "stored_options",
]
