import re
import shlex
from dataclasses import replace
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import calib
from calib import rotations
from calib.boards.board import board_image, read_board
from mocap.data import Detections
from mocap.live import pipeline
from mocap.live.clock import Clock
from mocap.live.detection import Sighting
from mocap.stages.detection import stage

SHRINK = 4  # The videos are this many times smaller than the scene's images.


@pytest.fixture(scope="session")
def blocks(root):
    """The text of a page's code blocks in one language."""

    def read(page, language):
        text = (root / page).read_text(encoding="utf-8")
        return re.findall(rf"^ *```{language}\n(.*?)^ *```", text, re.M | re.S)

    return read


@pytest.fixture(scope="session")
def shell_lines(blocks):
    """The words of each line in a page's shell blocks."""
    return lambda page: [
        shlex.split(line, comments=True)
        for text in blocks(page, "sh")
        for line in text.splitlines()
    ]


@pytest.fixture
def film(monkeypatch, tmp_path):
    """Writes blank videos of a scene, in which the detectors find the scene's own keypoints."""
    views, scale = {}, np.float32([1 / SHRINK, 1 / SHRINK, 1])

    def write(scene, *paths, calibration=None):
        cameras, fps = [], scene.detections.fps
        for path, camera, view in zip(
            paths, scene.rig.cameras, scene.detections.views, strict=True
        ):
            name, size = Path(path).stem, tuple(side // SHRINK for side in camera.size)
            views[name] = replace(view, name=name, size=size, keypoints=view.keypoints[:] * scale)
            cameras.append(
                replace(camera, name=name, size=size, matrix=camera.matrix * scale[:, None])
            )
            blank = np.full(size[::-1], 128, np.uint8)
            _write_video(tmp_path / path, [blank] * len(view.frames), round(fps))
        if calibration:
            calib.write_rig(replace(scene.rig, cameras=tuple(cameras)), tmp_path / calibration)
        names = scene.detections.joint_names

        def detect(sources, *_, **__):
            found = (replace(views[name], path=str(sources[name])) for name in sorted(sources))
            return Detections(joint_names=names, fps=fps, views=tuple(found))

        class LiveDetector:
            joint_names, is_heavy = names, False

            def __init__(self, *settings):
                pass

            def __call__(self, frames):
                return {name: sighting(views[name], frame) for name, frame in frames.items()}

        monkeypatch.setattr(stage, "detect", detect)
        monkeypatch.setattr(pipeline, "LiveDetector", LiveDetector)
        _tick_with_each_step(monkeypatch, fps)

    def sighting(view, frame):
        rows = slice(*view.starts[frame.number : frame.number + 2])
        return Sighting(frame.time, view.keypoints[rows])

    return write


@pytest.fixture
def film_board(command, tmp_path):
    """Writes board/CAMERA.mp4: the printed board near each camera, and then at `middle`."""

    def write(cameras, middle, paper):
        command("calibrate", "print", "--paper", paper, "--out", "printed")
        board, rng = read_board(tmp_path / "printed/board.toml"), np.random.default_rng(0)
        image, pixel = board_image(board, 40), board.square / 40
        corner = -(np.array(image.shape[::-1]) - 1) / 2 * pixel
        on_board = np.array([[pixel, 0, corner[0]], [0, pixel, corner[1]], [0, 0, 1]])
        halfway = Rotation.from_matrix([camera.rotation.T for camera in cameras]).mean().as_matrix()
        places = [(c.rotation.T, c.centre + 1.4 * c.rotation[2]) for c in cameras for _ in range(6)]
        poses = [
            (axes @ rotations.from_vector(rng.normal(0, tilt, 3)), centre + rng.normal(0, 0.15, 3))
            for tilt, group in ((0.3, places), (0.05, [(halfway, middle)] * 4))
            for axes, centre in group
        ]
        for camera in cameras:
            to_image = camera.matrix @ camera.rotation
            planes = (np.column_stack([axes[:, :2], at - camera.centre]) for axes, at in poses)
            photos = [
                cv2.warpPerspective(
                    image, to_image @ plane @ on_board, camera.size, borderValue=255
                )
                for plane in planes
            ]
            _write_video(tmp_path / f"board/{camera.name}.mp4", photos, 1)

    return write


def _write_video(path, images, fps):
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(path, "w", format="mp4") as container:
        height, width = images[0].shape
        stream = container.add_stream("libx264", fps, width=width, height=height)
        stream.options = {"preset": "ultrafast"}
        for image in images:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="gray")))
        container.mux(stream.encode())


def _tick_with_each_step(monkeypatch, fps):
    """Live capture then gets a frame for each step, however busy the machine is."""
    now, step = [1e-3], pipeline.LivePipeline.step

    def step_and_tick(*arguments):
        poses = step(*arguments)
        now[0] += 1 / fps
        return poses

    def restart(clock):
        now[0] = 1e-3

    monkeypatch.setattr(Clock, "__init__", restart)
    monkeypatch.setattr(Clock, "now", lambda _: now[0])
    monkeypatch.setattr(pipeline.LivePipeline, "step", step_and_tick)
