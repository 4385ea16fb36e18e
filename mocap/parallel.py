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
    """The cores that this process may use, by its affinity, its container and OMP_NUM_THREADS."""
    from loky import cpu_count

    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cpu_count(), int(limit)) if limit.isdecimal() and int(limit) else cpu_count()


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
