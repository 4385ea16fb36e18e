"""The whole job and each of its commands, as processes, from keypoints and from video."""

from __future__ import annotations

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks import pose2sim
from benchmarks.peers import ROOT
from benchmarks.processes import COST_HEADER, Cost, measure, median, mocap
from benchmarks.results import publish

_TOPIC = "Speed and memory"
_POSE2SIM_HAMPEL = {"Pose2Sim, defaults": True, "Pose2Sim, Hampel filter off": False}
_SHELF_FRAMES, _SHELF_FPS = 301, 25
_TREADMILL_FRAMES = 100


def time_start_up(repeats: int) -> None:
    cost = median([mocap("--help") for _ in range(3 * repeats)])
    publish(_TOPIC, "Start-up", ("command", *COST_HEADER), [["`mocap --help`", *cost.cells()]])


def time_keypoints(shelf: Path, repeats: int, method: str) -> None:
    """Time `mocap run` and Pose2Sim in turns, each one process from Shelf's files to its own."""
    inputs: list[object] = [shelf / "keypoints", "--fps", _SHELF_FPS]
    runs: dict[str, list[Cost]] = {name: [] for name in ("run", *_POSE2SIM_HAMPEL)}
    with tempfile.TemporaryDirectory() as scratch:
        stages = time_stages(["import", *inputs], Path(scratch, "stages"), method)
        project = Path(scratch, "project")
        measure(sys.executable, "-m", "benchmarks.pose2sim", shelf, project, cwd=ROOT)
        for repeat in range(repeats):
            out = Path(scratch, str(repeat))
            runs["run"].append(mocap("run", *inputs, "--method", method, "--out", out))
            for name, hampel in _POSE2SIM_HAMPEL.items():
                copy = shutil.copytree(project, Path(scratch, f"project-{repeat}-{hampel}"))
                runs[name].append(measure(*pose2sim.command(hampel=hampel), cwd=copy))
    costs = stages | {name: median(repeated) for name, repeated in runs.items()}
    shares = (f"{costs['run'].seconds / costs[name].seconds:.2f}" for name in _POSE2SIM_HAMPEL)
    note = (
        f"Each row is one whole process on Shelf's keypoints: 5 cameras, {_SHELF_FRAMES} frames, "
        f"`--method {method}`. `run` takes {' and '.join(shares)} of Pose2Sim's two times."
    )
    _show(costs, _SHELF_FRAMES, "From keypoints, beside Pose2Sim", note)


def time_video(treadmill: Path, repeats: int, method: str) -> None:
    videos = treadmill / "videos"
    with tempfile.TemporaryDirectory() as scratch:
        stages = time_stages(["detect", videos], Path(scratch, "stages"), method)
        outs = [Path(scratch, str(repeat)) for repeat in range(repeats)]
        runs = [mocap("run", videos, "--method", method, "--out", out) for out in outs]
    note = f"`treadmill-two`: 4 cameras, {_TREADMILL_FRAMES} frames, `--method {method}`."
    _show(stages | {"run": median(runs)}, _TREADMILL_FRAMES, "Each stage, from video", note)


def time_stages(first: list[object], out: Path, method: str) -> dict[str, Cost]:
    """Time each command, from `first`, which is detect or import, to the export."""
    commands: list[list[object]] = [
        first,
        ["match"],
        ["triangulate"],
        ["mask"],
        ["complete", "--method", method],
        ["refine"],
        ["fit"],
        ["report"],
        ["export", "--format", "trc,c3d,bvh,glb,csv"],
    ]
    return {str(command[0]): mocap(*command, "--out", out) for command in commands}


def _show(costs: dict[str, Cost], frames: int, title: str, note: str) -> None:
    rows = [[name, *cost.cells(), f"{frames / cost.seconds:.0f}"] for name, cost in costs.items()]
    publish(_TOPIC, title, ["process", *COST_HEADER, "frames/s"], rows, note)
