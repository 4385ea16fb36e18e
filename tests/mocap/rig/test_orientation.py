import numpy as np
import pytest

from calib.formats import read_rig
from mocap.io.video.reading import probe, read_frames
from mocap.rig.orientation import orient_rig

CALISCOPE = """[cameras.0]
cam_id = 0
rotation_count = {}
size = [96, 64]
matrix = [[80, 0, 47.5], [0, 80, 31.5], [0, 0, 1]]
rotation = [0, 0, 0]
translation = [0, 0, 1]
"""
POINT = [-0.35, -0.2, 0]  # at pixel 19.5, 15.5


@pytest.mark.parametrize("turn", [0, 90, 180, -90])
def test_caliscopes_cameras_follow_the_videos_rotation(tmp_path, encode, turn):
    image = np.zeros((64, 96, 3), np.uint8)
    image[12:20, 16:24] = 255
    video = encode(tmp_path / "cam_0.mp4", [image], turn=turn)
    (tmp_path / "a.toml").write_text(CALISCOPE.format(0))
    rig, sizes = read_rig(tmp_path / "a.toml"), {"cam_0": probe(video).size}
    spot = np.argwhere(next(read_frames(video)).image[..., 1] > 128).mean(axis=0)[::-1]
    for _ in range(2):
        rig = orient_rig(rig, sizes, {"cam_0": video})
        assert rig.cameras[0].project(POINT) == pytest.approx(spot, abs=0.1)


def test_the_stated_rotation_applies_only_to_images_that_were_turned(tmp_path):
    (tmp_path / "a.toml").write_text(CALISCOPE.format(1))
    rig = read_rig(tmp_path / "a.toml")
    for size, pixel in (((96, 64), [19.5, 15.5]), ((64, 96), [47.5, 19.5])):
        assert orient_rig(rig, {"0": size}, {}).cameras[0].project(POINT) == pytest.approx(pixel)


def test_qualisys_states_its_rotation_in_degrees(data, tmp_path):
    text = (data / "treadmill-one/Calib.qca.txt").read_text()
    (tmp_path / "a.qca.txt").write_text(text.replace('viewrotation="0"', 'viewrotation="270"', 1))
    assert list(read_rig(tmp_path / "a.qca.txt").upright_turns.values()) == [3, 0, 0, 0]
