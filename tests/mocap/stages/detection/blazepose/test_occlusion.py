from dataclasses import replace

import numpy as np

from mocap.stages.detection.blazepose.occlusion import (
    is_mostly_occluded,
    is_spurious,
    mask_neighbours,
    to_keypoints,
)
from mocap.stages.detection.blazepose.pose import JOINT_NAMES, ImagePose, body_from_points

SHOULDER = JOINT_NAMES.index("left_shoulder")
POSITIONS = {  # across and down from the mid-hip, in radii
    "nose": (0, -0.75), "eye": (0.03, -0.78), "ear": (0.07, -0.76), "shoulder": (0.18, -0.55),
    "elbow": (0.2, -0.27), "hip": (0.1, 0), "knee": (0.1, 0.42), "ankle": (0.1, 0.85),
    "heel": (0.1, 0.88), "big_toe": (0.12, 0.9),
}  # fmt: skip


def standing(x, y, size):
    parts = [name.removeprefix("left_").removeprefix("right_") for name in JOINT_NAMES]
    points = np.array([POSITIONS.get(part, (0.2, 0)) for part in parts])
    points[:, 0] *= [-1 if name.startswith("right") else 1 for name in JOINT_NAMES]
    body, ones = body_from_points(points * size + (x, y)), np.ones(len(points))
    return ImagePose(
        body.points, body.region, inside=ones > 0, visible=ones, peak=ones, relative=None
    )


def test_joints_behind_a_nearer_person_lose_confidence():
    near, far = standing(100, 120, 100), standing(80, 105, 70)
    rows = to_keypoints([near, far])
    assert (rows[0, :, 2] == 1).all()
    assert rows[1, SHOULDER, 2] < 0.5
    assert rows[1, JOINT_NAMES.index("right_shoulder"), 2] == 1
    assert not is_mostly_occluded(far, [near])
    assert is_mostly_occluded(standing(100, 105, 70), [near])


def test_a_weak_pose_on_a_leg_is_spurious_but_a_child_is_not():
    adult, child = standing(200, 200, 200), standing(220, 300, 70)
    weak = replace(child, peak=0.6 * child.peak)
    assert is_spurious(weak, [adult])
    assert not is_spurious(child, [adult])
    assert not is_spurious(weak, [standing(400, 200, 200)])


def test_a_neighbour_is_masked_out_but_never_the_person_themselves():
    own, other = standing(100, 128, 100), standing(140, 128, 100)
    before = np.random.default_rng(0).integers(0, 255, (256, 256, 3), np.uint8)
    crop = before.copy()
    mask_neighbours(crop, np.eye(2, 3), own, [other])
    changed = (crop != before).any(-1)
    x, y = own.points.astype(int).T
    assert not changed[y, x].any()
    assert changed[100, 150]
    assert not changed[:, 200:].any()
