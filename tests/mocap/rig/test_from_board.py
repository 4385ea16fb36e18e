from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from calib import Rig, find_calibration, read_rig, rotations, write_rig
from calib.boards.board import board_image, read_board
from calib.formats import read_intrinsics
from mocap.research.simulation.camera_ring import look_at_camera


def spacing(rig):
    return pdist([camera.centre for camera in rig.cameras])


def photograph(camera, board, rotation, position):
    """The printed board, face up in a Z-up world, then turned and moved."""
    image, pixel = board_image(board, 60), board.square / 60
    corner = -(np.array(image.shape[::-1]) - 1) / 2 * pixel
    on_board = np.array([[pixel, 0, corner[0]], [0, -pixel, -corner[1]], [0, 0, 1]])
    pose = camera.rotation @ np.column_stack([rotation[:, :2], position - camera.centre])
    return cv2.warpPerspective(image, camera.matrix @ pose @ on_board, camera.size, borderValue=255)


def test_print_film_calibrate(tmp_path, command):
    command("calibrate", "print", "--paper", "a1")
    board = read_board(tmp_path / "mocap-out" / "board.toml")
    positions = {"left": (0.5, -0.5, 1.2), "right": (-0.6, -0.4, 1.1)}
    rig = Rig(
        tuple(
            look_at_camera(n, np.array(p), np.zeros(3), 600, (640, 480))
            for n, p in positions.items()
        )
    )
    moves = np.random.default_rng(0).normal(0, [0.25] * 3 + [0.06] * 3, (8, 6))
    moves[0] = 0
    for camera in rig.cameras:
        (tmp_path / "wave" / camera.name).mkdir(parents=True)
        for n, move in enumerate(moves):
            photo = photograph(camera, board, rotations.from_vector(move[:3]), move[3:])
            cv2.imwrite(str(tmp_path / "wave" / camera.name / f"{n}.png"), photo)

    assert "RMS px" in command("calibrate", "board", "wave", "--floor").out
    found = read_rig(find_calibration(tmp_path / "take" / "videos", tmp_path / "mocap-out"))
    assert found.metric and found.up.tolist() == [0, 0, 1]
    assert spacing(found) == pytest.approx(spacing(rig), rel=0.01)
    assert [c.centre[2] for c in found.cameras] == pytest.approx([1.2, 1.1], rel=0.02)

    command("calibrate", "intrinsics", "wave", "--cameras", "left")
    lens = read_intrinsics(tmp_path / "mocap-out" / "intrinsics.toml").cameras[0]
    assert lens.focal == pytest.approx(600, rel=0.02)
    wrong = ["--charuco", "3x3", "--square", "5cm", "--dictionary", "7x7_50", "--cameras", "left"]
    assert "none of the images" in command("calibrate", "intrinsics", "wave", *wrong, status=1).err


def test_convert_gives_metres_and_keeps_what_it_replaces(tmp_path, command, small_scene):
    write_rig(replace(small_scene.rig.transformed(1000), metric=False), tmp_path / "mm.toml")
    assert "names no unit" in command("calibrate", "convert", "mm.toml", "a.toml").err
    command("calibrate", "convert", "mm.toml", "easy", "--format", "easymocap", "--units", "mm")
    command("calibrate", "convert", "easy", "a.toml", "--up", "y")
    rig = read_rig(tmp_path / "a.toml")
    assert rig.metric and rig.up.tolist() == [0, 1, 0]
    assert spacing(rig) == pytest.approx(spacing(small_scene.rig))
    assert not read_rig(tmp_path / "a.toml.old1").metric
    assert "Choose from" in command("calibrate", "convert", "easy", "--format", "x", status=1).err
