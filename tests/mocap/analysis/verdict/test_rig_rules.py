import pytest

from mocap.analysis.verdict.findings import Level
from mocap.analysis.verdict.metrics import measure_take
from mocap.analysis.verdict.rules import assess
from mocap.rig.correction.findings import RIG_CHECK, Offset, Pose, RigCheck, Unsteady


@pytest.fixture
def judge(with_cameras):
    def verdict(cameras, **check):
        motion = with_cameras(dict.fromkeys(cameras, 1.0))
        return assess(measure_take(motion.with_stat(RIG_CHECK, RigCheck(**check))))

    return verdict


def pose(camera, **fields):
    return Pose(camera=camera, degrees=2.0, metres=0.0, focal=0.0, **fields)


@pytest.mark.parametrize(
    ("metres", "level"), [(0.01, Level.GOOD), (0.05, Level.CHECK), (0.3, Level.POOR)]
)
def test_a_correction_is_trusted_as_far_as_it_fixes_the_position(judge, metres, level):
    verdict = judge("abc", corrected=(pose("c"),), position_error=metres)
    assert verdict.level is level
    assert any("c: a wrong calibration" in finding.facts for finding in verdict.findings)


@pytest.mark.parametrize(("cameras", "level"), [("abc", Level.GOOD), ("ab", Level.CHECK)])
def test_an_older_file_is_trusted_if_most_cameras_hold_the_world(judge, cameras, level):
    assert judge(cameras, corrected=(pose("b"),)).level is level


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (Offset(camera="b", seconds=1.0, frames=30.0, reason="ambiguous"), "b: it is out of sync"),
        (Unsteady(camera="b", degrees=1.0, reason="unexplained"), "b: it does not stand still"),
    ],
)
def test_a_fault_that_was_left_is_not_trusted(judge, fault, words):
    verdict = judge("ab", uncertain=(fault,), position_error=0.0)
    assert verdict.level is Level.CHECK and words in verdict.findings[0].facts


def test_a_guess_at_the_faulty_camera_blames_none(judge):
    guesses = tuple(pose(name, reason="ambiguous") for name in "abc")
    assert judge("abc", uncertain=guesses, position_error=0.02).level is Level.GOOD
