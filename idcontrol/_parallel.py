"""Running independent tasks on several cores."""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from multiprocessing import resource_tracker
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
    results = []
    for result in as_they_finish(function, tasks, jobs):
        results.append(result)
        if progress:
            progress(len(results), len(tasks))
    return results


def as_they_finish(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], jobs: int, ordered: bool = True
) -> Iterator[Result]:
    """The same, each as soon as it is there."""
    if check_jobs(jobs) == 1 or len(tasks) < 2:
        return (_call(function, arguments) for arguments in tasks)
    from joblib import Parallel, delayed

    start = {"initializer": _prepare_worker, "initargs": (os.getpid(),)}
    workers = Parallel(
        jobs, return_as="generator" + "_unordered" * (not ordered), batch_size=1, max_nbytes=None, **start
    )
    with _interrupts_held_back():
        return iter(workers(delayed(_in_worker)(function, arguments) for arguments in tasks))


@contextmanager
def _interrupts_held_back() -> Iterator[None]:
    """Workers inherit the blocked signal, so that Ctrl-C during their start reaches only this process."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from joblib.externals.loky.backend import resource_tracker as loky_tracker

    for tracker in (resource_tracker, loky_tracker):  # starting one unblocks the signal
        tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def phase(progress: Progress | None, start: float, stop: float) -> Progress | None:
    """The callback for a part of some work, which reports to that of the whole in hundredths."""
    if progress is None:
        return None
    return lambda done, total: progress(round(100 * (start + (stop - start) * done / total)), 100)


def _prepare_worker(parent: int) -> None:
    """End when the parent does, even if that was during this worker's start. A killed parent cannot see to it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@cache
def _freeze_imports() -> None:
    """joblib collects garbage every second, and need not search the imported modules each time."""
    if multiprocessing.parent_process():
        gc.freeze()


def _in_worker(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    _freeze_imports()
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
