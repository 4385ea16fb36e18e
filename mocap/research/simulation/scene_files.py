"""Writing a simulated scene as MMPose JSON keypoints and a TOML calibration."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from calib.formats import write_rig
from mocap.data import View
from mocap.io.filesystem import atomic_path
from mocap.research.simulation.scene import Scene, simulate


def write_demo_take(folder: Path, seed: int) -> float:
    """Write the demo's synthetic take, and return its frame rate."""
    scene = simulate(people=2, cameras=4, seconds=6, seed=seed)
    write_take(scene, folder)
    return scene.detections.fps


def write_take(scene: Scene, folder: Path, rows: Sequence[int] | None = None) -> None:
    """Write keypoints/ and calibration.toml. `rows` lists the scene's frames to write, in order."""
    names = dict(enumerate(scene.detections.joint_names))
    for view in scene.detections.views:
        frames = list(_format_instances(view))
        path = folder / "keypoints" / f"{view.name}.json"
        with atomic_path(path) as partial, partial.open("w") as file:
            file.write(f'{{"meta_info": {json.dumps({"keypoint_id2name": names})},\n')
            file.write('"instance_info": [')
            for number, row in enumerate(range(len(frames)) if rows is None else rows, 1):
                comma = "," if number > 1 else ""
                file.write(f'{comma}\n{{"frame_id": {number}, "instances": {frames[row]}}}')
            file.write("]}\n")
    write_rig(scene.rig, folder / "calibration.toml")


def _format_instances(view: View) -> Iterator[str]:
    """Yield each frame's people as JSON."""
    keypoints = np.nan_to_num(view.keypoints[:].astype(float)).round(2)
    for people in np.split(keypoints, view.starts[1:-1]):
        yield json.dumps(
            [{"keypoints": p[:, :2].tolist(), "keypoint_scores": p[:, 2].tolist()} for p in people]
        )
