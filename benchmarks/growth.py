"""How time and peak memory grow with frames, cameras and people, on simulated keypoints."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.job import stage_costs
from benchmarks.peers import ROOT
from benchmarks.processes import COST_HEADER, Cost, measure, mocap
from mocap.commands import console

FPS = 30
HOUR = 3600 * FPS
CAMERAS, PEOPLE = 5, 4


def with_frames(frames: int, method: str) -> None:
    """Each command on a take, and on one a tenth as long."""
    short, long = (_each_command(length, method) for length in (frames // 10, frames))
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
    title = (
        f"\n{frames // 10:,} frames, then {frames:,}: {CAMERAS} cameras, {PEOPLE} people, "
        f"{method}. Targets: at most 11 times the time, 1.3 times the memory"
    )
    console.table(("command", *COST_HEADER, *COST_HEADER, "time x", "memory x"), rows, title)


def an_hour(method: str) -> None:
    with _take(HOUR, CAMERAS, PEOPLE) as (take, out):
        costs = stage_costs(["import", take, "--fps", FPS], out, method)
    title = f"\nAn hour: {CAMERAS} cameras, {PEOPLE} people, {method}. Target: under 1500 MB"
    rows = [[name, *cost.cells()] for name, cost in costs.items()]
    console.table(("command", *COST_HEADER), rows, title)


def with_cameras_and_people(frames: int, sizes: list[tuple[int, int]], method: str) -> None:
    rows = []
    for cameras, people in sizes:
        with _take(frames, cameras, people) as (take, out):
            cost = mocap("run", take, "--fps", FPS, "--method", method, "--out", out)
        rows.append([cameras, people, *cost.cells(), f"{frames / cost.seconds:.0f}"])
    title = f"\nmocap run on {frames:,} frames, {method}"
    console.table(("cameras", "people", *COST_HEADER, "frames/s"), rows, title)


def _each_command(frames: int, method: str) -> dict[str, Cost]:
    with _take(frames, CAMERAS, PEOPLE) as (take, out):
        costs = stage_costs(["import", take, "--fps", FPS], out, method)
        whole = mocap("run", take, "--fps", FPS, "--method", method, "--out", out, "--force")
        return costs | {"run": whole}


@contextmanager
def _take(frames: int, cameras: int, people: int) -> Iterator[tuple[Path, Path]]:
    """A take's folder, and one for its results."""
    with tempfile.TemporaryDirectory() as folder:
        take = Path(folder, "take")
        measure(sys.executable, "-m", "benchmarks.takes", take, frames, cameras, people, cwd=ROOT)
        yield take, Path(folder, "out")
