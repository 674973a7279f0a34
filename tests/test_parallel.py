"""The workers that share a task list."""

import atexit
import os
import platform
import time

import pytest

from idcontrol._parallel import in_parallel


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is trimmed")
def test_freed_memory_does_not_make_joblib_replace_a_worker():
    pytest.importorskip("psutil", reason="joblib watches the workers' memory through it")

    def leave_holes_in_the_heap():
        blocks = [b"x" * 50_000 for _ in range(10_000)]
        atexit.register(len, blocks[::100])  # a few stay in use, so that the heap cannot simply shrink
        time.sleep(1.1)  # joblib looks once a second
        return os.getpid()

    in_parallel(lambda: time.sleep(0.5), [()] * 4, 2)  # a worker's first task sets what joblib compares with
    assert len(set(in_parallel(leave_holes_in_the_heap, [()] * 4, 2))) <= 2
