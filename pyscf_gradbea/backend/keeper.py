"""Runs the worker, and removes it and its scratch folders however the caller ends.

Usage: python keeper.py CALLER_PID SCRATCH ON_DISK COMMAND...

The worker cannot do this itself: it holds the interpreter lock for a whole sweep. This file
imports nothing from the package, so that it starts at once.
"""

import contextlib
import ctypes
import os
import shutil
import signal
import subprocess
import sys

POLL_SECONDS = 0.05
PR_SET_PDEATHSIG = 1
SENTINEL = "in-use"  # a file in the scratch folder. If it is gone, someone has been deleting there
SCRATCH_LOST = 111  # the exit status in that case


def _end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


def main(caller: int, scratch: str, on_disk: str, command: list[str]) -> int:
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: signals.append(number))
    try:
        worker = subprocess.Popen(command, preexec_fn=_end_with_parent)
        while worker.poll() is None and not signals and os.getppid() == caller:
            with contextlib.suppress(subprocess.TimeoutExpired):
                worker.wait(POLL_SECONDS)
        worker.terminate()  # not a kill, so that an MPI launcher can end its ranks
        try:
            worker.wait(5)
        except subprocess.TimeoutExpired:
            worker.kill()
        status = worker.wait()
        if not os.path.exists(os.path.join(scratch, SENTINEL)):
            return SCRATCH_LOST
        return status if status >= 0 else 128 - status
    finally:
        for folder in scratch, on_disk:
            shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2], sys.argv[3], sys.argv[4:]))
