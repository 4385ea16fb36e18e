"""`mocap batch` on a real scheduler with two worker processes, all on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

import mocap
from mocap.pipeline.batch import cluster, worker
from mocap.pipeline.batch.analyses import Analyses
from mocap.pipeline.config import make_request


@pytest.fixture
def study(small_take, tmp_path):
    """Three takes that share the study's calibration; one of them has a broken file."""
    study = tmp_path / "study"
    for name in ("a", "b", "[bad]"):
        shutil.copytree(small_take / "keypoints", study / "day" / name / "keypoints")
    shutil.copy(small_take / "calibration.toml", study)
    broken = next((study / "day" / "[bad]" / "keypoints").iterdir())
    broken.write_text(broken.read_text().replace("[[", "[[oops", 1))
    return study


@pytest.fixture
def scheduler():
    """A scheduler with no workers, and a client of it."""
    loopback = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", **loopback) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def workers(scheduler, tmp_path):
    """Two worker processes by name, with no nanny to bring them back."""
    start = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler.address]
    start += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", "127.0.0.1"]
    start += ["--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path / "dask"]
    processes = {
        n: subprocess.Popen([*start, "--name", n], stderr=subprocess.DEVNULL) for n in "xy"
    }
    try:
        scheduler.wait_for_workers(2, timeout=300)
        yield processes
    finally:
        for process in processes.values():
            process.kill()
            process.wait()


def kill_the_worker_that_writes(scheduler, workers, out):
    """Once a take has its first stage file and not yet its last, kill the worker that has it."""
    deadline = time.monotonic() + 300
    while not (out / "detections.h5").exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    [victim] = [
        process
        for process in workers.values()
        if any(Path(f.path) == out / ".lock" for f in psutil.Process(process.pid).open_files())
    ]
    victim.kill()
    return (out / "report.html").exists()


def test_a_study_outlives_a_worker_and_a_bad_take(
    command, study, scheduler, workers, small_take, same_arrays, tmp_path
):
    batch = ["batch", study, "--scheduler", scheduler.scheduler.address, "--method", "classical"]
    batch += ["--fps", "30"]
    out = tmp_path / "mocap-out" / "day"
    with ThreadPoolExecutor() as pool:
        was_finished = pool.submit(kill_the_worker_that_writes, scheduler, workers, out / "a")
        first = command(*batch, status=1)
    assert not was_finished.result()
    assert len(scheduler.nthreads()) == 1
    assert "1 of 3 takes failed" in first.err and "day/[bad]: " in first.err
    rows = [line.split()[:3] for line in first.out.splitlines() if line.startswith("day/")]
    assert rows == [["day/[bad]", "failed", "-"], ["day/a", "done", "2"], ["day/b", "done", "2"]]
    same_arrays(
        out / "a" / "refined.h5", mocap.run(small_take, "alone", method="classical", fps=30)
    )

    stamps = {file: file.stat().st_mtime_ns for file in out.glob("[ab]/*.h*")}
    shutil.copytree(small_take / "keypoints", study / "day/[bad]/keypoints", dirs_exist_ok=True)
    second = command(*batch).out
    assert "day/[bad]: done" in second and second.count(": up to date") == 2
    assert len(stamps) == 16
    assert stamps == {file: file.stat().st_mtime_ns for file in stamps}


def test_each_camera_is_a_task_and_the_take_waits_for_all(touch, small_take, tmp_path, monkeypatch):
    names = [file.stem for file in sorted((small_take / "keypoints").iterdir())]
    touch(*(f"study/{take}/{name}.mp4" for take in ("good", "bad") for name in names))
    shutil.copy(small_take / "calibration.toml", tmp_path / "study")
    log = tmp_path / "log"

    def detect_camera(graph, camera, footage):
        with log.open("a") as file:
            file.write(f"{footage.parent.name} {camera}\n")
        if (footage.parent.name, camera) == ("bad", names[1]):
            raise ZeroDivisionError("unforeseen")

    def finish(job):
        return worker.Outcome("done", notes=tuple(log.read_text().splitlines()))

    monkeypatch.setattr(worker, "detect_camera", detect_camera)
    monkeypatch.setattr(worker, "finish", finish)
    request, study = make_request("run", None, {}), tmp_path / "study"
    rest = request, Analyses.of(request, 1), {}
    jobs = [worker.Job(n, study / n, study, tmp_path / n, *rest) for n in ("bad", "good")]
    monkeypatch.setattr(cluster, "usable_cores", lambda: 6)
    environment = dict(os.environ)
    with cluster.connect(None, 2, len(jobs)) as client:
        assert list(client.run(lambda: os.environ["OMP_NUM_THREADS"]).values()) == ["3", "3"]
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", client.cluster.scheduler.http_server.port))
        outcomes = {job.name: outcome for job, outcome in cluster.run_jobs(client, jobs)}
    assert dict(os.environ) == environment
    assert outcomes["bad"].error == "ZeroDivisionError: unforeseen"
    assert {f"good {name}" for name in names} <= set(outcomes["good"].notes)
