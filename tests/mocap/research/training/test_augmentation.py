import numpy as np
import pytest

from mmdm import body
from mocap.geometry.vectors import angle_between
from mocap.research.training.augmentation import vary_person
from mocap.research.training.clips import TrainingClip, cut_out_jumps, label_contacts


@pytest.mark.parametrize("seed", range(12))
def test_another_person_keeps_planted_feet_and_steady_bones(pose_body, seed):
    squat = 25 + 20 * np.sin(np.arange(60) / 8)
    motion = pose_body(60, hip=squat, knee=2 * squat, ankle=squat, elbow=40)
    motion -= motion[:, [body.FEET[0]]]
    varied = vary_person(motion, np.random.default_rng(seed))
    assert np.abs(varied - motion).max() > 0.005
    assert np.ptp(varied[:, body.FEET], axis=0).max() < 0.01
    assert np.ptp(body.bone_lengths(varied)[:, body.RIGID], axis=0).max() < 0.035


def test_some_people_stand_on_their_toes_or_hyperextend_a_knee(pose_body):
    standing = pose_body(4, hip=2, knee=4, ankle=2)
    people = np.array([vary_person(standing, np.random.default_rng(s))[0] for s in range(200)])
    hip, knee, ankle, heel, toe = (
        people[:, body.indices(f"left_{part}")[0]]
        for part in ("hip", "knee", "ankle", "heel", "big_toe")
    )
    forward = np.sign((toe - heel)[0, :2])
    assert 0.02 < np.mean((heel - toe)[:, 2] > 0.05) < 0.15
    assert 0.02 < np.mean((knee - (hip + ankle) / 2)[:, 0] * forward[0] < -0.03) < 0.15
    assert np.ptp(toe[:, 2]) < 0.05


def test_most_people_stand_with_straight_knees_and_a_crouch_stays_one(pose_body):
    def flexion(knee):
        motion = pose_body(4, hip=knee / 2, knee=knee, ankle=knee / 2)
        people = np.array([vary_person(motion, np.random.default_rng(s))[0] for s in range(100)])
        hips, knees, ankles = (people[:, body.indices(part)] for part in ("hip", "knee", "ankle"))
        return np.median(np.degrees(angle_between(knees - hips, ankles - knees)))

    assert flexion(25) < 12 and 55 < flexion(60) < 70


def test_contacts_mark_resting_feet_and_free_flight():
    time = np.arange(40) / 30
    height = np.maximum(0.3 - body.GRAVITY / 2 * (time - 2 / 3) ** 2, 0)
    labels = label_contacts(body.REST_POSE + height[:, None, None] * [0, 0, 1], 30, body.GRAVITY)
    assert labels[:12, body.FEET].all() and not labels[:12, body.HIPS].any()
    assert labels[15:20, body.HIPS].all() and not labels[15:20, body.FEET].any()


@pytest.mark.parametrize("fps", [30, 120])
def test_a_jump_is_cut_out_and_a_hop_is_not(fps):
    time = np.arange(10 * fps) / fps
    hop, jump = ((half**2 - (time - apex) ** 2).clip(0) for half, apex in ((0.08, 2), (0.3, 6)))
    height = body.GRAVITY / 2 * (hop + jump)
    clip = TrainingClip(body.REST_POSE + height[:, None, None] * [0, 0, 1], fps)
    (found,) = cut_out_jumps([clip])
    assert len(found.positions) / fps == pytest.approx(3.5, abs=0.15)
    assert found.positions[..., 2].max() == clip.positions[..., 2].max()


def test_a_window_that_begins_in_the_air_is_labelled_so():
    height = -body.GRAVITY / 2 * (np.arange(5, 15) / 30) ** 2
    labels = label_contacts(body.REST_POSE + height[:, None, None] * [0, 0, 1], 30, body.GRAVITY)
    assert labels[:, body.HIPS].all()


def test_people_are_not_symmetric():
    standing = np.tile(body.REST_POSE, (4, 1, 1))
    hips = [vary_person(standing, np.random.default_rng(s))[0, body.HIPS, 2] for s in range(50)]
    assert 0.008 < np.diff(hips).std() < 0.025
