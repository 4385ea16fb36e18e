"""Single pictures of varied people, poses and views, with what BlazePose makes of each.

They are the training data of the map to joint centres. Only the numbers are kept, in shards.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from calib.camera import Camera
from mocap.body.model import PELVIS_POSITION, without_side
from mocap.body.tree import Tree
from mocap.geometry.vectors import length, unit
from mocap.io.filesystem import atomic_path
from mocap.research.rendering.figure import Figure
from mocap.research.rendering.motions import training_poses
from mocap.research.rendering.picture import (
    Light,
    camera_at,
    draw_people,
    draw_room,
    light_figures,
    projection_matrix,
)
from mocap.stages.detection.blazepose.networks import load_landmarker
from mocap.stages.detection.blazepose.pose import (
    JOINT_NAMES,
    ImagePerson,
    ImagePose,
    body_from_points,
)

SHARD_PICTURES = 480
_POSES_PER_FIGURE, _VIEWS_PER_POSE, _ROOMS = 8, 2, 24
_SIDE = 416  # pixels
# The standard deviations, in degrees, of what is added to a recorded pose. With them a joint's
# angle cannot be guessed from the others, so an unusual gait is not mapped to a usual one.
_POSE_SIGMAS = {
    **dict.fromkeys(("pelvis_list", "lumbar_bending", "hip_adduction"), 4),
    **dict.fromkeys(("pelvis_tilt", "lumbar_extension", "lumbar_rotation"), 5),
    **dict.fromkeys(("girdle_protraction", "girdle_elevation"), 4),
    **dict.fromkeys(("hip_flexion", "hip_rotation", "subtalar_angle", "arm_add"), 8),
    **dict.fromkeys(("neck_extension", "neck_rotation", "wrist_dev", "arm_flex", "arm_rot"), 10),
    **dict.fromkeys(("knee_angle", "ankle_angle", "elbow_flex"), 13),
    "wrist_flex": 15,
    "pro_sup": 30,
}
# Recorded people seldom stand straight, so these angles are reduced in some of each figure's poses.
_UPRIGHT_POSES = 2
_STANCE = (
    "pelvis_tilt",
    *(
        joint + side
        for joint in ("hip_flexion", "knee_angle", "ankle_angle")
        for side in ("_l", "_r")
    ),
)
_BLURRED_SHARE, _BLUR_METRES = 0.25, 0.01  # The blur is of the pelvis; the limbs' is larger.
_REGION_JITTER = 0.03  # radii


@dataclass(frozen=True, eq=False)
class Stills:
    """BlazePose's landmarks beside the truth, for its JOINT_NAMES in N pictures."""

    landmarks: np.ndarray  # [N, 2, J, 6] as in `View`, of the full and the heavy network
    truth: np.ndarray  # [N, J, 3] pixels, and metres behind the mid-hip; NaN where undefined
    metres_per_pixel: np.ndarray  # [N] at the mid-hip
    projection: np.ndarray  # [N, 3, 4] from ground axes to pixels. Each pose has two views in a row


def render_stills(data: Path, folder: Path, shards: int) -> list[Path]:
    """Render those of the shards that `folder` lacks, and return the files of all."""
    poses_file = folder / "poses.npy"
    if not poses_file.exists():
        with atomic_path(poses_file) as partial, partial.open("wb") as file:
            np.save(file, training_poses(data))
    poses = np.load(poses_file)
    full, heavy = load_landmarker(), load_landmarker(heavy=True)
    paths = [folder / f"{number:04}.npz" for number in range(shards)]
    for number, path in enumerate(paths):
        if path.exists():
            continue
        rows, rng = [], np.random.default_rng([0, number])
        for image, truth, *camera in pictures(poses, rng):
            body = body_from_points(truth[:, :2])
            if body is None:
                continue
            # As in tracking, each crop follows a region that a network predicted.
            jitter = rng.normal(0, _REGION_JITTER * np.hypot(*np.ptp(body.region, axis=0)), (2, 2))
            (first,) = full.estimate(image, [(ImagePerson(body.points, body.region + jitter), [])])
            (second,) = heavy.estimate(image, [(first, [])])
            rows.append(([_landmarks(first), _landmarks(second)], truth, *camera))
        with atomic_path(path) as partial, partial.open("wb") as file:
            np.savez(file, *(np.array(column, np.float32) for column in zip(*rows, strict=True)))
    return paths


