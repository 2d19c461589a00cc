"""The exceptions of this package."""


class InputError(ValueError):
    """Integrals, options or a file cannot be used. The message names the cause.

    It is raised before any long work. For a request that is sound but beyond this package, it is a
    `NotImplementedError` too.
    """


class Unsupported(InputError, NotImplementedError):
    """A request that is sound, but beyond this package."""


class WorkerError(RuntimeError):
    """block2 failed or died, or its energy is not the state's. The message has its last words."""


class ScratchLost(WorkerError):
    """The worker's scratch folder was deleted under it."""


class OutOfReach(InputError):
    """D cannot grow any further, for the reason given."""


class OutOfMemory(OutOfReach):
    """Sweeps at this D need more memory than the run may take."""


class OutOfTime(Exception):
    """A deadline passed while block2 was at work. It never reaches the user."""
