import struct

import cv2
import numpy as np
import pytest

from mocap.data import View
from mocap.monocular.footage import read_background, stated_focal


def box(kind, *parts):
    content = b"".join(parts)
    return struct.pack(">I4s", len(content) + 8, kind) + content


def view_of(path, frames=1, size=(1080, 1920)):
    keypoints = np.tile([[130, 60, 1], [190, 180, 1]], (frames, 1, 1)).astype("f4")
    return View("a", np.arange(frames), np.ones(frames, "i4"), keypoints, size=size, path=str(path))


@pytest.mark.parametrize("kind, value", [(1, b"26"), (1, b"26.0mm"), (21, b"\0\0\0\x1a")])
def test_a_phones_focal_length_is_read_from_its_track(tmp_path, kind, value):
    names = b"camera.lens_model", b"com.apple.quicktime.camera.focal_length.35mm_equivalent"
    keys = box(b"keys", struct.pack(">II", 0, 2), *(box(b"mdta", name) for name in names))
    item = box(struct.pack(">I", 2), box(b"data", struct.pack(">II", kind, 0), value))
    movie = box(b"mdat", bytes(99)) + box(
        b"moov", box(b"trak", box(b"meta", keys, box(b"ilst", item)))
    )
    (tmp_path / "a.mov").write_bytes(movie)
    assert stated_focal(view_of(tmp_path / "a.mov")) == pytest.approx(1443, abs=1)
    for size in range(0, len(movie), 7):
        (tmp_path / "a.mov").write_bytes(movie[:size])
        assert stated_focal(view_of(tmp_path / "a.mov")) is None


@pytest.mark.parametrize(
    "speed, contrast, moves", [(0, 1, False), (0.5, 1, True), (12, 1, True), (0.5, 0, None)]
)
def test_the_background_shows_whether_the_camera_moves(tmp_path, speed, contrast, moves):
    rng = np.random.default_rng(0)
    room = contrast * cv2.resize(rng.integers(0, 255, (30, 100), "u1"), (800, 240))
    for frame in range(30):
        image = room[:, round(speed * frame) :][:, :320].copy()
        image[60:180, 130:190] = rng.integers(0, 255, (120, 60))  # somebody who moves
        cv2.imwrite(str(tmp_path / f"{frame:03}.bmp"), image)
    assert read_background(view_of(tmp_path, 30), 30.0).moves is moves