def read_stills(paths: list[Path]) -> Stills:
    shards = [list(np.load(path).values()) for path in paths]
    return Stills(*map(np.concatenate, zip(*shards, strict=True)))


def _landmarks(pose: ImagePose) -> np.ndarray:
    return np.column_stack([pose.points, pose.confidence, pose.relative])


def pictures(
    poses: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, float, np.ndarray]]:
    """Yield one shard's images, each with its row of the other arrays of `Stills`."""
    hips = [JOINT_NAMES.index(name) for name in ("left_hip", "right_hip")]
    rooms = [draw_room(_draw_camera(np.eye(3), rng), rng) for _ in range(_ROOMS)]
    for _ in range(SHARD_PICTURES // _POSES_PER_FIGURE // _VIEWS_PER_POSE):
        figure = Figure.draw(rng)
        tree, names = figure.body.model.tree, figure.body.model.names
        known = [index for index, name in enumerate(JOINT_NAMES) if name in names]
        own = rng.choice(poses, _POSES_PER_FIGURE)
        own[:_UPRIGHT_POSES, np.isin(tree.coordinates, _STANCE)] *= rng.uniform(0, 0.6)
        own += _pose_noise(tree, rng, _POSES_PER_FIGURE)
        own[:, tree.columns(PELVIS_POSITION)] = 0
        own = figure.on_floor(own.clip(tree.lower, tree.upper), np.arange(len(own)), each=True)
        for pose in own:
            (points,) = figure.points(pose[None], tuple(JOINT_NAMES[index] for index in known))
            instants, light = [pose], Light.draw(rng)
            if rng.random() < _BLURRED_SHARE:
                step = _pose_noise(tree, rng, 1)[0] * rng.uniform(0, 0.3)
                step[tree.columns(PELVIS_POSITION)] = rng.normal(0, _BLUR_METRES, 3)
                instants += [pose - step, pose + step]
            meshes = [light_figures([figure], [instant], light) for instant in instants]
            for _ in range(_VIEWS_PER_POSE):
                camera, truth = _draw_camera(points, rng), np.full((len(JOINT_NAMES), 3), np.nan)
                truth[known] = np.column_stack(
                    [camera.project(points), points @ camera.rotation[2]]
                )
                depth = truth[hips, 2].mean()
                truth[:, 2] -= depth
                image = draw_people(rooms[rng.integers(_ROOMS)], camera, meshes)
                scale = (depth + camera.translation[2]) / camera.focal
                yield _degrade(image, rng), truth, scale, projection_matrix(camera)


def _pose_noise(tree: Tree, rng: np.random.Generator, count: int) -> np.ndarray:
    sigmas = np.radians([_POSE_SIGMAS.get(without_side(name), 0) for name in tree.coordinates])
    return rng.normal(0, sigmas, (count, len(sigmas))) * rng.uniform(0.2, 1.3, (count, 1))


def _draw_camera(points: np.ndarray, rng: np.random.Generator) -> Camera:
    """A camera from any side that frames these points, mostly from a tripod's height."""
    target = (points.min(axis=0) + points.max(axis=0)) / 2
    distance, heading = np.exp(rng.uniform(np.log(2), np.log(7))), rng.uniform(0, 2 * np.pi)
    height = rng.uniform(0.6, 1.8) if rng.random() < 0.7 else rng.uniform(1.8, 3.5)
    centre = target * [1, 0, 1] + [distance * np.cos(heading), height, distance * np.sin(heading)]
    across = length(np.cross(points - centre, unit(target - centre)))
    focal = _SIDE / 2 * rng.uniform(0.6, 0.72) / (across / length(points - centre)).max()
    return camera_at("still", centre, target, focal=focal, size=(_SIDE, _SIDE))


def _degrade(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Lower the resolution of some pictures, and compress them all."""
    if rng.random() < 0.25:
        scale = rng.uniform(0.4, 1)
        image = cv2.resize(cv2.resize(image, None, fx=scale, fy=scale), (_SIDE, _SIDE))
    _, packed = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(50, 96))])
    return np.asarray(cv2.imdecode(packed, cv2.IMREAD_COLOR))
