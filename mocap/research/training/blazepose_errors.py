"""BlazePose's errors on rendered stills, to be replayed on recorded motion.

The error of its relative depth is linear in the pose, plus a residual. Residuals and confidences
are drawn from stills that show the body from the same side.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmdm import body
from mocap.geometry.vectors import length
from mocap.monocular.network import CONFIDENCE, DEPTH, FLIP_X, OFFSETS
from mocap.research.rendering.stills import Stills
from mocap.stages.detection.blazepose.pose import JOINT_NAMES

_MAX_ERROR = 0.12  # A detection with a larger mean error, in metres, has its sides exchanged.
_RIDGE = 0.3  # square metres
_NEIGHBOURS = 0.03  # the share of the stills that count as seen from the same side
# A residual turns into an independent one by an angle that grows with the root of the time. This
# is its standard deviation in radians after a second.
_TURN_SIGMA = 1.3
_TURNS = 4096  # They are drawn once, which is faster.


@dataclass(frozen=True, eq=False)
class BlazePoseErrors:
    """N stills, in the order of their headings."""

    weights: np.ndarray  # [57, 19] from a pose to the bias of the depths
    bias: np.ndarray  # [19]
    headings: np.ndarray  # [N] radians
    residuals: np.ndarray  # [N, 19, 3] metres across the image, and in depth
    confidence: np.ndarray  # [N, 19]
    turns: np.ndarray  # [2, _TURNS, OFFSETS, 19, 1] cosines and sines

    @classmethod
    def measure(cls, stills: Stills, heavy: bool, flip_test: bool = False) -> BlazePoseErrors:
        """The errors of the heavy or the full network. The flip test has no left-right bias."""
        columns = [JOINT_NAMES.index(name) for name in body.JOINTS]
        found, scale = stills.landmarks[:, int(heavy), columns], stills.metres_per_pixel[:, None]
        units = np.column_stack([scale, scale, np.ones_like(scale)])[:, None]
        poses = stills.truth[:, columns] * units
        units = 1 / np.array([*map(body.body_size, body.bone_lengths(poses))])[:, None, None]
        across = (found[..., :2] * scale[..., None] - poses[..., :2]) * units
        poses = (poses - poses[:, body.HIPS].mean(axis=1, keepdims=True)) * units
        errors = np.dstack([across, found[..., DEPTH] - poses[..., 2]])
        kept = length(across).mean(axis=1) < _MAX_ERROR
        poses, errors, confidence = poses[kept], errors[kept], found[kept, :, CONFIDENCE]
        if flip_test:
            poses, errors = (np.vstack([x, x[:, body.MIRROR] * FLIP_X]) for x in (poses, errors))
            confidence = np.vstack([confidence, confidence[:, body.MIRROR]])
        inputs = np.column_stack([poses.reshape(len(poses), -1), np.ones(len(poses))])
        gram = inputs.T @ inputs + _RIDGE * np.eye(inputs.shape[1])
        weights = np.linalg.solve(gram, inputs.T @ errors.reshape(len(poses), -1))
        # The map to joint centres takes the bias across the image out, so only its residual stays.
        residuals = errors - (inputs @ weights).reshape(errors.shape)
        order, rng = np.argsort(_headings(poses)), np.random.default_rng(0)
        steps = rng.normal(0, _TURN_SIGMA, (_TURNS, len(OFFSETS), len(body.JOINTS), 1))
        steps *= np.sqrt(np.diff(OFFSETS, prepend=OFFSETS[0]))[:, None, None]
        angles = steps.cumsum(axis=1) * rng.uniform(0, 1, (_TURNS, 1, 1, 1))
        angles -= angles[:, OFFSETS == 0]
        fields = _headings(poses)[order], residuals[order], confidence[order]
        arrays = weights[:-1, 2::3], weights[-1, 2::3], *fields, [np.cos(angles), np.sin(angles)]
        return cls(*(np.array(values, np.float32) for values in arrays))

    def depth_bias(self, poses: np.ndarray) -> np.ndarray:
        """[..., 19] for poses [..., 19, 3] from the mid-hip, in a camera's axes."""
        bias = poses.reshape(-1, len(self.weights)) @ self.weights + self.bias
        return bias.reshape(poses.shape[:-1])

    def draw(self, poses: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Residuals [N, OFFSETS, 19, 3] around poses [N, 19, 3], and their confidences [N, 19]."""
        count = len(self.headings)
        rows = np.searchsorted(self.headings, _headings(poses))
        rows = (rows + rng.normal(0, _NEIGHBOURS * count, (2, len(rows))).astype(int)) % count
        cosines, sines = self.turns[:, rng.integers(_TURNS, size=len(poses))]
        signs = rng.choice(np.array([-1, 1], np.float32), (2, len(poses), 1, 1))
        first, second = (signs * self.residuals[rows])[:, :, None]
        return cosines * first + sines * second, self.confidence[rows[0]]


def _headings(poses: np.ndarray) -> np.ndarray:
    leftward = (poses[:, body.TORSO[::2]] - poses[:, body.TORSO[1::2]]).sum(axis=1)
    return np.arctan2(leftward[:, 2], leftward[:, 0])
