"""Two boxers who hide each other, from video with no calibration."""

import numpy as np

import mocap
from calib import read_rig


def test_boxing_calibrates_and_gives_two_people(blazepose_weights, data, command, tmp_path):
    command("run", data / "boxing/videos", "--height", 1.75, "--out", "out")
    motion = mocap.load(tmp_path / "out/refined.h5")
    assert [len(track.frames) for track in motion.people.values()] == [150, 150]
    hips = [motion.joint_names.index(f"{side}_hip") for side in ("left", "right")]
    pelvises = np.array([track.positions[:][:, hips].mean(1) for track in motion.people.values()])
    apart = np.linalg.norm(pelvises[0] - pelvises[1], axis=-1)
    steps = np.linalg.norm(np.diff(pelvises, axis=1), axis=-1)
    assert apart.min() > 0.4 and steps.max() < 0.1, "a switch of identity would be a jump"
    focals = [camera.focal for camera in read_rig(tmp_path / "out/calibration.toml").cameras]
    assert max(focals) / min(focals) < 2
