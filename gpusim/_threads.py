"""The threads that run batches. They are kept between calls, since starting one costs as much as a small call."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

_MOST_THREADS = 2**16  # a thread is started only when none is idle, so that no task ever waits for another


@functools.cache
def thread_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, "gpusim")


if hasattr(os, "register_at_fork"):  # a forked process has the pool, but none of its threads
    os.register_at_fork(after_in_child=thread_pool.cache_clear)
