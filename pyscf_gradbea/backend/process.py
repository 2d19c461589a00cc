"""The caller's end of the worker process."""

import contextlib
import errno
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..errors import OutOfTime, ScratchLost, WorkerError
from ..system.cores import BINDING, LIMITING, on_all_cores
from ..system.scratch import scratch_folder
from ..system.signals import STOP_SIGNALS
from .keeper import SCRATCH_LOST, SENTINEL
from .messages import DOORBELL, POSITION_LINE, Position, Reply, message_path, receive, send

LAST_WORDS_BYTES = 3000
# block2 follows the cause of an abort with enough of these to push it out of the last words.
BACKTRACE_LINE = re.compile(rb"^/.*\) ?\[0x[0-9a-f]+\]\n", re.MULTILINE)
FAILED_WRITE = re.compile(r"No space left|quota exceeded|File too large|save_data.* failed")
PACKAGE = Path(__file__).resolve().parents[1]
# Not `-m`, which before Python 3.11 always puts the working folder first in the path.
WORKER = (
    "import sys; sys.path[:] = filter(None, sys.path); "
    f"from {__package__}.worker.main import main; main()"
)
FULL_MEGABYTES = 20  # of free space, below which a failure is put down to the disk
SCRATCH_ADVICE = "Free some space there, or set GRADBEA_SCRATCH to another folder"

OnSite = Callable[[Position], None] | None


def _import_path() -> str:
    """Return the worker's PYTHONPATH.

    The worker must import what the caller did, even from a checkout that is not installed.

    A relative entry may have led to another folder then, so it is left out.
    """
    paths = [path for path in map(str, sys.path) if os.path.isabs(path)]
    own = [] if str(PACKAGE.parent) in paths else [str(PACKAGE.parent)]
    return os.pathsep.join([sysconfig.get_path("stdlib"), *own, *paths])


