import numpy as np
import pytest

from mocap.analysis.verdict.metrics import measure_take
from mocap.data import MatchedPerson, Matches


def test_bone_lengths_and_their_variation(walker, cleaned):
    motion = cleaned(walker(count=400), noise=0.01)
    bones = {bone.end: bone for bone in measure_take(motion).people[0].bones}
    thigh = bones["left_knee"]
    assert (thigh.after.median, thigh.after.variation) == pytest.approx((0.44, 0), abs=1e-5)
    assert thigh.before.variation == pytest.approx(0.01 * 2**0.5 / 0.44, rel=0.12)


def test_each_camera_has_its_error_at_the_person_and_its_share(with_cameras):
    motion = with_cameras({"a": 2.0, "b": None, "c": 1.0})
    frames = motion.people["0"].frames
    detection = np.where(np.arange(60)[:, None] < [60, 3, 30], 0, -1).astype(np.int16)
    seen = {"0": MatchedPerson(frames, detection, np.zeros((60, 3, 19, 3)))}
    common = {"joint_names": motion.joint_names, "fps": 30.0, "rig": motion.rig}
    matches = Matches(**common, frames=np.arange(100), noise=np.ones(3), people=seen)
    metrics = measure_take(motion, matches)
    assert [camera.seen_share for camera in metrics.cameras] == [1, 0.05, 0.5]
    assert metrics.cameras[0].metres == pytest.approx(2 * 5 / 400, rel=0.1)
    assert np.isnan(metrics.cameras[1].metres)
    assert (metrics.span.first, metrics.span.last) == (0, 99)
