"""Checkpoints in HDF5. docs/formats.md gives the layout; a change needs a new version."""

from .file import check_chkfile, holds_checkpoint, load, save, save_or_warn, stored_digest
from .identity import OF_THE_STATE, Origin, changed_option, check_options, other_calculation
from .layout import STORED_OPTIONS, Checkpoint, stored_options
from .lock import Lock, lock

__all__ = [
    "OF_THE_STATE",
    "STORED_OPTIONS",
    "Checkpoint",
    "Lock",
    "Origin",
    "changed_option",
    "check_chkfile",
    "check_options",
    "holds_checkpoint",
    "load",
    "lock",
    "other_calculation",
    "save",
    "save_or_warn",
    "stored_digest",
    "stored_options",
]