def _environment(threads: int, huge_pages: bool) -> dict[str, str]:
    tuning = {
        # block2 frees and reallocates its operators at every site; keep the pages mapped.
        "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
        "MALLOC_TRIM_THRESHOLD_": str(1 << 30),
        "MALLOC_TOP_PAD_": str(64 << 20),
        "GLIBC_TUNABLES": "glibc.malloc.mxfast=0:glibc.malloc.tcache_count=1000"
        + ":glibc.malloc.hugetlb=1" * huge_pages,
        # A short spin, or two jobs on the same cores wait on each other's idle threads.
        "GOMP_SPINCOUNT": "20000",
    }
    # block2 runs small products from all of its threads, so the BLAS must not add its own.
    fixed = {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    fixed["PYTHONPATH"] = _import_path()
    # The job's settings are for its own threads. Bound by them, two workers would share one core.
    inherited = {k: v for k, v in os.environ.items() if k not in BINDING + LIMITING}
    return tuning | inherited | fixed


def _end(keeper: subprocess.Popen[bytes], folders: list[str], owner: int) -> None:
    if os.getpid() != owner:  # a forked child of the caller must leave the worker alone
        return
    keeper.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        keeper.wait(10)
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(keeper.pid, signal.SIGKILL)
    keeper.wait()
    for stream in (keeper.stdin, keeper.stdout):
        with contextlib.suppress(OSError):
            if stream:
                stream.close()
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


class WorkerProcess:
    """One block2 process, or several under `launcher`, with a private scratch folder.

    It starts in the background. Its first reply, which nothing was posted for, names its BLAS.
    """

    def __init__(
        self, scratch_root: Path, threads: int, launcher: list[str], huge_pages: bool = False
    ) -> None:
        self.scratch = scratch_root.resolve() / f"gradbea-{os.getpid()}-{uuid.uuid4().hex[:12]}"
        try:
            self.scratch.mkdir(0o700, parents=True)
            (self.scratch / SENTINEL).touch()
        except OSError as error:
            raise self._unusable_scratch(error.strerror) from None
        # For what outgrows the memory, of which the first folder may be a part.
        self.on_disk = scratch_folder().resolve() / self.scratch.name
        folders = [str(self.scratch), str(self.on_disk)]
        worker = [sys.executable, "-c", WORKER, *folders, str(threads)]
        command = [*launcher, *worker, "--mpi"] if launcher else worker
        keeper = [sys.executable, "-I", "-S", str(PACKAGE / "backend" / "keeper.py")]
        with on_all_cores():
            self._keeper = subprocess.Popen(
                [*keeper, str(os.getpid()), *folders, *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                env=_environment(threads, huge_pages),
                start_new_session=True,  # a terminal's Ctrl-C goes to the caller alone
            )
        self.close = weakref.finalize(self, _end, self._keeper, folders, os.getpid())
        self._serial, self._output = 0, b""

    @property
    def alive(self) -> bool:
        return self.close.alive and self._keeper.poll() is None

    def post(self, method: str, arguments: tuple[Any, ...]) -> None:
        """Start a method of `session.Session`. Any exception ends the worker."""
        self._serial += 1
        with self._fatal():
            send(message_path(self.scratch, "request", self._serial), (method, arguments))
            assert self._keeper.stdin
            self._keeper.stdin.write(b"\n")

    def collect(
        self,
        deadline: float | None,
        on_site: OnSite = None,
        on_wait: Callable[[], None] = lambda: None,
    ) -> Reply:
        """Wait for the reply to what was posted. Any exception ends the worker."""
        paths = [message_path(self.scratch, kind, self._serial) for kind in ("request", "reply")]
        with self._fatal():
            self._await_doorbell(deadline, on_site, on_wait)
            reply: Reply = receive(paths[1])
            for path in paths:
                path.unlink(missing_ok=True)
            if reply.error is not None:
                self._check_scratch()
                raise self._failure(f"block2 failed.\n{self._last_words()}{reply.error}")
            return reply

    @contextlib.contextmanager
    def _fatal(self) -> Iterator[None]:
        try:
            try:
                yield
            except OSError as error:
                self._check_scratch()
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    with contextlib.suppress(OutOfTime):  # a dead worker has the better story
                        self._await_doorbell(time.monotonic() + 1)
                raise self._unusable_scratch(error.strerror) from None
        except BaseException:
            self.close()
            raise

    def _await_doorbell(
        self,
        deadline: float | None,
        on_site: OnSite = None,
        on_wait: Callable[[], None] = lambda: None,
    ) -> None:
        assert self._keeper.stdout
        poller = select.poll()
        poller.register(self._keeper.stdout, select.POLLIN)
        while DOORBELL not in self._output:
            if deadline is not None and time.monotonic() >= deadline:
                raise OutOfTime
            on_wait()
            if poller.poll(50):
                chunk = self._keeper.stdout.read(1 << 16)
                if not chunk:
                    raise self._obituary()
                self._output = BACKTRACE_LINE.sub(b"", self._output[-LAST_WORDS_BYTES:] + chunk)
                positions = POSITION_LINE.findall(self._output)
                self._output = POSITION_LINE.sub(b"", self._output)
                if positions and on_site:
                    on_site(Position(*map(int, positions[-1])))
            elif self._keeper.poll() is not None:
                raise self._obituary()
        self._output = self._output.replace(DOORBELL, b"")

    def _check_scratch(self) -> None:
        """Raise ScratchLost if the folder was deleted, and not by the keeper at its end."""
        if not (self.scratch / SENTINEL).exists():
            self._keeper.terminate()
            if self._keeper.wait() == SCRATCH_LOST:
                raise self._lost_scratch()

    def _lost_scratch(self) -> ScratchLost:
        return ScratchLost(
            f"the scratch folder in {self.scratch.parent} was deleted during the run. Set "
            "GRADBEA_SCRATCH to a folder that nothing cleans up"
        )

    def _last_words(self) -> str:
        words = self._output[-LAST_WORDS_BYTES:].decode(errors="replace").strip()
        return f"Its last words:\n{words}\n" if words else ""

    def _unusable_scratch(self, cause: str | None, *others: Path) -> WorkerError:
        roots = " or ".join(dict.fromkeys(str(x.parent) for x in (self.scratch, *others)))
        return WorkerError(
            f"cannot write to the scratch folder in {roots}: {cause}. {SCRATCH_ADVICE}"
        )

    def _failure(self, story: str) -> WorkerError:
        """Return the error to raise.

        block2 tells of a file that it could not write, but not why.
        """
        full = shutil.disk_usage(self.scratch.parent).free < FULL_MEGABYTES * 1e6
        if full or FAILED_WRITE.search(story):
            return self._unusable_scratch("it is probably full", self.on_disk)
        return WorkerError(story)

    def _obituary(self) -> WorkerError:
        if (status := self._keeper.wait()) == SCRATCH_LOST:
            return self._lost_scratch()
        number = -status if status < 0 else status - 128
        cause = f"exit status {status}"
        if number in set(signal.Signals):
            cause = signal.Signals(number).name
        if number in STOP_SIGNALS:
            time.sleep(1)  # a scheduler signals every process of a job, so ours may be on its way
        if number == signal.SIGKILL:
            cause += ", which the system also sends when memory runs out"
        words = self._last_words() or "It printed nothing."
        return self._failure(f"the block2 worker died ({cause}). {words}".strip())
