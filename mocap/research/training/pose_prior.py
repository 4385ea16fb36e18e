"""Fits the Gaussian pose prior of inverse kinematics to the CMU `train` clips.

python -m mocap.research.training.pose_prior CMU prints the table of body/prior.py.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mocap.body.initial_pose import segment_axes
from mocap.body.prior import CORRELATED
from mocap.geometry.vectors import angle_between, rotate_inverse, unit
from mocap.io.motion.bvh import Bvh
from mocap.research.cmu import read_clips
from mocap.skeleton import SIDES

_STRIDE = 5  # Only every so many frames are read.
_X, _Y, _Z = np.eye(3)
# Rajagopal's model: metres from the mid-hip to the lumbar joint, and on to the mid-shoulder.
_LUMBAR, _TORSO = np.array([-0.044, 0.160, 0.0]), np.array([0.003, 0.3715, 0.0])
_UPRIGHT_DEGREES = 15  # In an upright pose, the trunk and the thighs are this near the vertical.
_MIN_UPRIGHT_FRAMES = 10
# The lumbar joint's share of the flexion between the trunk and the thighs. CMU's is 0.42, above
# the 0.13 to 0.375 of the studies that Bohannon and Bass review (J Phys Ther Sci 29:2039, 2017).
# Ours lies within the quarter to a third of Bohannon et al. (Phys Ther 65:1501, 1985).
_PELVIFEMORAL_RHYTHM = 0.3
_SAGITTAL = [
    list(CORRELATED).index(n) for n in ("hip_flexion_r", "hip_flexion_l", "lumbar_extension")
]


@dataclass(frozen=True, eq=False)
class Segments:
    """CMU's segments in T frames, with OpenSim's axes as the columns of each rotation."""

    pelvis: np.ndarray  # [T, 3, 3]
    femurs: np.ndarray  # [T, 2, 3, 3] left and right
    shanks: np.ndarray  # [T, 2, 3] from the ankle to the knee
    trunk: np.ndarray  # [T, 3] from the mid-hip to the mid-shoulder
    shoulders: np.ndarray  # [T, 3] from the left to the right


def read_segments(bvh: Bvh, rows: slice = slice(None)) -> Segments:
    positions, rotations = bvh.forward(rows)

    def pair(array: np.ndarray, joint: str) -> np.ndarray:
        return array[:, [bvh.names.index(side.title() + joint) for side in SIDES]]

    hips, knees, ankles, arms = (pair(positions, j) for j in ("UpLeg", "Leg", "Foot", "Arm"))
    # At rest the skeleton faces +Z, and its knees bend towards -Z.
    femurs = segment_axes(hips - knees, pair(rotations, "UpLeg") @ _Z)
    pelvis = rotations[:, 0] @ np.column_stack([_Z, _Y, -_X])
    trunk = (arms - hips).mean(axis=1)
    return Segments(pelvis, femurs, knees - ankles, trunk, arms[:, 1] - arms[:, 0])


def pelvis_correction(subject: Iterable[Segments]) -> np.ndarray | None:
    """[3, 3] which levels a subject's pelvis when they are upright, as in the model's zero pose.

    CMU's own zero depends on how the subject's waist markers sat. None if they are never upright.
    """
    verticals = []
    for each in subject:
        axes = np.concatenate([each.femurs[..., 1], each.trunk[:, None]], axis=1)
        upright = (np.degrees(angle_between(axes, _Y)) < _UPRIGHT_DEGREES).all(axis=1)
        verticals.append(each.pelvis[upright, 1])
    if len(found := np.concatenate(verticals)) < _MIN_UPRIGHT_FRAMES:
        return None
    return segment_axes(np.median(found, axis=0) * [1, 1, 0], _X)


def joint_angles(segments: Segments, correction: np.ndarray) -> np.ndarray:
    """[T, CORRELATED] in degrees."""
    pelvis, columns = segments.pelvis @ correction, []
    for side, sign in ((1, 1), (0, -1)):
        femur = segments.femurs[:, side]
        hip = Rotation.from_matrix(pelvis.mT @ femur).as_euler("ZXY") * [1, sign, sign]
        shank = rotate_inverse(femur, segments.shanks[:, side])
        columns += [*hip.T, np.arctan2(shank[:, 0], shank[:, 1])]
    # The torso turns about the lumbar joint until its shoulders are on the trunk's line.
    line = unit(rotate_inverse(pelvis, segments.trunk))
    along = line @ _LUMBAR
    reach = along + np.sqrt(along**2 - _LUMBAR @ _LUMBAR + _TORSO @ _TORSO)
    up = reach[:, None] * line - _LUMBAR
    torso = segment_axes(up, np.cross(up, rotate_inverse(pelvis, segments.shoulders)))
    return np.degrees(np.column_stack([*columns, Rotation.from_matrix(torso).as_euler("ZXY")]))


def impose_rhythm(angles: np.ndarray) -> np.ndarray:
    """Tilt each pose's pelvis until lumbar flexion has the published slope. Upright poses stay."""
    right, left, lumbar = angles[:, _SAGITTAL].T
    flexion, tilted = (right + left) / 2 - lumbar, angles.copy()
    excess = -np.polyfit(flexion, lumbar, 1)[0] - _PELVIFEMORAL_RHYTHM
    tilted[:, _SAGITTAL] += excess * flexion[:, None]
    return tilted


def fit_prior(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance in degrees. Each pose counts mirrored too."""
    subjects = defaultdict(list)
    for clip in read_clips(folder, "train"):
        subjects[clip.subject].append(read_segments(clip.bvh, slice(None, None, _STRIDE)))
    angles = np.concatenate(
        [
            joint_angles(segments, correction)
            for subject in subjects.values()
            if (correction := pelvis_correction(subject)) is not None
            for segments in subject
        ]
    )
    angles = impose_rhythm(angles)
    right, left, lumbar = np.split(angles, [4, 8], axis=1)
    angles = np.vstack([angles, np.hstack([left, right, lumbar * [1, -1, -1]])])
    return angles.mean(axis=0), np.cov(angles.T)


if __name__ == "__main__":
    for name, mean, row in zip(CORRELATED, *fit_prior(Path(sys.argv[1])), strict=True):
        print(
            f'    "{name}": ({round(mean, 1) + 0:.1f}, {tuple(row.round().astype(int).tolist())}),'
        )
