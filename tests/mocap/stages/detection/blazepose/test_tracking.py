"""BlazePose with its real weights."""

from dataclasses import replace
from itertools import islice

import cv2
import numpy as np
import pytest
from PIL import Image

from mocap.errors import MocapError
from mocap.io import downloads
from mocap.io.importing import import_path
from mocap.io.video.reading import Frame, read_frames
from mocap.pipeline.recovery import find_candidates, redetect
from mocap.stages.detection.blazepose import tracking
from mocap.stages.detection.blazepose.pose import JOINT_NAMES, MAIN_JOINTS
from mocap.stages.detection.blazepose.tracking import BlazePose
from mocap.stages.detection.settings import DetectSettings
from mocap.stages.detection.stage import detect


@pytest.fixture(scope="module")
def detector(blazepose_weights):
    return BlazePose()


@pytest.fixture(scope="module")
def single_person_detector(detector):
    limited = object.__new__(BlazePose)
    vars(limited).update(vars(detector), _people=1)
    return limited


@pytest.fixture(scope="module")
def walking(data):
    """The first frames of one view of one performer."""
    return [f.image for f in islice(read_frames(data / "treadmill-one/videos/cam03.mp4"), 6)]


@pytest.fixture(scope="module")
def upright(single_person_detector, walking):
    return single_person_detector(as_frames(walking[:1]), {})[0][0][:, : len(JOINT_NAMES)]


def as_frames(images, start=0):
    return [Frame(number, None, image.copy) for number, image in enumerate(images, start)]


def median_distance(people, others):
    """The main joints' median distance in pixels, for one person."""
    assert len(people) == len(others) == 1
    return np.median(
        np.linalg.norm(people[0, MAIN_JOINTS, :2] - others[0, MAIN_JOINTS, :2], axis=-1)
    )


def test_the_joints_lie_where_openpose_has_them(upright, data):
    other = import_path(data / "treadmill-one" / "openpose-body25b")
    view, theirs = other.views[2], np.zeros_like(upright)
    best = max(view.keypoints[: view.counts[0]], key=lambda rows: rows[:, 2].sum())
    columns = [other.joint_names.index(JOINT_NAMES[j]) for j in MAIN_JOINTS]
    theirs[0, MAIN_JOINTS, :3] = best[columns]
    assert (
        np.nanmedian(np.linalg.norm((upright - theirs)[0, MAIN_JOINTS, :2], axis=-1)) < 25
    )  # of 850


def test_a_sideways_camera_gives_the_same_joints(single_person_detector, walking, upright):
    (people,), _ = single_person_detector(as_frames([np.rot90(walking[0])]), {})
    back = np.stack([walking[0].shape[1] - 1 - people[..., 1], people[..., 0]], -1)
    assert median_distance(back, upright) < 12


def test_joints_outside_the_image_or_behind_a_wall_have_low_confidence(
    single_person_detector, walking, upright
):
    ankles = [JOINT_NAMES.index(f"{side}_ankle") for side in ("left", "right")]
    knee = int(upright[0, JOINT_NAMES.index("left_knee"), 1])
    walled = walking[0].copy()
    walled[knee:] = 128
    assert upright[0, ankles, 2].min() > 0.6
    for image in (walled, walking[0][:knee]):
        (people,), _ = single_person_detector(as_frames([image]), {})
        assert people[0, ankles, 2].max() < 0.3


def test_a_new_person_is_tracked_backwards_and_an_empty_room_has_nobody(detector, walking, upright):
    room = cv2.resize(walking[0][1350:], walking[0].shape[1::-1])
    start, state = detector(as_frames([room]), {})
    later, state = detector(as_frames([room, *walking[:3]], 1), state)
    end, _ = detector(as_frames([walking[3], room], 5), state)
    assert [len(people) for people in (*start, *later, *end)] == [0, 0, 1, 1, 1, 1, 0]
    assert median_distance(later[1], upright) < 12


