from dataclasses import replace

import numpy as np
import pytest

from calib import write_rig
from calib.camera import Rig, ideal_camera
from mocap.errors import MocapError
from mocap.pipeline.inputs import FOOTAGE, locate
from mocap.pipeline.one_camera import find_lens, require_scale


def test_one_video_is_a_take_whatever_lies_beside_it(tmp_path, touch):
    touch(tmp_path / "walk.MP4", tmp_path / "squat.mp4")
    source = locate(tmp_path / "walk.MP4")
    assert (source.kind, source.sources()) == (FOOTAGE, {"walk": tmp_path / "walk.MP4"})


def test_a_subject_gives_the_scale_before_a_height(tmp_path):
    (tmp_path / "subject.toml").write_text("height = 1.6")
    assert require_scale("phone", 1.8, str(tmp_path / "subject.toml")) == 1.6
    assert require_scale("phone", 1.8, None) == 1.8
    with pytest.raises(MocapError, match=r"`height=1.75`, or `subject=`"):
        require_scale("phone", None, None)


def test_a_calibration_of_another_camera_is_used_only_if_it_is_named(tmp_path, touch):
    touch(tmp_path / "walk.mp4")
    camera = replace(ideal_camera("phone", (720, 1280), 900), translation=np.ones(3))
    (file,) = write_rig(Rig((camera,)), tmp_path / "calibration.toml")
    assert find_lens("walk", None, tmp_path / "walk.mp4") is None
    assert find_lens("phone", None, tmp_path / "walk.mp4").names == ("phone",)
    assert find_lens("walk", str(file), None).cameras[0].focal == 900


def test_one_camera_of_a_take_runs_every_stage(command, small_take, tmp_path):
    import calib
    import mocap

    name = calib.read_rig(small_take / "calibration.toml").names[0]
    arguments = "run", small_take, "--fps", "30", "--cameras", name, "--out", tmp_path / "out"
    assert "--height 1.75" in command(*arguments, status=1).err
    assert "One camera does not measure depth" in command(*arguments, "--height", "1.7").out
    body = mocap.load(tmp_path / "out/body.h5")
    assert body.rig.names == (name,)
    assert np.isfinite(body.coordinates("0")["knee_angle_r"]).any()
    assert "up to date" in command(*arguments, "--height", "1.7").out
