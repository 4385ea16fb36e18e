"""Work on threads, a bounded step ahead of whoever reads the results."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


def in_order(
    work: Callable[[Job], Result], jobs: Iterable[Job], threads: int
) -> Iterator[tuple[Job, Result]]:
    """Each job with its result. The caller's thread makes the jobs, so they may read files."""
    with ThreadPoolExecutor(threads) as pool:
        started = ((job, pool.submit(work, job)) for job in jobs)
        running = deque(islice(started, threads))
        while running:
            job, future = running.popleft()
            result = future.result()
            running.extend(islice(started, 1))
            yield job, result
