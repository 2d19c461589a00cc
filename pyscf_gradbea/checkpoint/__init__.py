"""Checkpoints in HDF5. docs/formats.md gives the layout; a change needs a new version."""

from .chkfile import Chkfile, other_calculation
from .file import holds_checkpoint, load, save
from .lock import lock

__all__ = ["Chkfile", "holds_checkpoint", "load", "lock", "other_calculation", "save"]
