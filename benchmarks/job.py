"""The whole job and each of its commands, as processes, from keypoints and from video."""

from __future__ import annotations

import json
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks import pose2sim
from benchmarks.peers import ROOT
from benchmarks.processes import COST_HEADER, Cost, measure, median, mocap
from mocap.commands import console

_PEER_STAGES = {"match": "personAssociation", "triangulate": "triangulation", "refine": "filtering"}
_WRITE_PROJECT = """
import sys, pathlib, benchmarks.pose2sim
benchmarks.pose2sim.write_project(*map(pathlib.Path, sys.argv[1:]))
"""
_SHELF_FRAMES, _SHELF_FPS = 301, 25
_TREADMILL_FRAMES = 100


def start_up(repeats: int) -> None:
    cost = median([mocap("--help") for _ in range(3 * repeats)])
    console.table(("command", *COST_HEADER), [["--help", *cost.cells()]], "Target: under 0.4 s")


def from_keypoints(shelf: Path, repeats: int, method: str) -> None:
    """Shelf, in turn with Pose2Sim's association, triangulation and filtering."""
    given: list[object] = [shelf / "keypoints", "--fps", _SHELF_FPS]
    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as scratch:
        stages = stage_costs(["import", *given], Path(scratch, "stages"), method)
        project = Path(scratch, "project")
        measure(sys.executable, "-c", _WRITE_PROJECT, shelf, project, cwd=ROOT)
        for turn in range(repeats):
            ours.append(mocap("run", *given, "--method", method, "--out", f"{scratch}/{turn}"))
            copy = shutil.copytree(project, Path(scratch, f"project{turn}"))
            theirs.append(measure(*pose2sim.command(list(_PEER_STAGES.values())), cwd=copy))
        inner = json.loads((copy / "seconds.json").read_text())
    peers = {name: f"{peer} {inner[peer]:.2f} s" for name, peer in _PEER_STAGES.items()}
    costs = stages | {"run": median(ours), "Pose2Sim": median(theirs)}
    title = f"\nShelf's keypoints: 5 cameras, {_SHELF_FRAMES} frames, {method}"
    _show(costs, _SHELF_FRAMES, title, peers)
    share = median(ours).seconds / median(theirs).seconds
    console.say(f"mocap run takes {share:.2f} of Pose2Sim's time. Target: at most 0.33.")


def from_video(treadmill: Path, repeats: int, method: str) -> None:
    videos = treadmill / "videos"
    with tempfile.TemporaryDirectory() as scratch:
        stages = stage_costs(["detect", videos], Path(scratch, "stages"), method)
        outs = [Path(scratch, str(turn)) for turn in range(repeats)]
        runs = [mocap("run", videos, "--method", method, "--out", out) for out in outs]
    title = f"\nThe two-person treadmill videos: 4 cameras, {_TREADMILL_FRAMES} frames, {method}"
    _show(stages | {"run": median(runs)}, _TREADMILL_FRAMES, title, {})


def stage_costs(first: list[object], out: Path, method: str) -> dict[str, Cost]:
    """Each command in turn, from `first`, which is detect or import, to the export."""
    commands: list[list[object]] = [
        first,
        ["match"],
        ["triangulate"],
        ["mask"],
        ["complete", "--method", method],
        ["refine"],
        ["report"],
        ["export", "--format", "trc,c3d,bvh,glb,csv"],
    ]
    return {str(command[0]): mocap(*command, "--out", out) for command in commands}


def _show(costs: dict[str, Cost], frames: int, title: str, peers: dict[str, str]) -> None:
    header = ["process", *COST_HEADER, "frames/s", "Pose2Sim, without start-up" if peers else ""]
    rows = [
        [name, *cost.cells(), f"{frames / cost.seconds:.0f}", peers.get(name, "")]
        for name, cost in costs.items()
    ]
    console.table(header, rows, title)
