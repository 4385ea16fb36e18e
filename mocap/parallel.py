"""An ordered, lazy parallel map on a thread pool."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Job = TypeVar("Job")
Output = TypeVar("Output")


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(
    work: Callable[[Job], Output], jobs: Iterable[Job], threads: int
) -> Iterator[tuple[Job, Output]]:
    """Yield each job with its result, in order, running at most `threads` jobs ahead.

    `jobs` is iterated on the caller's thread, so it may read from open files.
    """
    with ThreadPoolExecutor(threads) as pool:
        submitted = ((job, pool.submit(work, job)) for job in jobs)
        running = deque(islice(submitted, threads))
        while running:
            job, future = running.popleft()
            result = future.result()
            running.extend(islice(submitted, 1))
            yield job, result
