"""One object's use of its chkfile: what it may go on from, and what it may replace."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError
from ..hamiltonian.origin import Origin
from ..method.identity import changed_option
from ..method.run import Run
from ..method.saved import SavedRun
from ..method.settings import Settings
from ..system.files import PathLike, check_writable
from .file import holds_checkpoint, is_damaged, load, save, stored_digest
from .lock import Lock, lock


def other_calculation(path: PathLike, difference: str) -> InputError:
    return InputError(
        f"{path} holds the checkpoint of another calculation, with {difference}. Choose another "
        "file, or set overwrite=True (--overwrite) to replace it"
    )


class Chkfile:
    """With `lasting`, other jobs are kept off the file from the first use until `release`."""

    def __init__(self, lasting: bool = False) -> None:
        self._lasting = lasting
        self._lock: Lock | None = None
        self._digest: bytes | None = None  # of the checkpoint that is this object's own
        self.holds_own = False  # whether the file in use holds that one

    def release(self) -> None:
        self._lock = None

    def claim(self, path: PathLike | None, group: str = Settings.chkgroup) -> None:
        """Take the checkpoint in `path` as this object's own, or with None give up the last."""
        self._digest = None if path is None else stored_digest(path, group)

    @contextmanager
    def using(self, run: Run) -> Iterator[SavedRun | None]:
        """Lock the run's chkfile, and yield the checkpoint of an earlier job if there is one.

        Raises InputError if that has another shape or other options, since saving would lose it.
        """
        self.holds_own = False
        if (path := (settings := run.settings).chkfile) is None:
            yield None
            return
        check_writable(path)
        if not (damaged := settings.overwrite and is_damaged(path)):
            holds_checkpoint(path, settings.chkgroup)
        with (taken := lock(path)).running():
            if damaged:
                os.truncate(path, 0)
            digest, saved = stored_digest(path, settings.chkgroup), None
            self.holds_own = digest is not None and digest == self._digest
            if digest is not None and not (self.holds_own or settings.overwrite):
                saved = load(path, settings.chkgroup)
                reached, stored = saved.state.history[-1].bond_dim, run.as_stored(saved).settings
                larger = (
                    f"a larger D (bond_dim={reached} goes on from it)"
                    if settings.bond_dim < reached
                    else None
                )
                if (
                    difference := run.other_shape(saved.state)
                    or changed_option(stored, settings)
                    or larger
                ):
                    raise other_calculation(path, difference)
            self._lock = taken if self._lasting else None
            yield saved

    def save(self, settings: Settings, run: Run, origin: Origin | None = None) -> None:
        try:
            if settings.chkfile is not None:
                self._digest = save(settings.chkfile, run.saved(origin), settings.chkgroup)
        except OSError as error:  # a run is worth more than one checkpoint
            message = f"cannot write the checkpoint; the last one is intact: {error}"
            warnings.warn(message, stacklevel=2)
