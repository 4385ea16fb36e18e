import numpy as np
import pytest

from mocap.analysis.verdict.metrics import measure_take
from mocap.data import MatchedPerson
from mocap.stages.matching.summary import COVERAGE, measure_coverage
from mocap.stages.triangulation.reprojection import REPROJECTION_PIXELS


def test_bone_lengths_and_their_variation(walker, cleaned):
    motion = cleaned(walker(count=400), noise=0.01)
    bones = {bone.end: bone for bone in measure_take(motion).people[0].bones}
    thigh = bones["left_knee"]
    assert (thigh.after.median, thigh.after.variation) == pytest.approx((0.44, 0), abs=1e-5)
    assert thigh.before.variation == pytest.approx(0.01 * 2**0.5 / 0.44, rel=0.12)


def test_each_camera_has_its_error_at_the_person_and_its_share(with_cameras):
    motion = with_cameras({"a": 2.0, "b": 1.0, "c": 1.0}).with_stat(REPROJECTION_PIXELS, {"a": 2.0})
    detection = np.where(np.arange(80)[:, None] < [60, 3, 30], 0, -1).astype(np.int16)
    person = MatchedPerson(np.arange(80), detection, np.zeros((80, 3, 19, 3)))
    metrics = measure_take(motion.with_stat(COVERAGE, measure_coverage([person], "abc")))
    assert [camera.seen_share for camera in metrics.cameras] == [1, 0.05, 0.5]
    assert metrics.cameras[0].metres == pytest.approx(2 * 5 / 400, rel=0.1)
    assert np.isnan(metrics.cameras[1].metres)
