"""The stage's own work, with a detector that needs no weights."""

import multiprocessing
import os
import signal
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from PIL import Image

from mocap.errors import MocapError
from mocap.stages.detection import stage
from mocap.stages.detection.settings import DetectSettings

# On every frame. test_keyframes.py has the other levels.
EVERY_FRAME = DetectSettings(quality="best")
detect = partial(stage.detect, settings=EVERY_FRAME)


class CumulativeDetector:
    """Each frame's people depend on all the frames before it."""

    joint_names = ("nose",)

    def __init__(self, kill_at=None):
        self.frames, self.kill_at = 0, kill_at

    def __call__(self, frames, state):
        total, people = float(state.get("total", 0)), []
        for frame in frames:
            self.frames += 1
            if self.frames == self.kill_at:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            total += frame.image.mean()
            people.append(np.full((frame.number % 3, 1, 3), total, np.float32))
        return people, {"total": np.array(total)}


@pytest.fixture
def detector(monkeypatch):
    cumulative = CumulativeDetector()
    monkeypatch.setattr(stage, "load_detector", lambda _: cumulative)
    return cumulative


@pytest.fixture
def sources(encode, tmp_path):
    images = np.random.default_rng(0).integers(0, 255, (70, 32, 48, 3), np.uint8)
    return {
        "cam10": encode(tmp_path / "cam10.mp4", images[:50], fps=25),
        "cam2": encode(tmp_path / "cam2.mp4", images, fps=30),
    }


def contents(found):
    arrays = [a for v in found.views for a in (v.frames, v.counts, v.times, v.keypoints[:])]
    return [a.tolist() for a in arrays], found.notes


def test_each_camera_keeps_its_own_frames_and_clock(detector, sources):
    steps = []
    found = detect(sources, progress=lambda *step: steps.append(step))
    assert [(v.name, len(v.frames), v.size) for v in found.views] == [
        ("cam2", 70, (48, 32)),
        ("cam10", 50, (48, 32)),
    ]
    assert (found.fps, found.notes) == (30, ())
    assert found.views[1].times == pytest.approx(np.arange(50) / 25)
    assert found.views[1].counts.tolist() == [n % 3 for n in range(50)]
    assert steps == sorted(steps)
    assert steps[-1] == (120, 120)


def test_a_given_rate_scales_every_clock(detector, sources):
    found = detect(sources, fps=120)
    assert found.fps == 120
    assert [view.times[1] for view in found.views] == pytest.approx([1 / 120, 1 / 100])
    assert "cam2 states 30" in found.notes[0]


def detect_until_killed(sources, folder, kill_at):
    stage.load_detector = lambda _: CumulativeDetector(kill_at)
    detect(sources, resume_dir=folder)


def test_after_kills_it_resumes_to_the_same_result(detector, sources, tmp_path):
    whole = contents(detect(sources))
    for kill_at in np.random.default_rng(1).integers(30, 45, 2):
        arguments = (sources, tmp_path / "resume", kill_at)
        process = multiprocessing.Process(target=detect_until_killed, args=arguments)
        process.start()
        process.join()
        assert process.exitcode < 0
    detector.frames = 0
    assert contents(detect(sources, resume_dir=tmp_path / "resume")) == whole
    assert 0 < detector.frames < 100


def test_chunks_of_single_cameras_are_reused_until_the_input_changes(
    detector, sources, encode, tmp_path
):
    whole, folder = contents(detect(sources)), tmp_path / "resume"
    for name, path in sources.items():
        detect({name: path}, resume_dir=folder)
    detector.frames = 0
    assert contents(detect(sources, resume_dir=folder)) == whole
    assert detector.frames == 0
    encode(sources["cam2"], np.zeros((7, 32, 48, 3), np.uint8))
    detect(sources, resume_dir=folder)
    assert detector.frames == 7
    detect(sources, settings=replace(EVERY_FRAME, people=1), resume_dir=folder)
    assert detector.frames == 7 + 57


def test_images_keep_their_numbers_and_must_have_one_size(detector, tmp_path):
    for number in (300, 301, 305):
        Image.new("RGB", (48, 32)).save(tmp_path / f"img_{number}.png")
    with pytest.raises(MocapError, match=r"states no frame rate.*`fps=60`"):
        detect({"a": tmp_path})
    found = detect({"a": tmp_path}, fps=25)
    assert (found.views[0].frames.tolist(), found.views[0].times) == ([300, 301, 305], None)
    assert (found.fps, found.notes) == (25, ())
    Image.new("RGB", (32, 48)).save(tmp_path / "img_306.png")
    with pytest.raises(MocapError, match="frame 306 is 32x48"):
        detect({"a": tmp_path}, fps=25)


def test_bad_input_is_refused_before_any_work(detector, sources):
    with pytest.raises(MocapError, match="`fps="):
        detect(sources, fps=0)
    sources["cam10"].write_bytes(b"")
    with pytest.raises(MocapError, match=r"cam10\.mp4"):
        detect(sources)
    assert detector.frames == 0


@pytest.mark.parametrize(
    ("values", "flag"),
    [
        ({"detector": "openpose"}, "`detector="),
        ({"quality": "high"}, "`quality="),
        ({"people": 0}, "`people="),
        ({"pose_model": "a.onnx"}, "`detector=` rtmpose"),
        ({"detector": "mmpose"}, "`pose_config="),
    ],
)
def test_bad_settings_name_their_keyword(values, flag):
    with pytest.raises(MocapError, match=flag):
        DetectSettings(**values)
