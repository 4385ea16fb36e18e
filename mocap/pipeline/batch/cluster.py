"""Schedule a study's takes, and their cameras, on the workers of a Dask cluster."""

from __future__ import annotations

import logging
import os
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import psutil
from distributed import Client, KilledWorker, LocalCluster, as_completed

from mocap.errors import MocapError
from mocap.parallel import usable_cores
from mocap.pipeline.batch import worker
from mocap.pipeline.batch.worker import Job, Outcome
from mocap.pipeline.errors import USER_ERRORS, error_message

# The memory per worker leaves a margin over the peaks in docs/results.md. A take has a
# task per camera, so more workers than a typical rig has cameras would mostly idle.
_WORKER_BYTES = 1.5e9
_WORKERS_PER_TAKE = 4
_CONNECT_SECONDS = 15  # This is enough for a busy scheduler, and a wrong address fails soon.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)
# Dask's HTTP servers answer any Host header, so a web page could read them. We use none of them.
_NO_HTTP = {f"distributed.{node}.http.routes": list[str]() for node in ("scheduler", "worker")}


@contextmanager
def connect(scheduler: str | None, workers: int | None, takes: int) -> Iterator[Client]:
    """Yield a client of the given scheduler, or of a new cluster on the loopback interface."""
    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise MocapError(
                f"No Dask scheduler answers at {scheduler} ({error}). Check the address, or leave "
                "`scheduler=` out to run on this machine."
            ) from error
        with client:
            yield client
        return
    workers_that_fit = max(int(psutil.virtual_memory().available // _WORKER_BYTES), 1)
    workers = workers or min(usable_cores(), workers_that_fit, _WORKERS_PER_TAKE * takes)
    limits = dict.fromkeys(_THREAD_VARIABLES, str(max(usable_cores() // workers, 1)))
    with (
        _environment(limits),
        dask.config.set(_NO_HTTP),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,  # The stages bound their own memory, and Dask has nothing to spill.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.scheduler.http_server.stop()
        client.run(lambda dask_worker: dask_worker.http_server.stop())
        yield client


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    """Set variables for the workers to inherit. Afterwards undo those, and the ones Dask sets."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def run_jobs(client: Client, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
    """Yield each take with its outcome, as it finishes.

    A take is planned first, then each camera is detected in a task of its own, and a last task
    runs the other stages. Dask gives a lost worker's task to another worker.
    """
    pending = as_completed(loop=client.loop)
    submitted: dict[Any, tuple[int, Callable[..., Any]]] = {}
    cameras_left: Counter[int] = Counter()
    outcomes: dict[int, Outcome] = {}

    def submit(index: int, task: Callable[..., Any], *arguments: Any) -> None:
        key = f"{task.__name__}-{uuid.uuid4().hex}"
        future = client.submit(_run_task, _Call(task, arguments), key=key, priority=-index)
        submitted[future.key] = index, task
        pending.add(future)

    for index, job in enumerate(jobs):
        submit(index, worker.plan_detection, job)
    for future in pending:
        (index, task), result = submitted.pop(future.key), _fetch_result(future)
        if task is worker.detect_camera:
            cameras_left[index] -= 1
        if isinstance(result, worker.DetectionPlan):
            cameras_left[index] = len(result.cameras)
            for camera, footage in result.cameras.items():
                submit(index, worker.detect_camera, result.graph, camera, footage)
        elif isinstance(result, Outcome):
            outcomes.setdefault(index, result)
        if cameras_left[index]:
            continue
        if index in outcomes:
            yield jobs[index], outcomes.pop(index)
        else:
            submit(index, worker.finish, jobs[index])


class _Call:
    """Hides a task's arguments from Dask, which would traverse and rebuild their dataclasses."""

    def __init__(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.task, self.arguments = task, arguments


def _run_task(call: _Call) -> Any:
    try:
        return call.task(*call.arguments)
    except USER_ERRORS as error:
        return Outcome("failed", error=error_message(error))


def _fetch_result(future: Any) -> Any:
    try:
        return future.result()
    except KilledWorker:
        error = "Its worker died each time. Give the workers more memory or time, and run again."
    except Exception as exception:  # Whatever goes wrong in one take must not stop the others.
        error = f"{type(exception).__name__}: {exception}"
    finally:
        future.release()
    return Outcome("failed", error=error)
