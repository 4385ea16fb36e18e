import numpy as np

from mocap.stages.detection.blazepose.pose import JOINT_NAMES, ImagePose, consensus

REGION = np.array([[0.0, 0], [0, -100]])


def pose_at(x, peak):
    ones = np.ones(len(JOINT_NAMES))
    return ImagePose(
        np.outer(ones, (x, 0)), REGION, ones > 0, ones, peak * ones, np.outer(ones, (x, 0, 0))
    )


def test_a_consensus_averages_near_estimates_and_ignores_one_on_another_limb():
    found = consensus([pose_at(60, 0.85), pose_at(0, 0.8), pose_at(2, 0.8)])
    np.testing.assert_allclose(found.points[:, 0], 1, atol=0.05)
    np.testing.assert_allclose(found.relative[:, 0], found.points[:, 0])


def test_a_sure_estimate_outweighs_two_guesses():
    found = consensus([pose_at(0, 0.3), pose_at(2, 0.3), pose_at(60, 0.9)])
    np.testing.assert_allclose(found.points[:, 0], 60, atol=0.05)
