import numpy as np
import torch

from mocap.body.person import shared_generic_tree
from mocap.body.scaling import standing_joints
from mocap.research.rendering.stills import Stills
from mocap.research.training import anatomy
from mocap.skeleton import mirror_order
from mocap.stages.anatomy import network
from mocap.stages.anatomy.correction import to_joint_centres
from mocap.stages.detection.blazepose.pose import JOINT_NAMES

KNEES, WRISTS = (
    [JOINT_NAMES.index(f"{s}_{p}") for s in ("left", "right")] for p in ("knee", "wrist")
)


def stills(count, rng):
    """A detector that puts knees 3 cm too high and is unsure of wrists, at 200 pixels a metre."""
    joints = standing_joints(shared_generic_tree())
    points = np.vstack([joints[name] for name in JOINT_NAMES])[:, ::-1] * [-1, -1, 1]
    truth = (points + rng.normal(0, 0.05, (count, *points.shape))) * [200, 200, 1]
    landmarks = np.ones((count, 2, len(points), 6), "f4")
    sigmas = np.where(np.isin(np.arange(len(points)), WRISTS), 4, 1)[:, None]
    landmarks[..., :2] = truth[:, None, :, :2] + sigmas * rng.normal(size=landmarks[..., :2].shape)
    landmarks[:, :, KNEES, 1] -= 6
    return Stills(landmarks, truth.astype("f4"), np.full(count, 0.005), np.zeros((count, 3, 4)))


def test_training_learns_a_detectors_bias_and_its_noise(monkeypatch):
    rng = np.random.default_rng(0)
    weights = anatomy.train(anatomy.prepare(stills(1500, rng)), epochs=12)
    arrays = {name: torch.Tensor.numpy(values) for name, values in weights.items()}
    monkeypatch.setattr(network, "shipped_weights", lambda: arrays)
    new = stills(200, rng)
    keypoints, sigmas = to_joint_centres(new.landmarks[:, 1], JOINT_NAMES)
    assert abs((keypoints - new.truth)[:, KNEES, 1].mean()) < 1
    assert np.median(sigmas[:, WRISTS]) > 2 * np.median(sigmas[:, KNEES])


def test_a_swap_of_the_sides_is_mended_and_a_failure_is_left_out():
    drawn = stills(3, np.random.default_rng(0))
    expected = anatomy.prepare(drawn).landmarks[:4]
    drawn.landmarks[0] = drawn.landmarks[0][:, mirror_order(JOINT_NAMES)]
    drawn.landmarks[2, ..., :2] += 100
    np.testing.assert_array_equal(anatomy.prepare(drawn).landmarks, expected)
