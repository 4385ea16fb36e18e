"""How time and peak memory grow with frames, cameras and people, on simulated keypoints."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.job import time_stages
from benchmarks.peers import ROOT
from benchmarks.processes import COST_HEADER, Cost, measure, mocap
from benchmarks.results import publish

_TOPIC = "Speed and memory"
FPS = 30
HOUR = 3600 * FPS
CAMERAS, PEOPLE = 5, 4


def scale_frames(frames: int, method: str) -> None:
    """Time each command on a take, and on one a tenth as long."""
    short, long = (_time_commands(length, method) for length in (frames // 10, frames))
    rows = [
        [
            name,
            *short[name].cells(),
            *cost.cells(),
            f"{cost.seconds / short[name].seconds:.1f}",
            f"{cost.megabytes / short[name].megabytes:.2f}",
        ]
        for name, cost in long.items()
    ]
    note = (
        f"{frames // 10:,} frames, then {frames:,}: {CAMERAS} cameras, {PEOPLE} people, "
        f"{method}. Targets: at most 11 times the time, 1.3 times the memory."
    )
    header = ("command", *COST_HEADER, *COST_HEADER, "time x", "memory x")
    publish(_TOPIC, "Growth with frames", header, rows, note, "python -m benchmarks frames")


def time_an_hour(method: str) -> None:
    with _simulated_take(HOUR, CAMERAS, PEOPLE) as (take, out):
        costs = time_stages(["import", take, "--fps", FPS], out, method)
    note = f"{CAMERAS} cameras, {PEOPLE} people, {FPS} fps, {method}. Target: under 1500 MB."
    rows = [[name, *cost.cells()] for name, cost in costs.items()]
    publish(_TOPIC, "An hour", ("command", *COST_HEADER), rows, note, "python -m benchmarks hour")


def scale_cameras_and_people(frames: int, sizes: list[tuple[int, int]], method: str) -> None:
    rows = []
    for cameras, people in sizes:
        with _simulated_take(frames, cameras, people) as (take, out):
            cost = mocap("run", take, "--fps", FPS, "--method", method, "--out", out)
        rows.append([cameras, people, *cost.cells(), f"{frames / cost.seconds:.0f}"])
    header = ("cameras", "people", *COST_HEADER, "frames/s")
    note = f"`mocap run` on {frames:,} frames of simulated keypoints, {method}."
    publish(_TOPIC, "Cameras and people", header, rows, note, "python -m benchmarks sizes")


def _time_commands(frames: int, method: str) -> dict[str, Cost]:
    with _simulated_take(frames, CAMERAS, PEOPLE) as (take, out):
        costs = time_stages(["import", take, "--fps", FPS], out, method)
        whole = mocap("run", take, "--fps", FPS, "--method", method, "--out", out, "--force")
        return costs | {"run": whole}


@contextmanager
def _simulated_take(frames: int, cameras: int, people: int) -> Iterator[tuple[Path, Path]]:
    """Write a simulated take, and yield its folder and one for the results."""
    with tempfile.TemporaryDirectory() as folder:
        take = Path(folder, "take")
        measure(
            sys.executable,
            "-m",
            "benchmarks.simulated_take",
            take,
            frames,
            cameras,
            people,
            cwd=ROOT,
        )
        yield take, Path(folder, "out")
