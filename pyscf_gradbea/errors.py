"""The exceptions of this package."""


class InputError(ValueError):
    """Integrals, options or a file that cannot be used. The message names the cause."""


class Unsupported(InputError, NotImplementedError):
    """A request that is sound, but beyond this package."""


class WorkerError(RuntimeError):
    """block2 failed or died. The message ends with its last words."""


class OutOfRoom(InputError):
    """D cannot grow any further, for the reason given."""


class OutOfTime(Exception):
    """A deadline passed while block2 was at work. It never reaches the user."""
