"""Key frames on scripted motion, through the whole stage."""

import numpy as np
import pytest

import mocap
from mocap.stages.detection import stage
from mocap.stages.detection.keyframes import KeyFrames
from mocap.stages.detection.settings import QUALITIES, DetectSettings

FRAMES, FPS = 120, 60


def walker(n, peak=60):
    """Head, hand and foot. The hand punches around one frame."""
    punch = 120 * np.exp(-(((n - peak) / 5) ** 2))
    return np.float32([[n, 0, 1], [n + punch, 100, 1], [n, 400, 1]])


def bystander(n):
    """Stands still, from frame 33 on."""
    return np.float32([[900, 0, 1], [950, 100, 1], [900, 400, 1]]) if n >= 33 else None


class ScriptedDetector:
    joint_names = ("nose", "left_wrist", "left_ankle")

    def __init__(self):
        self.crops, self.fail_at = [], None

    def __call__(self, frames, state):
        people = []
        for frame in frames:
            if frame.number == self.fail_at:
                raise KeyboardInterrupt
            found = [self.crop(script, frame) for script in (walker, bystander)]
            people.append(np.array([rows for rows in found if rows is not None]))
        return people, {}

    def redetect(self, frame, expected, wanted):
        return [self.crop(walker if expected[i, 0, 0] < 500 else bystander, frame) for i in wanted]

    def crop(self, script, frame):
        self.crops.append((script, frame.number))
        return script(frame.number)


@pytest.fixture
def detector(monkeypatch):
    scripted = ScriptedDetector()
    monkeypatch.setattr(stage, "load_detector", lambda _: scripted)
    return scripted


@pytest.fixture
def sources(encode, tmp_path):
    return {"cam0": encode(tmp_path / "cam0.mp4", np.zeros((FRAMES, 16, 16, 3), "u1"), fps=FPS)}


def test_key_frames_are_dense_only_in_fast_movement_and_where_someone_enters(detector, sources):
    (view,) = stage.detect(sources).views
    assert view.counts.tolist() == [1] * 33 + [2] * (FRAMES - 33)
    hands = view.keypoints[view.starts[:-1], 1, 0]
    truth = np.array([walker(n)[1, 0] for n in range(FRAMES)])
    assert np.abs(hands - truth).max() < 0.02 * 400  # of the height
    assert np.diff(hands).max() == pytest.approx(np.diff(truth).max(), rel=0.05)
    assert set(np.flatnonzero(~view.bridged)) == {number for _, number in detector.crops}
    assert (~view.bridged[50:70]).sum() >= 7
    assert (~view.bridged[84:114]).sum() == 4
    assert sum(script is bystander and 50 <= n < 70 for script, n in detector.crops) == 2


@pytest.mark.parametrize("peak", range(57, 65))
def test_a_punch_is_followed_wherever_it_falls_in_a_chunks_last_span(detector, sources, peak):
    detector.crop = lambda s, frame: walker(frame.number, peak) if s is walker else None
    (view,) = stage.detect(sources).views
    truth = [walker(n, peak)[1, 0] for n in range(FRAMES)]
    assert (
        np.abs(view.keypoints[view.starts[:-1], 1, 0] - truth).max() < 0.012 * 400
    )  # the tolerance


def test_best_runs_on_every_frame(detector, sources):
    (view,) = stage.detect(sources, DetectSettings(quality="best")).views
    assert not view.bridged.any()
    assert len(detector.crops) == 2 * FRAMES


def test_a_resumed_run_is_saved_with_the_same_key_frames(detector, sources, tmp_path):
    (whole,) = stage.detect(sources).views
    detector.fail_at = 72
    with pytest.raises(KeyboardInterrupt):
        stage.detect(sources, resume_dir=tmp_path / "resume")
    detector.fail_at, detector.crops = None, []
    found = stage.detect(sources, resume_dir=tmp_path / "resume")
    (resumed,) = mocap.load(mocap.save(found, tmp_path / "detections.h5")).views
    assert min(number for _, number in detector.crops) > 50
    np.testing.assert_array_equal(resumed.bridged, whole.bridged)
    np.testing.assert_array_equal(resumed.keypoints, whole.keypoints)


@pytest.mark.parametrize(
    ("fps", "stride"), [(None, 1), (6, 1), (25, 4), (29.97, 4), (60.05, 8), (1000, 12)]
)
def test_the_grid_has_about_seven_key_frames_a_second(fps, stride):
    assert KeyFrames.for_camera("left", fps, QUALITIES["balanced"]).stride == stride


def test_numbered_cameras_are_staggered():
    grids = [KeyFrames.for_camera(f"cam0{n}", 60, QUALITIES["fast"]) for n in (1, 2, 3, 4)]
    assert len({grid.phase for grid in grids}) == 4
