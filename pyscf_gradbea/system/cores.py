"""The cores that this job may use, whatever OpenMP has bound its threads to."""

import ctypes
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from threadpoolctl import threadpool_info

# With any of these, OpenMP binds the thread that loads it to the first of its places.
BINDING = "OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY"
# With these, a parallel region may get fewer threads than it asks for. block2 then crashes.
LIMITING = (
    *("OMP_DYNAMIC", "OMP_THREAD_LIMIT", "OMP_MAX_ACTIVE_LEVELS"),
    *("KMP_ALL_THREADS", "KMP_DEVICE_THREAD_LIMIT", "KMP_HW_SUBSET", "MKL_DOMAIN_NUM_THREADS"),
)


def _cores_in_places() -> Iterator[int]:
    """Yield the cores in the places of each OpenMP library, which it noted before it bound any."""
    for path in (x["filepath"] for x in threadpool_info() if x["user_api"] == "openmp"):
        with suppress(AttributeError):  # before OpenMP 4.5
            library = ctypes.CDLL(path)
            for place in range(library.omp_get_num_places()):
                cores = (ctypes.c_int * library.omp_get_place_num_procs(place))()
                library.omp_get_place_proc_ids(place, cores)
                yield from cores


@contextmanager
def on_all_cores() -> Iterator[None]:
    """Unbind this thread in a `with` block, since new threads and processes inherit its cores."""
    if not (hasattr(os, "sched_getaffinity") and os.environ.keys() & BINDING):
        yield
        return
    bound = os.sched_getaffinity(0)
    os.sched_setaffinity(0, bound.union(_cores_in_places()))
    try:
        yield
    finally:
        os.sched_setaffinity(0, bound)


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool whose threads may use all of the job's cores."""
    with on_all_cores(), ThreadPoolExecutor(threads) as pool:
        yield pool