def test_without_sweeps_a_still_scene_is_not_searched_but_a_newcomer_is_found(
    blazepose_weights, walking, monkeypatch
):
    detector, searched, find_people = BlazePose(sweeps=False), [], tracking.find_people
    room = cv2.resize(walking[0][1350:], walking[0].shape[1::-1])
    alone, together = (np.hstack([walking[0], right]) for right in (room, walking[1]))
    _, state = detector(as_frames([alone]), {})

    def counting(networks, image, tiles, *rest):
        searched.extend(tiles)
        return find_people(networks, image, tiles, *rest)

    monkeypatch.setattr(tracking, "find_people", counting)
    for number in range(1, 10):
        (people,), state = detector(as_frames([alone], number), state)
    assert len(people) == 1 and not searched
    for number in (10, 11):
        (people,), state = detector(as_frames([together], number), state)
    assert len(people) == 2


def test_the_state_holds_all_that_the_next_chunk_needs(single_person_detector, walking, tmp_path):
    whole, _ = single_person_detector(as_frames(walking), {})
    first, state = single_person_detector(as_frames(walking[:3]), {})
    np.savez(tmp_path / "state.npz", allow_pickle=False, **state)
    second, _ = single_person_detector(
        as_frames(walking[3:], 3), dict(np.load(tmp_path / "state.npz"))
    )
    np.testing.assert_array_equal(first + second, whole)


def test_redetection_finds_only_people_who_are_there(detector, walking, upright):
    def recover(detected, expected):
        size = walking[0].shape[1::-1]
        plan = find_candidates(detected, expected, size, JOINT_NAMES, 0.1)
        assert len(plan.candidates) == 1
        return redetect(detector, *as_frames(walking[:1]), detected, plan)

    nobody, roughly = upright[:0], upright[..., :2] + (30.0, -20.0)
    assert find_candidates(upright, roughly, (1088, 1920), JOINT_NAMES, 0.1).candidates == []
    assert median_distance(recover(nobody, roughly), upright) < 12
    assert len(recover(nobody, 0.5 * roughly + (0, 1100))) == 0
    assert (
        median_distance(recover(upright + np.float32([130, 0, 0, 0, 0, 0]), roughly), upright) < 12
    )
    # As with a poor calibration: the detection is right, and the projection is not.
    assert median_distance(recover(upright, upright[..., :2] + (110, 0)), upright) < 12


def test_the_mirrored_crop_of_test_time_augmentation_keeps_left_and_right(walking, upright):
    (people,), _ = BlazePose(1, thorough=True)(as_frames(walking[:1]), {})
    assert 0 < np.nanmax(np.abs(people[:, : len(JOINT_NAMES)] - upright)[0, MAIN_JOINTS]) < 25


def test_the_root_relative_pose_turns_with_the_image(single_person_detector, walking, upright):
    (turned,), _ = single_person_detector(as_frames([np.rot90(walking[0]).copy()]), {})
    for person in (upright[0, MAIN_JOINTS], turned[0, MAIN_JOINTS]):
        person = person[person[:, 2] > 0]
        pixels, metres = (part - part.mean(0) for part in (person[:, :2], person[:, 3:5]))
        assert np.corrcoef(pixels.ravel(), metres.ravel())[0, 1] > 0.95
        assert 1.2 < np.ptp(metres, axis=0).max() < 1.9
    assert np.abs(turned[0, MAIN_JOINTS, 5] - upright[0, MAIN_JOINTS, 5]).mean() < 0.05


def test_without_the_heavy_model_no_lesser_one_runs(blazepose_weights, tmp_path, monkeypatch):
    def fail(origin, folder):
        raise OSError("no network")

    monkeypatch.setattr(downloads, "_download", fail)
    absent = replace(tracking.HEAVY_WEIGHTS, folder=str(tmp_path))
    monkeypatch.setattr(tracking, "HEAVY_WEIGHTS", absent)
    Image.new("RGB", (64, 48)).save(tmp_path / "0.bmp")
    with pytest.raises(MocapError, match=r'(?s)heavy model \(no network.*quality="fast"'):
        detect({"cam": tmp_path}, DetectSettings(people=1), fps=60)
