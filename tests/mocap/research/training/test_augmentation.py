import numpy as np
import pytest

from mmdm import body
from mocap.research.training.augmentation import vary_person
from mocap.research.training.clips import label_contacts


@pytest.mark.parametrize("seed", range(12))
def test_another_person_keeps_planted_feet_and_steady_bones(pose_body, seed):
    squat = 25 + 20 * np.sin(np.arange(60) / 8)
    motion = pose_body(60, hip=squat, knee=2 * squat, ankle=squat, elbow=40)
    motion -= motion[:, [body.FEET[0]]]
    varied = vary_person(motion, np.random.default_rng(seed))
    assert np.abs(varied - motion).max() > 0.005
    assert np.ptp(varied[:, body.FEET], axis=0).max() < 0.01
    assert np.ptp(body.bone_lengths(varied)[:, body.RIGID], axis=0).max() < 0.035  # a thigh does


def test_contacts_mark_resting_feet_and_free_flight():
    time = np.arange(40) / 30
    height = np.maximum(0.3 - body.GRAVITY / 2 * (time - 2 / 3) ** 2, 0)
    labels = label_contacts(body.REST_POSE + height[:, None, None] * [0, 0, 1], 30, body.GRAVITY)
    assert labels[:12, body.FEET].all() and not labels[:12, body.HIPS].any()
    assert labels[15:20, body.HIPS].all() and not labels[15:20, body.FEET].any()
