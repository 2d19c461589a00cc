"""The worker's main loop. Its arguments are SCRATCH ON_DISK THREADS [--mpi]."""

import gc
import os
import resource
import sys
import traceback
from pathlib import Path

from ...system.blas import load_blas
from ..messages import DOORBELL, Reply, message_path, receive, send


def main() -> None:
    scratch, on_disk = map(Path, sys.argv[1:3])
    threads, mpi = int(sys.argv[3]), "--mpi" in sys.argv[4:]
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a crash leaves no file in the user's folder
    blas = load_blas()
    from .session import Session  # block2 binds its BLAS on import

    session = Session(scratch, on_disk, threads, mpi)
    gc.freeze()  # block2's thousands of classes would slow every collection
    reply, serial = Reply(blas, None, {}), 0
    while True:
        if session.rank == 0:
            try:
                send(message_path(scratch, "reply", serial), reply)
            except OSError as error:
                sys.exit(str(error))
            os.write(1, DOORBELL + b"\n")
            if not sys.stdin.buffer.readline():
                return
        session.barrier()  # only the first rank has a standard input
        serial += 1
        method, arguments = receive(message_path(scratch, "request", serial))
        session.seconds = {}
        try:
            reply = Reply(getattr(session, method)(*arguments), None, session.seconds)
        except Exception:
            if mpi:  # the other ranks may be waiting for this one, so end them all
                traceback.print_exc()
                os._exit(1)
            reply = Reply(None, traceback.format_exc(limit=-2), {})
        session.barrier()
