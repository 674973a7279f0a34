"""Running independent tasks on several cores."""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

from idcontrol._checks import whole
from idcontrol._threads import one_blas_thread

Result = TypeVar("Result")
Progress = Callable[[int, int], None]


def check_jobs(jobs: int) -> int:
    """A number of worker processes, or -1 for one on each core."""
    return jobs if jobs == -1 else whole("jobs", jobs, 1, 1024)


def in_parallel(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], jobs: int, progress: Progress | None = None
) -> list[Result]:
    """The function's result for each tuple of arguments, in their order. A single task runs in this process."""
    if check_jobs(jobs) == 1 or len(tasks) < 2:
        running = (_call(function, arguments) for arguments in tasks)
    else:
        from joblib import Parallel, delayed

        workers = Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
        running = workers(delayed(_in_worker)(function, arguments) for arguments in tasks)
    results = []
    for result in running:
        results.append(result)
        if progress:
            progress(len(results), len(tasks))
    return results


def phase(progress: Progress | None, start: float, stop: float) -> Progress | None:
    """The callback for a part of some work, which reports to that of the whole in hundredths."""
    if progress is None:
        return None
    return lambda done, total: progress(round(100 * (start + (stop - start) * done / total)), 100)


@cache
def prepare_worker() -> None:
    """In a worker process, watch the parent and end when it does. A killed parent cannot end its workers itself."""
    if parent := multiprocessing.parent_process():
        gc.freeze()  # joblib collects garbage every second, and need not search the imported modules each time

        def watch() -> None:
            while os.getppid() == parent.pid:
                time.sleep(0.5)
            os._exit(1)

        if os.getppid() == parent.pid:
            threading.Thread(target=watch, daemon=True).start()


def _in_worker(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    prepare_worker()
    result = _call(function, arguments)
    _return_freed_memory()
    return result


def _return_freed_memory() -> None:
    """glibc keeps what a large task has freed. joblib takes that for a leak, replaces the worker and warns."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def _call(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    with one_blas_thread():
        return function(*arguments)
