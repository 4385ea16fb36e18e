"""A Gaussian prior on the model's coordinates, which decides what the keypoints do not show.

Keypoints give the angle between the trunk and the thighs, but not how the hips and the lumbar
joint share it, which is the tilt of the pelvis. A straight limb does not show its axial rotation.
"""

from __future__ import annotations

import numpy as np

from mocap.body.model import (
    LUMBAR_ANGLES,
    NECK_ANGLES,
    PELVIS_ANGLES,
    PELVIS_POSITION,
    without_side,
)
from mocap.body.terms import PosePrior
from mocap.body.tree import Tree

# The mean in degrees, and the row of the covariance. Fitted to the CMU `train` clips, with the
# published pelvifemoral rhythm, by mocap.research.training.pose_prior.
CORRELATED = {
    "hip_flexion_r": (21.2, (696, -76, -42, 397, 382, -16, -69, 234, -166, -14, -34)),
    "hip_adduction_r": (-2.7, (-76, 93, 1, -101, -16, 15, 8, -36, 24, 6, 1)),
    "hip_rotation_r": (1.8, (-42, 1, 170, -44, -69, 8, 46, -46, -3, 3, -18)),
    "knee_angle_r": (37.8, (397, -101, -44, 592, 234, -36, -46, 310, -115, -13, -8)),
    "hip_flexion_l": (21.2, (382, -16, -69, 234, 696, -76, -42, 397, -166, 14, 34)),
    "hip_adduction_l": (-2.7, (-16, 15, 8, -36, -76, 93, 1, -101, 24, -6, -1)),
    "hip_rotation_l": (1.8, (-69, 8, 46, -46, -42, 1, 170, -44, -3, -3, 18)),
    "knee_angle_l": (37.8, (234, -36, -46, 310, 397, -101, -44, 592, -115, 13, 8)),
    "lumbar_extension": (-9.4, (-166, 24, -3, -115, -166, 24, -3, -115, 136, 0, 0)),
    "lumbar_bending": (0.0, (-14, 6, 3, -13, 14, -6, -3, 13, 0, 41, 8)),
    "lumbar_rotation": (0.0, (-34, 1, -18, -8, 34, -1, 18, 8, 0, 8, 71)),
}
# The other coordinates are independent, about the pose at rest. Their standard deviations, in
# degrees, follow their usual ranges.
_SIGMAS = {
    "subtalar_angle": 10.0,
    "ankle_angle": 25.0,
    "girdle_protraction": 6.0,
    "girdle_elevation": 6.0,
    "neck_extension": 20.0,
    "neck_bending": 12.0,
    "neck_rotation": 25.0,
    "arm_flex": 60.0,
    "arm_add": 60.0,
    "arm_rot": 35.0,
    "wrist_flex": 20.0,
    "wrist_dev": 12.0,
}
_OTHER_SIGMA = 45.0
# Standard deviations of the coordinates' accelerations, in radians or metres per second squared.
_ACCELERATIONS = {
    **dict.fromkeys(PELVIS_POSITION, 15.0),
    **dict.fromkeys((*PELVIS_ANGLES, *LUMBAR_ANGLES), 30.0),
    **dict.fromkeys(("girdle_protraction", "girdle_elevation", *NECK_ANGLES), 50.0),
    **dict.fromkeys(("hip_rotation", "subtalar_angle", "pro_sup", "wrist_flex", "wrist_dev"), 50.0),
}
_OTHER_ACCELERATION = 100.0


def pose_prior(tree: Tree) -> PosePrior:
    """The prior of a tree's coordinates. It says nothing of the pelvis's place in the world."""
    names = tree.coordinates
    sigmas = np.radians([_SIGMAS.get(without_side(name), _OTHER_SIGMA) for name in names])
    mean, covariance = tree.rest.copy(), np.diag(sigmas**2)
    columns = tree.columns(tuple(CORRELATED))
    means, rows = zip(*CORRELATED.values(), strict=True)
    mean[columns] = np.radians(means)
    covariance[np.ix_(columns, columns)] = np.array(rows) * np.radians(1) ** 2
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    return PosePrior(
        mean, np.delete(whitening, tree.columns((*PELVIS_ANGLES, *PELVIS_POSITION)), 0)
    )


def acceleration_sigmas(tree: Tree) -> np.ndarray:
    """[Q] for the smoothness term."""
    kinds = map(without_side, tree.coordinates)
    return np.array([_ACCELERATIONS.get(kind, _OTHER_ACCELERATION) for kind in kinds])
