"""Passes an idle worker on from one engine to the next, since starting one takes up to 2 s."""

import shutil

from pyscf_gradbea.backend.process import WorkerProcess

IDLE = {}


class SharedWorker:
    def __init__(self, scratch_root, threads, launcher, huge_pages=False):
        self._key, self._process, self._busy = (scratch_root, threads, *launcher), None, False
        self._process, self._greeting = IDLE.pop(self._key, None) or (None, None)
        if self._process is None or not self._process.alive:
            self._process, self._greeting = WorkerProcess(scratch_root, threads, launcher), None
        shutil.rmtree(self._process.scratch / "block2", ignore_errors=True)
        self._greeted = False

    @property
    def alive(self):
        return self._process is not None and self._process.alive

    def post(self, *request):
        self._busy = True
        self._process.post(*request)

    def collect(self, *arguments):
        if not self._greeted:
            self._greeting = self._greeting or self._process.collect(*arguments)
            self._greeted = True
            return self._greeting
        reply = self._process.collect(*arguments)
        self._busy = False
        return reply

    def close(self):
        process, self._process = self._process, None
        if process and process.alive and not self._busy and self._key not in IDLE:
            IDLE[self._key] = process, self._greeting
        elif process:
            process.close()

    __del__ = close
