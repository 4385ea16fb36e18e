"""The stills part of benchmarks.quality: single instants of six rendered people in five views."""

from __future__ import annotations

import sys
from pathlib import Path

import cv2
import numpy as np

import mocap
from benchmarks.results import publish
from calib import Rig, read_rig, write_rig
from mocap.body.model import PELVIS_POSITION
from mocap.geometry.vectors import Y_UP, length
from mocap.research.rendering.figure import Figure
from mocap.research.rendering.motions import training_poses
from mocap.research.rendering.picture import Light, camera_at, draw_people, draw_room, light_figures
from mocap.skeleton import LIMB_JOINTS

_LEVELS = ("balanced", "best")
_SCENES, _PEOPLE, _VIEWS = 8, 6, 5
_HALF_FLOOR, _MIN_SPACING, _CAMERA_DISTANCE = 1.4, 0.85, 4.3  # metres
_MIN_SHOULDER_HEIGHT = 1.0  # metres: nobody lies or sits on the floor
_MAX_ERROR = 0.3  # metres: a person who is further off is lost, and a joint counts as so far


def render_scene(poses: np.ndarray, folder: Path, rng: np.random.Generator) -> None:
    """Write an image folder for each camera, the calibration and the true limb joints."""
    figures = [Figure.draw(rng) for _ in range(_PEOPLE)]
    places: list[np.ndarray] = []
    chosen, truth = [], []
    while len(places) < _PEOPLE:
        figure, place = figures[len(places)], rng.uniform(-_HALF_FLOOR, _HALF_FLOOR, 2)
        tree, pose = figure.body.model.tree, rng.choice(poses, 1)
        pose[:, tree.columns(PELVIS_POSITION)] = place[0], 0, place[1]
        pose[:, tree.columns(("pelvis_rotation",))] = rng.uniform(-np.pi, np.pi)
        pose = figure.on_floor(pose, np.arange(1), each=True)
        is_free = all(length(place - other) > _MIN_SPACING for other in places)
        if is_free and figure.points(pose, ("left_shoulder",))[0, 0, 1] > _MIN_SHOULDER_HEIGHT:
            places.append(place)
            chosen.append(pose[0])
            truth.append(figure.points(pose, LIMB_JOINTS)[0])
    mesh, cameras = light_figures(figures, chosen, Light.draw(rng)), []
    for view in range(_VIEWS):
        turn = _CAMERA_DISTANCE * np.exp(1j * rng.normal(2 * np.pi * view / _VIEWS, 0.15))
        centre, target = np.array([turn.real, rng.uniform(1.4, 2.6), turn.imag]), np.array(Y_UP)
        cameras.append(
            camera := camera_at(f"cam{view}", centre, target, focal=900, size=(1280, 720))
        )
        (folder / camera.name).mkdir(parents=True, exist_ok=True)
        image = draw_people(draw_room(camera, rng), camera, [mesh])
        cv2.imwrite(str(folder / camera.name / "0.jpg"), image[..., ::-1])
    write_rig(Rig(tuple(cameras), metric=True, up=np.array(Y_UP)), folder / "calibration.toml")
    np.save(folder / "truth.npy", truth)


def measure_errors(folder: Path, level: str) -> np.ndarray:
    """[people, limb joints] metres from each true person to the nearest triangulated one."""
    rig, settings = read_rig(folder / "calibration.toml"), mocap.DetectSettings(quality=level)
    found = mocap.detect(folder, settings, rig=rig, fps=25)
    motion = mocap.triangulate(mocap.match(found, rig, up="y"))
    joints = [motion.joint_names.index(name) for name in LIMB_JOINTS]
    points = np.array([track.positions[:][0, joints] for track in motion.people.values()])
    errors = np.fmin(length(points - np.load(folder / "truth.npy")[:, None]), _MAX_ERROR)
    return errors[np.arange(_PEOPLE), errors.mean(2).argmin(1)]


def main() -> None:
    data, out = map(Path, sys.argv[1:])
    scenes = [out / f"crowd-{number}" for number in range(_SCENES)]
    if missing := [scene for scene in scenes if not (scene / "truth.npy").exists()]:
        poses = training_poses(data)
        for scene in missing:
            render_scene(poses, scene, np.random.default_rng([2, scenes.index(scene)]))
    errors = np.array([np.vstack([measure_errors(s, level) for s in scenes]) for level in _LEVELS])
    is_found = np.median(errors, axis=2) < _MAX_ERROR
    means = 1000 * errors[:, is_found.all(0)].mean((1, 2))
    publish(
        "Detection",
        "Still images of a crowd",
        ["", *(f"`{level}`" for level in _LEVELS)],
        [
            [f"people found, of {is_found.shape[1]}", *is_found.sum(1)],
            ["limb joints of those whom both find, mm", *(f"{mean:.1f}" for mean in means)],
        ],
        f"{_SCENES} rendered instants of {_PEOPLE} people in {_VIEWS} views, triangulated.",
        "python -m benchmarks.quality stills",
    )


if __name__ == "__main__":
    main()
